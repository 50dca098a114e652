"""What WLSMV offers. It has the ordinal kind's model, and a least-squares criterion in place of the likelihood."""

from typing import Any

from fiml.fitting.settings import Settings
from fiml.kinds.ordinal import kind as ordinal
from fiml.model.kind import OF_ANY_LIKELIHOOD, Feature, Kind, in_folder

_RESAMPLE = 'Use interval="jackknife" or "t", or interval="bootstrap" with resampled rows.'


def _takes(model: Any, settings: Settings) -> bool:
    return settings.estimator == "wlsmv" and ordinal.has_ordinal_variables(model, settings)


KIND = Kind(
    'ordinal variables under estimator="wlsmv"',
    _takes,
    ordinal.OF_ANY_ESTIMATOR,
    {
        **ordinal.KIND.versions,
        **in_folder(
            "fiml.kinds.wlsmv",
            Preparation="preparation.LeastSquaresPreparation",
            Search="search.LeastSquaresSearch",
            Diagnostics="diagnosis.LeastSquaresDiagnostics",
            Solution="solution.LeastSquaresSolution",
            Uncertainty="solution.LeastSquaresUncertainty",
            Measures="measures.LeastSquaresMeasures",
            Comparison="comparison.LeastSquaresComparison",
            Words="words.LeastSquaresWords",
        ),
    },
    {
        **ordinal.KIND.ways_out,
        **dict.fromkeys(OF_ANY_LIKELIHOOD, 'It needs a likelihood, and WLSMV has none. Use estimator="ml".'),
        Feature.PROFILE: _RESAMPLE,
        Feature.R_STAR: _RESAMPLE,
        Feature.AUXILIARY: 'It needs estimator="ml": pairwise deletion makes no use of other variables.',
    },
)
