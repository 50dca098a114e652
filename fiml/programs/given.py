"""Another program's estimates, matched to the rows of a parameter table."""

from dataclasses import dataclass, field
from typing import Any

from fiml.common.errors import FimlError
from fiml.model.table import ParameterTable, Row, squeeze


@dataclass
class Given:
    matched: list[tuple[Row, float]] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # estimates, other than 0, that the model has no place for
    errors: list[tuple[Row, float]] = field(default_factory=list)  # the standard errors that came with them
    is_ours: bool = False  # whether they are a table of fiml's
    is_conditional: bool = False  # whether the program conditions on the predictors, and so has none of their moments
    rows: int | None = None  # how many the program used, if it says so
    sandwich: str = ""  # "robust" or "cluster", if the program says that its standard errors were
    notes: list[str] = field(default_factory=list)  # on guesses that the matching needed

    def add(self, row: Row, value: float, se: float = 0.0) -> None:
        self.matched.append((row, value))
        self.errors += [(row, se)] if se > 0 else []


def row_named(table: ParameterTable, lhs: str, op: str, rhs: str, group: int = 0, level: int = 0) -> Row | None:
    """The table's row for this relation, if it has one. A loading may be written as a regression on the factor."""
    keys = [(lhs, op, rhs), *([(rhs, "=~", lhs)] if op == "~" else [])]
    names = (squeeze(Row(*key, group, level=level, group_number=group).name) for key in keys)
    return next((table.by_name[name] for name in names if name in table.by_name), None)


def as_estimate(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise FimlError(f"The estimate of {name!r} is {value!r}, which is not a number.") from None
