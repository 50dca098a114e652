"""The options of `fit`, which the other functions that fit a model take too."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fiml.common.errors import FimlError, as_names, check_choice, check_options
from fiml.common.lavaan_spellings import answer_lavaan
from fiml.common.words import listing
from fiml.data.request import Reading, column_list
from fiml.model.defaults import AUTO, Defaults

ERRORS = ("observed", "expected", "robust", "satorra_bentler")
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

    def __post_init__(self) -> None:
        check_choice("se", self.se, ERRORS)
        check_choice("derivatives", self.derivatives, ("auto", "autodiff"))
        if self.se in ("expected", "satorra_bentler") and (self.cluster, self.weights) != (None, None):
            other = "weights" if self.cluster is None else "cluster"
            raise FimlError(
                f'se="{self.se}" cannot go with {other}=, whose errors are always the sandwich. Leave out se=.'
            )
        if self.listwise and self.defaults.auxiliary:
            raise FimlError(
                'auxiliary= helps with missing values, and missing="listwise" leaves none. Give one of the two.'
            )

    @property
    def errors(self) -> str:
        return "cluster" if self.cluster is not None else "robust" if self.weights is not None else self.se


def settings_from(options: Mapping[str, Any]) -> Settings:
    answer_lavaan(options, OPTIONS)
    check_options(options, OPTIONS)
    given = OPTIONS | dict(options)
    missing = "fiml" if str(given["missing"]).lower() in FIML_SPELLINGS else given["missing"]
    check_choice("missing", missing, ("fiml", "listwise"))
    if isinstance(given["auto"], bool):
        raise FimlError(f"auto= takes a list out of {listing(AUTO)}; auto=() is lavaan()'s own default.")
    flags = {name: bool(given[name]) for name in ("std_lv", "growth", "orthogonal")}
    lists = {name: as_names(given[name]) for name in ("group_equal", "group_partial", "auxiliary")}
    auto = None if given["auto"] is None else [name.removeprefix("auto.") for name in as_names(given["auto"])]
    of_model: dict[str, Any] = {**flags, **lists, "auto": auto}
    reading = Reading(given["na_values"], given["decimal"], given["sheet"], column_list(given["names"]))
    chosen = {name: given[name] for name in ("group", "cluster", "se", "derivatives", "weights")}
    return Settings(Defaults(**of_model), reading, listwise=missing == "listwise", **chosen)
