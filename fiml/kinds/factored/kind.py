"""What a model with `family=` or exact products offers."""

from typing import Any

from fiml.fitting.settings import Settings
from fiml.model.kind import OF_ANY_LIKELIHOOD, Feature, Kind, in_folder
from fiml.model.syntax import Syntax


def _takes(model: Any, settings: Settings) -> bool:
    if not isinstance(model, Syntax) or model.has_levels:
        return False
    return bool(settings.family or settings.products == "exact" or model.latent_products)


KIND = Kind(
    "family= or exact products",
    _takes,
    OF_ANY_LIKELIHOOD
    | {Feature.STANDARDIZED, Feature.R_SQUARED, Feature.PREDICTIONS, Feature.SIMULATE}
    | {Feature.FAMILY, Feature.EXACT_PRODUCTS, Feature.EXPONENTIATE, Feature.PARAMETRIC_BOOTSTRAP},
    in_folder(
        "fiml.kinds.factored",
        Preparation="preparation.FactoredPreparation",
        Search="search.FactoredSearch",
        Diagnostics="diagnosis.FactoredDiagnostics",
        Uncertainty="uncertainty.FactoredUncertainty",
        ModelAt="model_at.FactoredModelAt",
        Questions="questions.FactoredQuestions",
        Rowwise="rowwise.FactoredRowwise",
        Comparison="comparison.FactoredComparison",
        Population="population.FactoredPopulation",
        StudySetup="study_setup.FactoredStudySetup",
        ModelImputer="imputing.FactoredImputer",
        Words="words.FactoredWords",
    ),
    {
        Feature.ORDERED: 'Give those variables the family "ordinal" or "binomial", whose link is the logit.',
        Feature.AUXILIARY: "Give each such variable an equation in the model's variables.",
        Feature.MOMENTS: "Neither can regression() or reliability(), which rest on them.",
        Feature.EFFECTS: "Under a link or a product, an effect is no product of slopes. Write it with := or derive().",
        Feature.PREDICT_MISSING: "Use fiml.impute with model=.",
        Feature.PATH_DIAGRAM: "",
        Feature.RESIDUALS: "The model has no saturated one to set beside it.",
    },
)
