"""A model's constraints and bounds, in the form that the solver takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fiml.estimands.edges import Edges
from fiml.estimands.model_at import ModelAt, model_at
from fiml.likelihood.step import Restrictions
from fiml.model.coordinates import Coordinates
from fiml.model.expressions import Expression
from fiml.model.table import Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import stack


@dataclass(frozen=True)
class _Constraint:
    text: str
    equality: bool
    function: Callable[[ModelAt], Any]  # must be 0, or at least 0


class ModelConstraints:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, table = coordinates, coordinates.table
        self._all = [
            _Constraint(f"{line.lhs} {line.op} {line.rhs}", line.op == "==", partial(_formula, line.expression))
            for line in table.constraints
        ]
        bounded = [row for row in table.rows if row.free >= 0 and (row.lower, row.upper) != (None, None)]
        bounds = {
            (row.free, sign, bound): _Constraint(f"{row.name} {op} {bound:g}", False, partial(_bound, row, sign, bound))
            for row in bounded
            for op, sign, bound in ((">", 1, row.lower), ("<", -1, row.upper))
            if bound is not None
        }
        self._all += bounds.values()
        self.edges = Edges(coordinates) if coordinates.kept_proper else None
        edges = self.edges.texts if self.edges else []
        self.texts = [*(constraint.text for constraint in self._all), *edges]
        self.equality = np.array([constraint.equality for constraint in self._all] + [False] * len(edges), bool)
        self.is_edge = np.arange(len(self.texts)) >= len(self._all)

    @np.errstate(all="ignore")
    def __call__(self, points: Array, which: Array | None = None) -> Restrictions:
        written = self._written(points)
        return written.joined(self.edges(points)) if self.edges else written

    def _written(self, points: Array) -> Restrictions:
        if not self._all:
            return Restrictions.none(points)
        order = 2 if self._coordinates.table.constraints or self._coordinates.centring.followers else 1
        model = model_at(self._coordinates, points, order)
        value, gradient, hessian = stack([model.jet(constraint.function(model)) for constraint in self._all])
        return Restrictions(value, gradient, hessian if hessian.any() else np.empty(0), self.equality[~self.is_edge])


def _formula(expression: Expression, q: ModelAt) -> Any:
    return expression.evaluate(q.__getitem__)


def _bound(row: Row, sign: int, bound: float, q: ModelAt) -> Any:
    return (q.parameter(row) - bound) * sign
