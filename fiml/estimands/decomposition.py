"""The parts of an R-squared, as estimands: the explained variance, the residual variance and the slopes."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any

from fiml.estimands.estimand import Decomposition, Estimand
from fiml.estimands.model_at import ModelAt
from fiml.model.blocks import Block

Function = Callable[[ModelAt], Any]


def decomposition(
    outcome: str,
    group: Block,
    residual: Function,
    slopes: Mapping[str, Function | None],
    orthogonal: bool = True,
    total: Function | None = None,
) -> Decomposition:
    """Split an outcome's R-squared into its explained variance, its residual variance and its slopes.

    The parts are in units that do not depend on how factors were given their scale.

    `slopes` are by predictor. A random one is None, and counts as fixed: no test of slopes can show it to be absent.
    `total` is the outcome's variance, if that is not the implied one.
    """
    total = total or methodcaller("var", outcome, group)

    def part(function: Function, scale: str) -> Estimand:
        return Estimand(outcome, "part", "", group, "", function, scale, coefficients=len(slopes) + 1)

    return Decomposition(
        part(partial(_variance, outcome, group, partial(_difference, total, residual)), "variance"),
        part(partial(_variance, outcome, group, residual), "variance"),
        [part(partial(_slope, outcome, name, group, slope), "plain") for name, slope in slopes.items()],
        orthogonal,
    )


def _difference(total: Function, residual: Function, q: ModelAt) -> Any:
    return total(q) - residual(q)


def _variance(outcome: str, group: Block, variance: Function, q: ModelAt) -> Any:
    return variance(q) * _weight(outcome, group, q)


def _slope(outcome: str, predictor: str, group: Block, slope: Function | None, q: ModelAt) -> Any:
    if slope is None:
        return 1.0
    return slope(q) * (_weight(outcome, group, q) / _weight(predictor, group, q)) ** 0.5


def _weight(name: str, group: Block, q: ModelAt) -> Any:
    """What one unit of a variable's variance adds to that of the standardized variables which measure it."""
    table = q.table
    number = table.blocks.index(group)

    def compute() -> Any:
        loadings = [
            row for row in table.rows if (row.op, row.lhs, row.group) == ("=~", name, number) and row.fixed != 0
        ]
        if not loadings:
            return q.scale(number, table.position[name]) ** -2
        return sum(q.parameter(row) ** 2 * _weight(row.rhs, group, q) for row in loadings)

    return (
        q.once(("weight", name, number), compute)
        if name in table.latent
        else q.scale(number, table.position[name]) ** -2
    )
