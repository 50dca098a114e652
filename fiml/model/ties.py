"""Which rows of a table share a parameter."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, get_args

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.model.defaults import Defaults
from fiml.model.table import ParameterTable, Row, squeeze

GroupEqual = Literal[
    "loadings",
    "composite.loadings",
    "intercepts",
    "thresholds",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
]
GROUP_EQUAL = get_args(GroupEqual)


def ties_by_label(table: ParameterTable, equal_to: Iterable[tuple[Row, str]]) -> Iterator[tuple[Row, Row]]:
    """Yield the pairs of rows that a shared label or an equal() modifier holds equal.

    `equal_to` pairs each row that has an equal() modifier with the name inside it.
    """
    yield from ((table.by_label[row.label], row) for row in table.rows if row.label)
    yield from ((table.find(name), row) for row, name in equal_to)


def ties_across_groups(table: ParameterTable, defaults: Defaults) -> Iterator[tuple[Row, Row]]:
    if not defaults.group_equal and not defaults.group_partial:
        return
    exempt = set()
    for name in defaults.group_partial:
        spellings = [squeeze(name), *(f"{squeeze(name)}.g{group + 1}" for group in range(1, len(table.blocks)))]
        spellings += [f"{spelling}.l2" for spelling in spellings]
        row = next((table.by_name[key] for key in spellings if key in table.by_name), table.by_label.get(name))
        if row is None:
            raise FimlError(f"{name!r} in group_partial is not in the model. {suggestion(name, table.by_name)}")
        at_one_level = name in table.by_label or name.endswith(".l2")
        exempt |= {(row.key, level) for level in ([row.level] if at_one_level else range(3))}
    firsts: dict[tuple[str, int], tuple[int, Row]] = {}
    for index, row in enumerate(table.rows):
        if row.hidden or (row.key, row.level) in exempt or _kind(row, table) not in defaults.group_equal:
            continue
        place, first = firsts.setdefault((row.key, row.level), (index, row))
        # Values and labels that the user gives group by group take precedence.
        if first is not row and row.fixed is None and first.fixed is None and row.label in ("", first.label):
            first.label = row.label = first.label or f".p{place + 1}."
            yield first, row


def _kind(row: Row, table: ParameterTable) -> str:
    slopes = {path.slope for path in table.random_paths}
    if row.op == "~1" and row.lhs in slopes:
        return "regressions"
    if row.op == "~~" and {row.lhs, row.rhs} & slopes:
        return "lv.variances" if row.is_variance else "lv.covariances"
    latent = row.lhs in table.latent
    if row.op in ("~1", "~~") and (row.lhs, row.group) in table.exogenous:
        return "predictors"  # which no group_equal ties
    if row.op == "~1":
        return "means" if latent else "intercepts"
    if row.op != "~~":
        return {"=~": "loadings", "<~": "composite.loadings", "~": "regressions", "|": "thresholds"}.get(row.op, "")
    if row.is_variance:
        return "lv.variances" if latent else "residuals"
    return "lv.covariances" if latent else "residual.covariances"


def fix_rows(rows: list[Row], values: Mapping[str, float]) -> None:
    """Fix the rows with these names, and number again the parameters that are left."""
    places: dict[int, int] = {}
    for row in rows:
        if row.name in values:
            row.fixed, row.free = values[row.name], -1
        elif row.free >= 0:
            row.free = places.setdefault(row.free, len(places))


def number_parameters(rows: list[Row], ties: list[tuple[Row, Row]]) -> None:
    """Give each set of tied rows one place in theta, or one fixed value if any of them has one."""
    tied = {id(row): [row] for row in rows if not row.remainder}
    for one, other in ties:
        larger, smaller = sorted((tied[id(one)], tied[id(other)]), key=len, reverse=True)
        if larger is not smaller:
            larger += smaller
            tied.update((id(row), larger) for row in smaller)
    count = 0
    for members in {id(members): members for members in tied.values()}.values():
        values = {row.fixed for row in members if row.fixed is not None}
        if len(values) > 1:
            names = listing(row.name for row in members)
            raise FimlError(f"{names} are held equal, but fixed at different values. Free one with NA*.")
        for row in members:
            row.fixed, row.free = (min(values), -1) if values else (None, count)
        count += not values
    limits.check(count, limits.FREE_PARAMETERS, "free parameters")
