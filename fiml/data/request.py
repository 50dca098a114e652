"""What to read, and how."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from fiml.common.errors import FimlError, as_names, check_choice
from fiml.data.cells import MissingCodes, as_text


@dataclass(frozen=True)
class Reading:
    """The user's options for reading. `na_values` is one value, several, or a mapping from columns to those."""

    na_values: Any = ()
    decimal: str | None = None
    sheet: str | int | None = None
    names: Sequence[str] = ()  # of the columns, in a file without a header

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))

    @property
    def columns(self) -> list[str]:
        """The columns that `na_values` names."""
        return list(map(str, self.na_values)) if isinstance(self.na_values, Mapping) else []

    @property
    def of_frames(self) -> "Reading":
        """The options that still apply once a file has become a frame."""
        return Reading(self.na_values, self.decimal)

    def missing(self, name: str) -> MissingCodes:
        codes = self.na_values.get(name) if isinstance(self.na_values, Mapping) else self.na_values
        codes = [] if codes is None else [codes] if isinstance(codes, str | Real) else codes
        return MissingCodes(tuple(map(as_text, codes)))


@dataclass(frozen=True)
class Request:
    """The columns that an analysis uses."""

    variables: Sequence[str]
    predictors: Collection[str] = ()  # these may be categorical
    group: str | None = None
    cluster: str | None = None
    lines: Mapping[str, int] = field(default_factory=dict)  # where a model names each variable
    products: Mapping[str, Sequence[str]] = field(default_factory=dict)  # variables that are made of these columns
    weights: str | None = None
    ordered: Collection[str] = ()  # these are ordinal, if the analysis has them
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # text that is coded by its position in a list

    def __post_init__(self) -> None:
        for option in ("group", "cluster", "weights"):
            if not isinstance(name := getattr(self, option), str | None):
                more = " Three levels and crossed clusters are not supported." if option == "cluster" else ""
                raise FimlError(f"{option} must be the name of one column, not a {type(name).__name__}.{more}")

    @property
    def numbers(self) -> list[str]:
        """The columns that are coded as numbers."""
        made_of = [part for name in self.variables for part in self.products.get(name, [name])]
        return list(dict.fromkeys([*made_of, *([] if self.weights is None else [self.weights])]))

    @property
    def columns(self) -> list[str]:
        return [*self.numbers, *(name for name in (self.group, self.cluster) if name is not None)]


def column_list(names: str | Iterable[str] | None) -> list[str]:
    """Expand a list of column names written as in Mplus.

    One string may hold several names, and `y1-y4` stands for y1, y2, y3 and y4.
    """
    if isinstance(names, str):
        names = re.split(r"[\s,;]+", re.sub(r"\s+-\s*|-\s+", "-", names.strip(" ;")))
    return [as_text(column) for name in as_names(names) if name for column in _span(name) or [name]]


def _span(name: str) -> list[str]:
    """Expand a range whose ends differ in one number, such as `t1y1-t1y4` or `y1a-y3a`. Any other name gives []."""
    words = name.split("-")
    first, last = (
        re.split("([0-9]+)", "-".join(half)) for half in (words[: len(words) // 2], words[len(words) // 2 :])
    )
    if len(words) % 2 or len(first) != len(last) or not first[0]:
        return []
    unlike = [place for place, part in enumerate(first) if part.casefold() != last[place].casefold()]
    if len(unlike) != 1 or unlike[0] % 2 == 0 or len(last[place := unlike[0]]) > 4:
        return []
    numbers = range(int(first[place]), int(last[place]) + 1)
    return ["".join([*first[:place], f"{number:0{len(first[place])}}", *first[place + 1 :]]) for number in numbers]
