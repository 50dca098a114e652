"""What a `DensityModel` offers: all that follows from a likelihood of independent rows."""

from typing import Any

from fiml.kinds.density.model import DensityModel
from fiml.model.kind import OF_ANY_LIKELIHOOD, Feature, Kind, in_folder


def _takes(model: Any, settings: Any) -> bool:
    return isinstance(model, DensityModel)


KIND = Kind(
    "a DensityModel",
    _takes,
    OF_ANY_LIKELIHOOD | {Feature.PREDICT_MISSING},
    in_folder(
        "fiml.kinds.density",
        Preparation="preparation.DensityPreparation",
        Search="search.DensitySearch",
        Diagnostics="diagnosis.DensityDiagnostics",
        Uncertainty="uncertainty.DensityUncertainty",
        Rowwise="rowwise.DensityRowwise",
        Comparison="comparison.DensityComparison",
        Words="words.DensityWords",
    ),
    {
        Feature.ORDERED: "List the variable's values in its range, and write their probabilities in the density.",
        Feature.AUXILIARY: "Add such variables to the DensityModel's own, with their density.",
        Feature.MOMENTS: "Write the moment as a function of the parameters, and use derive().",
        Feature.R_SQUARED: "Write it as a function of the parameters, and use derive().",
        Feature.SENSITIVITY: "Write the departure into the density, as a selection model does.",
    },
)
