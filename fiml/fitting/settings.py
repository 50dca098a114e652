"""The options of `fit`, which the other functions that fit a model take too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fiml.common.errors import FimlError, as_flag, as_names, check_choice, check_options, is_flag
from fiml.common.lavaan_spellings import answer_lavaan
from fiml.common.words import listing
from fiml.data.request import Reading, column_list
from fiml.model.defaults import AUTO, Defaults
from fiml.model.kind import Feature

ERRORS = ("observed", "expected", "robust", "satorra_bentler")
ESTIMATORS = ("ml", "wlsmv")
PARAMETERIZATIONS = ("delta", "theta")
FAMILIES = ("binomial", "ordinal", "multinomial", "poisson", "negative_binomial", "censored_below", "censored_above")
PRODUCTS = ("variable", "exact")
FIML_SPELLINGS = ("fiml", "ml", "direct", "ml.x", "fiml.x", "direct.x")
OPTIONS: dict[str, Any] = {
    "group": None,
    "group_equal": (),
    "group_partial": (),
    "auxiliary": (),
    "std_lv": False,
    "growth": False,
    "se": "observed",
    "na_values": (),
    "cluster": None,
    "decimal": None,
    "sheet": None,
    "names": (),
    "derivatives": "auto",
    "auto": None,
    "orthogonal": False,
    "missing": "fiml",
    "weights": None,
    "ordered": (),
    "estimator": "ml",
    "parameterization": "delta",
    "family": None,
    "products": "variable",
}


@dataclass(frozen=True)
class Settings:
    defaults: Defaults = field(default_factory=Defaults)
    reading: Reading = field(default_factory=Reading)
    group: str | None = None
    cluster: str | None = None
    se: str = "observed"
    derivatives: str = "auto"
    listwise: bool = False
    weights: str | None = None
    ordered: Sequence[str] | bool = ()  # True takes every indicator and outcome
    estimator: str = "ml"
    parameterization: str = "delta"
    family: Mapping[str, str] = field(default_factory=dict)
    products: str = "variable"
    free_origins: bool = False  # whether equal thresholds free the responses' own means, and not the factors'

    def __post_init__(self) -> None:
        check_choice("se", self.se, ERRORS)
        check_choice("derivatives", self.derivatives, ("auto", "autodiff"))
        if self.se in ("expected", "satorra_bentler") and self.weights is not None:
            raise FimlError(
                f'se="{self.se}" cannot go with weights=, whose errors are always the sandwich. Leave out se=.'
            )
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("parameterization", self.parameterization, PARAMETERIZATIONS)
        check_choice("products", self.products, PRODUCTS)
        for name, family in self.family.items():
            check_choice(f"The family of {name!r}", family, FAMILIES)
        if self.listwise and self.defaults.auxiliary:
            raise FimlError(
                'auxiliary= helps with missing values, and missing="listwise" leaves none. Give one of the two.'
            )

    @property
    def features(self) -> list[Feature]:
        """The features that these options require of a kind of model."""
        asked = {
            Feature.ORDERED: self.ordered,
            Feature.WLSMV: self.estimator == "wlsmv",
            Feature.THETA: self.parameterization == "theta",
            Feature.FAMILY: self.family,
            Feature.EXACT_PRODUCTS: self.products == "exact",
            Feature.WEIGHTS: self.weights is not None,
            Feature.AUXILIARY: self.defaults.auxiliary,
            Feature.EXPECTED_ERRORS: self.se == "expected",
            Feature.SATORRA_BENTLER: self.se == "satorra_bentler",
            Feature.AUTODIFF: self.derivatives == "autodiff",
        }
        return [feature for feature, is_asked in asked.items() if is_asked]


def settings_from(options: Mapping[str, Any]) -> Settings:
    answer_lavaan(options, OPTIONS)
    check_options(options, OPTIONS)
    given = OPTIONS | dict(options)
    estimator = (
        given["estimator"].lower().replace("fiml", "ml") if isinstance(given["estimator"], str) else given["estimator"]
    )
    if given["missing"] == "pairwise" and estimator != "wlsmv":
        raise FimlError('missing="pairwise" goes with estimator="wlsmv". Full information uses all that pairs would.')
    missing = "fiml" if str(given["missing"]).lower() in (*FIML_SPELLINGS, "pairwise") else given["missing"]
    check_choice("missing", missing, ("fiml", "listwise"))
    if is_flag(given["auto"]):
        raise FimlError(f"auto= takes a list out of {listing(AUTO)}; auto=() is lavaan()'s own default.")
    flags = {name: as_flag(name, given[name]) for name in ("std_lv", "growth", "orthogonal")}
    lists = {name: as_names(given[name]) for name in ("group_equal", "group_partial", "auxiliary")}
    auto = None if given["auto"] is None else [name.removeprefix("auto.") for name in as_names(given["auto"])]
    of_model: dict[str, Any] = {**flags, **lists, "auto": auto}
    reading = Reading(given["na_values"], given["decimal"], given["sheet"], column_list(given["names"]))
    chosen = {name: given[name] for name in ("group", "cluster", "se", "derivatives", "weights")}
    ordered = bool(given["ordered"]) if is_flag(given["ordered"]) else as_names(given["ordered"])
    chosen |= {"ordered": ordered, "estimator": estimator, "parameterization": given["parameterization"]}
    if not isinstance(family := given["family"] or {}, Mapping):
        raise FimlError('family= maps each outcome to its family, as in family={"died": "binomial"}.')
    chosen |= {"family": {str(name): value for name, value in family.items()}, "products": given["products"]}
    return Settings(Defaults(**of_model), reading, listwise=missing == "listwise", **chosen)
