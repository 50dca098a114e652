"""The options of `fit`, which the other functions that fit a model take too."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fiml.common.errors import as_names, check_choice, check_options
from fiml.data.request import Reading, column_list
from fiml.model.defaults import Defaults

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
}


@dataclass(frozen=True)
class Settings:
    defaults: Defaults = field(default_factory=Defaults)
    reading: Reading = field(default_factory=Reading)
    group: str | None = None
    cluster: str | None = None
    se: str = "observed"
    derivatives: str = "auto"

    def __post_init__(self) -> None:
        check_choice("se", self.se, ("observed", "robust"))
        check_choice("derivatives", self.derivatives, ("auto", "autodiff"))

    @property
    def errors(self) -> str:
        return "cluster" if self.cluster is not None else self.se


def settings_from(options: Mapping[str, Any]) -> Settings:
    check_options(options, OPTIONS)
    given = OPTIONS | dict(options)
    lists = (as_names(given[name]) for name in ("group_equal", "group_partial", "auxiliary"))
    defaults = Defaults(bool(given["std_lv"]), bool(given["growth"]), *lists)
    reading = Reading(given["na_values"], given["decimal"], given["sheet"], column_list(given["names"]))
    return Settings(defaults, reading, *(given[name] for name in ("group", "cluster", "se", "derivatives")))
