"""The standardized solution and R-squared, as ordinary estimands."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from fiml.estimands.decomposition import decomposition
from fiml.estimands.estimand import Decomposition, Estimand, parameters, shown_rows, snapped
from fiml.estimands.implied import routes
from fiml.estimands.model_at import ModelAt
from fiml.estimands.moderation import products_beside, standardized_remark
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet

STANDARDIZED_SCALES = dict.fromkeys(SLOPES, "standardized slope") | {
    "~~": "correlation",
    "~1": "plain",
    "|": "plain",
    "~*~": "plain",
}


def standardized_parameters(table: ParameterTable) -> list[Estimand]:
    """The standardized parameters, as in lavaan's std.all. A residual covariance becomes the residuals' correlation."""
    parts = _decompositions(table)
    found = [_standardized(estimand, parts) for estimand in parameters(table)]
    if not table.products:
        return found
    rows = ([plain.row] if plain.row else _rows_behind(table, plain.lhs) for plain in parameters(table))
    products = ([name for row in some for name in products_beside(table, row)] for some in rows)
    return [one._replace(remark=standardized_remark(names)) for one, names in zip(found, products, strict=True)]


def _rows_behind(table: ParameterTable, name: str) -> list[Row]:
    """The parameters that a `:=` line is made of."""
    found, names = [], [name]
    for used in names:  # the list grows, until it holds every name that is used
        if used in table.definitions:
            names += {other: None for other in table.definitions[used].expression.names if other not in names}
        else:
            found.append(table.find(used))
    return found


def _standardized(plain: Estimand, decompositions: dict[tuple[str, int], Decomposition]) -> Estimand:
    if plain.row is None:
        return plain._replace(function=partial(standardized_name, standardized_row, name=plain.lhs))
    scale = "standardized variance" if plain.row.is_variance else STANDARDIZED_SCALES[plain.op]
    parts = decompositions.get((plain.lhs, plain.row.group)) if plain.row.is_variance else None
    return plain._replace(function=partial(standardized_row, plain.row), scale=scale, row=None, parts=parts)


def standardized_row(row: Row, q: ModelAt) -> Jet:
    value, table = q.parameter(row), q.table
    group = table.blocks[row.group]
    if row.fixed == 0:
        return value
    if row.is_variance:
        return snapped(value / q.var(row.lhs, group))
    if row.op == "~*~":
        return q.jet(1.0)
    if row.op in ("~1", "|"):
        return value / q.sd(row.lhs, group)
    if row.op != "~~":
        return snapped(value * q.sd(row.source, group) / q.sd(row.target, group))
    first, second = (q.parameter(table.variances[name, row.group]) for name in (row.lhs, row.rhs))
    return snapped(value / abs(first * second) ** 0.5)


def standardized_name(of_row: Callable[[Row, ModelAt], Jet], q: ModelAt, name: str) -> Any:
    """The standardized value of a parameter or a `:=` line. A line is computed from its labels' standardized values."""
    if name not in q.table.definitions:
        return of_row(q.table.find(name), q)
    expression = q.table.definitions[name].expression
    return q.once(("standardized", name), lambda: expression.evaluate(partial(standardized_name, of_row, q)))


def r_squared(table: ParameterTable) -> list[Estimand]:
    """One row for each variable that has a predictor or measures a factor."""
    return [
        Estimand(name, "r2", name, table.blocks[group], "", explained, "share", parts=parts)
        for (name, group), parts in _decompositions(table).items()
        for explained in [partial(_explained, table.variances[name, group])]
    ]


def _decompositions(table: ParameterTable) -> dict[tuple[str, int], Decomposition]:
    equations: dict[tuple[str, int], list[Row]] = {}
    for row in (*shown_rows(table), *table.random_paths):
        if row.op in ("~", "=~"):
            equations.setdefault((row.target, row.group), []).extend([row] if row.fixed != 0 or row.slope else [])
    entangled = [_entangled(table, group) for group in range(len(table.blocks))]
    return {
        (name, group): decomposition(
            name,
            table.blocks[group],
            methodcaller("parameter", table.variances[name, group]),
            {row.source: None if row.slope else methodcaller("parameter", row) for row in rows},
            orthogonal=not entangled[group][table.position[name]],
        )
        for (name, group), rows in equations.items()
    }


def _entangled(table: ParameterTable, group: int) -> Array:
    """Which variables have a residual that reaches their predictors, by a loop or through a covariance."""
    rows = [row for row in table.rows if row.group == group and row.fixed != 0]
    direct, indirect = routes(table, [(row.target, row.source) for row in rows if row.op in SLOPES])
    covaries = np.eye(len(direct), dtype=bool)
    for row in rows:
        if row.op == "~~":
            i, j = table.position[row.lhs], table.position[row.rhs]
            covaries[i, j] = covaries[j, i] = True
    return ((direct | indirect) & covaries).sum(axis=1) > 0


@np.errstate(all="ignore")
def _explained(residual: Row, q: ModelAt) -> Jet:
    return 1 - standardized_row(residual, q)
