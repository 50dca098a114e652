"""What a model with ordinal variables offers, under full-information maximum likelihood."""

from typing import Any

from fiml.common.errors import FimlError
from fiml.fitting.settings import Settings
from fiml.model.kind import OF_ANY_LIKELIHOOD, OF_ANY_PATH_MODEL, Feature, Kind, in_folder
from fiml.model.syntax import Syntax


def ordinal_variables(model: Syntax, settings: Settings) -> list[str]:
    """The names of the ordinal variables. As in lavaan, a line of thresholds makes its variable ordinal too."""
    roles = model.roles
    if isinstance(settings.ordered, bool):
        named = [name for name in roles.observed if settings.ordered and name not in roles.predictors]
    else:
        named = list(settings.ordered)
    named = list(dict.fromkeys([*named, *roles.ordinal]))
    if latent := [name for name in named if name in roles.latent]:
        raise FimlError(f"{latent[0]!r} is latent, and only a column of the data can be ordinal.")
    for product, parts in model.products.items():
        if {product, *parts} & set(named):
            raise FimlError(
                f"The product {product!r} cannot hold an ordinal variable, whose response is not observed. Make the "
                "product as a column of the data, or leave its parts out of ordered=."
            )
    return named


def has_ordinal_variables(model: Any, settings: Settings) -> bool:
    if not (isinstance(model, Syntax) and (settings.ordered or model.roles.ordinal)):
        return False
    return bool(set(ordinal_variables(model, settings)) & {*model.roles.observed, *settings.defaults.auxiliary})


OF_ANY_ESTIMATOR = OF_ANY_PATH_MODEL | {
    Feature.ORDERED,
    Feature.WLSMV,
    Feature.THETA,
    Feature.WEIGHTS,
    Feature.CATEGORY_CURVES,
    Feature.MPLUS_OUTPUT,
}

KIND = Kind(
    "ordinal variables (ordered=)",
    has_ordinal_variables,
    OF_ANY_LIKELIHOOD | OF_ANY_ESTIMATOR | {Feature.AUXILIARY},
    in_folder(
        "fiml.kinds.ordinal",
        Preparation="preparation.OrdinalPreparation",
        Search="search.FullInformationSearch",
        Diagnostics="diagnosis.FullInformationDiagnostics",
        Uncertainty="uncertainty.OrdinalUncertainty",
        ModelAt="model_at.ResponseModelAt",
        ItemMoments="code_moments.CodeMoments",
        Measures="measures.FullInformationMeasures",
        Rowwise="rowwise.OrdinalRowwise",
        Comparison="comparison.OrdinalComparison",
        Population="population.CutPopulation",
        StudySetup="study_setup.OrdinalStudySetup",
        Words="words.FullInformationWords",
    ),
    {Feature.RESIDUALS: "measures() sums them up, as srmsr or srmr."},
)
