"""A kind of model, as the general code sees it: what it offers, and its own versions of the general classes.

The general code never asks which kind it has. It calls `kind.require(feature)`, which refuses what the kind lacks, and
`kind.version_of(SomeClass)`, which gives the kind's subclass, or else the general class itself.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from fiml.common.errors import FimlError

General = TypeVar("General", bound=type)


class Feature(Enum):
    """The features that some kinds of model lack, each spelled as a user asks for it.

    Every kind has all features that are not listed here.
    """

    ORDERED = "ordered="
    WLSMV = 'estimator="wlsmv"'
    THETA = 'parameterization="theta"'
    FAMILY = "family="
    EXACT_PRODUCTS = 'products="exact" or a product of factors'
    WEIGHTS = "weights="
    AUXILIARY = "auxiliary="
    EXPECTED_ERRORS = 'se="expected"'
    SATORRA_BENTLER = 'se="satorra_bentler"'
    AUTODIFF = 'derivatives="autodiff"'
    PROFILE = 'interval="profile"'
    R_STAR = 'interval="rstar"'
    REDUCED_BIAS = "reduce_bias=True"
    STANDARDIZED = "standardized=True"
    EXPONENTIATE = "exponentiate=True"
    PARAMETRIC_BOOTSTRAP = 'resample="parametric"'
    BOOTSTRAP_TEST = "measures(bootstrap=)"
    RESIDUALS = "residuals()"
    MODIFICATION_INDICES = "modification_indices()"
    SCORE_TEST = "score_test()"
    LIKELIHOOD = "likelihood()"
    INFORMATION = "information()"
    ROW_SCORES = "row_scores()"
    ROW_LOGLIK = "row_loglik()"
    MOMENTS = "moments()"
    EFFECTS = "effects()"
    R_SQUARED = "r_squared()"
    PREDICTIONS = "predictions()"
    PREDICT_MISSING = "predict_missing()"
    SENSITIVITY = "sensitivity()"
    ICC = "icc()"
    CLUSTER_EFFECTS = "cluster_effects()"
    PATH_DIAGRAM = "plot.path_diagram()"
    CATEGORY_CURVES = "plot.category_curves()"
    SIMULATE = "simulate()"
    SIMULATED_IMPUTATION = 'simulate(methods="mi_posterior" or "mi_ml")'
    MPLUS_OUTPUT = "from_estimates() with Mplus's output"


# What any likelihood of independent rows gives.
OF_ANY_LIKELIHOOD = frozenset(
    {Feature.WEIGHTS, Feature.AUTODIFF, Feature.PROFILE, Feature.R_STAR, Feature.REDUCED_BIAS}
    | {Feature.LIKELIHOOD, Feature.INFORMATION, Feature.ROW_SCORES, Feature.ROW_LOGLIK}
)
# What any linear model that is written in the syntax gives.
OF_ANY_PATH_MODEL = frozenset(
    {Feature.MOMENTS, Feature.STANDARDIZED, Feature.EFFECTS, Feature.R_SQUARED, Feature.PATH_DIAGRAM, Feature.SIMULATE}
)

_NEEDS_ORDINAL = "It needs a path model with ordinal variables, and ordered= names none that it has."
_NEEDS_LEVELS = "It needs a two-level model, with level: blocks and cluster=."
_NEEDS_NORMAL = 'It needs the normal likelihood. Leave out se=, or use se="robust".'
_NEEDS_ONE_LEVEL = "It needs a model in syntax, without level: blocks."
_WAYS_OUT = {
    Feature.FAMILY: _NEEDS_ONE_LEVEL,
    Feature.EXACT_PRODUCTS: _NEEDS_ONE_LEVEL,
    Feature.EXPONENTIATE: "It needs slopes under a logit or log link, from family=. For others, use derive().",
    Feature.ORDERED: _NEEDS_ORDINAL,
    Feature.WLSMV: _NEEDS_ORDINAL,
    Feature.THETA: _NEEDS_ORDINAL,
    Feature.EXPECTED_ERRORS: _NEEDS_NORMAL,
    Feature.SATORRA_BENTLER: _NEEDS_NORMAL,
    Feature.PARAMETRIC_BOOTSTRAP: 'Use resample="rows".',
    Feature.MODIFICATION_INDICES: "Fit the model with the parameter, and use compare().",
    Feature.SCORE_TEST: "Fit the model without the equality, and use compare().",
    Feature.STANDARDIZED: "Standardize the columns, or use derive().",
    Feature.PREDICTIONS: 'Use derive() or, for a model in syntax, products="exact".',
    Feature.EFFECTS: "The model has no paths, and so no effects.",
    Feature.R_SQUARED: "The model has no equations, and so no R-squared. Use regression() or derive().",
    Feature.PATH_DIAGRAM: "The model has no paths to draw.",
    Feature.SENSITIVITY: "Instead, use fiml.impute with shift=, and then fiml.pool.",
    Feature.ICC: _NEEDS_LEVELS,
    Feature.CLUSTER_EFFECTS: _NEEDS_LEVELS,
    Feature.CATEGORY_CURVES: "The fit has no ordinal variables (ordered=).",
}


def _any_model(model: Any, settings: Any) -> bool:
    return True


@dataclass(frozen=True, eq=False)
class Kind:
    title: str  # completes the sentence "... cannot go with"
    takes: Callable[[Any, Any], bool] = _any_model  # whether a model, under the options of `fit`, is of this kind
    offers: frozenset[Feature] = OF_ANY_LIKELIHOOD
    # Under each general class's name, the kind's subclass: itself, or its full name, to be imported on first use.
    versions: Mapping[str, type | str] = field(default_factory=dict)
    ways_out: Mapping[Feature, str] = field(default_factory=dict)  # what to do instead, where the usual advice is wrong

    def require(self, *features: Feature) -> None:
        for feature in features:
            if feature not in self.offers:
                raise self.refusal(feature)

    def refusal(self, feature: Feature) -> FimlError:
        way_out = self.ways_out.get(feature, _WAYS_OUT.get(feature, ""))
        return FimlError(f"{feature.value} cannot go with {self.title}. {way_out}".strip())

    def version_of(self, general: General) -> General:
        version = self.versions.get(general.__name__, general)
        return _imported(version) if isinstance(version, str) else version  # type: ignore[return-value]


def in_folder(package: str, **classes: str) -> dict[str, type | str]:
    """A kind's `versions`, from names such as `Search="search.TwoLevelSearch"` within its own package."""
    return {general: f"{package}.{name}" for general, name in classes.items()}


@cache
def _imported(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)
