"""What a model with `level:` blocks offers."""

from typing import Any

from fiml.model.kind import OF_ANY_LIKELIHOOD, OF_ANY_PATH_MODEL, Feature, Kind, in_folder
from fiml.model.syntax import Syntax


def _takes(model: Any, settings: Any) -> bool:
    return isinstance(model, Syntax) and model.has_levels


KIND = Kind(
    "two levels (level: blocks)",
    _takes,
    (OF_ANY_LIKELIHOOD - {Feature.WEIGHTS})
    | OF_ANY_PATH_MODEL
    | {
        Feature.EXPECTED_ERRORS,
        Feature.R_STAR,
        Feature.PARAMETRIC_BOOTSTRAP,
        Feature.BOOTSTRAP_TEST,
        Feature.RESIDUALS,
        Feature.PREDICT_MISSING,
        Feature.SENSITIVITY,
        Feature.ICC,
        Feature.CLUSTER_EFFECTS,
    },
    in_folder(
        "fiml.kinds.two_level",
        Preparation="preparation.LevelPreparation",
        Diagnostics="diagnosis.LevelDiagnostics",
        Solution="solution.LevelSolution",
        Uncertainty="solution.LevelUncertainty",
        ModelAt="model_at.LevelModelAt",
        Measures="measures.LevelMeasures",
        Rowwise="predictions.LevelRowwise",
        ResidualSource="residuals.LevelResiduals",
        Comparison="comparison.LevelComparison",
        Shifts="shifts.LevelShifts",
        StudySetup="study_setup.LevelStudySetup",
        Words="words.LevelWords",
    ),
    {
        Feature.ORDERED: "Leave it out, to treat the ordinal variables as numbers.",
        Feature.WLSMV: "",
        Feature.THETA: "",
        Feature.SATORRA_BENTLER: 'Use se="robust".',
        Feature.AUXILIARY: "Put such variables into the model, with their covariances.",
        Feature.MPLUS_OUTPUT: "Give its estimates as a mapping, as in {'y~w.l2': 0.5}.",
    },
)
