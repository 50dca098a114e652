"""What a path model of continuous variables offers. It is the kind of any syntax that no other kind takes."""

from fiml.model.kind import OF_ANY_LIKELIHOOD, OF_ANY_PATH_MODEL, Feature, Kind, in_folder

# What follows from normal means and covariances, however the model gives them.
OF_NORMAL_MOMENTS = OF_ANY_LIKELIHOOD | {
    Feature.EXPECTED_ERRORS,
    Feature.SATORRA_BENTLER,
    Feature.R_STAR,
    Feature.PARAMETRIC_BOOTSTRAP,
    Feature.BOOTSTRAP_TEST,
    Feature.RESIDUALS,
    Feature.MOMENTS,
    Feature.STANDARDIZED,
    Feature.PREDICT_MISSING,
    Feature.SENSITIVITY,
    Feature.SIMULATE,
    Feature.SIMULATED_IMPUTATION,
}

KIND = Kind(
    "continuous variables at one level",
    offers=OF_NORMAL_MOMENTS
    | OF_ANY_PATH_MODEL
    | {Feature.AUXILIARY, Feature.MODIFICATION_INDICES, Feature.SCORE_TEST, Feature.MPLUS_OUTPUT},
    versions=in_folder(
        "fiml.kinds.normal",
        Search="search.NormalSearch",
        Diagnostics="diagnosis.NormalDiagnostics",
        Solution="solution.NormalSolution",
        Uncertainty="solution.NormalUncertainty",
        Measures="measures.NormalMeasures",
        Rowwise="rowwise.NormalRowwise",
        ResidualSource="rowwise.NormalResiduals",
        Comparison="comparison.NormalComparison",
        Shifts="shifts.NormalShifts",
        Words="words.NormalWords",
    ),
)
