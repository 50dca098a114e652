"""The edge of the admissible estimates, for a likelihood that has no values beyond it, or no maximum.

The residual covariance matrix is positive definite if each residual's variance, given those before it, is positive.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fiml.estimands.model_at import ModelAt, model_at
from fiml.likelihood.step import Restrictions
from fiml.model.coordinates import Coordinates
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet, stack

NEAR = 0.05


@dataclass(frozen=True)
class _Linked:
    """Variables whose residuals covary, directly or through others."""

    group: int
    names: list[str]
    rows: dict[tuple[str, str], Row]  # in both orders

    def left(self, q: ModelAt, i: int, j: int, given: int) -> Jet:
        """The partial covariance of residuals `i` and `j`, given the first `given` residuals."""

        def compute() -> Jet:
            if not given:
                row = self.rows.get((self.names[i], self.names[j]))
                return q.parameter(row) if row else q.jet(0.0)
            k = given - 1
            return self.left(q, i, j, k) - self.left(q, i, k, k) * self.left(q, j, k, k) / self.left(q, k, k, k)

        return q.once(("left", self.group, self.names[i], self.names[j], given), compute)

    def margin(self, q: ModelAt, place: int, coordinates: Coordinates) -> Jet:
        table, name = q.table, self.names[place]
        left, (share, least) = (
            self.left(q, place, place, place),
            coordinates.edge_of(name, place == len(self.names) - 1),
        )
        if share:
            left = left - q.var(name, table.blocks[self.group]) * share
        return left / q.scale(self.group, table.position[name]) ** 2 - least

    def text(self, place: int, table: ParameterTable) -> str:
        name, block = self.names[place], table.blocks[self.group].where
        return f"{name} ~~ {name} > 0{', given ' + ', '.join(self.names[:place]) if place else ''}{block}"


class Edges:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, table = coordinates, coordinates.table
        self._all = [
            (block, place)
            for group in range(len(table.blocks))
            for block in _linked(coordinates, group)
            for place, name in enumerate(block.names)
            if coordinates.may_vanish(name, group)
            if (name, group) in table.thresholds or place or table.variances[name, group].fixed is None
        ]
        self.texts = [block.text(place, table) for block, place in self._all]

    def margins(self, points: Array) -> tuple[Array, Array]:
        """How far the points lie inside each edge, and the gradients of those margins."""
        model = model_at(self._coordinates, points, 1)
        return stack([block.margin(model, place, self._coordinates) for block, place in self._all])[:2]

    def __call__(self, points: Array) -> Restrictions:
        """The edges as inequality constraints.

        Only an edge that is near gets its Hessian, which is costly and otherwise has no effect.
        """
        (value, gradient), hessian = self.margins(points), np.empty(0)
        if len(near := np.flatnonzero((value < NEAR).any(axis=0))):
            model, hessian = model_at(self._coordinates, points, 2), np.zeros((*gradient.shape, points.shape[1]))
            hessian[:, near] = stack(
                [block.margin(model, place, self._coordinates) for block, place in map(self._all.__getitem__, near)]
            )[2]
        return Restrictions(value, gradient, hessian, np.zeros(len(self._all), bool))


def _linked(coordinates: Coordinates, group: int) -> Iterator[_Linked]:
    """Yield a group's sets of variables whose residuals covary, with predictors first in each set.

    Auxiliary variables are left out, as they are from the check of admissibility.
    """
    table = coordinates.table
    variances = (table.variances.get((name, group)) for name in table.present(table.variables, group))
    present = [row.lhs for row in variances if row and row.fixed != 0]
    names = sorted(set(present) - set(table.auxiliary), key=table.position.__getitem__)
    names.sort(key=lambda name: coordinates.may_vanish(name, group))
    rows = {
        pair: row
        for row in table.rows
        if row.op == "~~" and row.group == group and row.fixed != 0
        for pair in ((row.lhs, row.rhs), (row.rhs, row.lhs))
    }
    while names:
        members = names[:1]
        for member in members:  # the list grows, until it holds the whole block
            members += [name for name in names if (member, name) in rows and name not in members]
        yield _Linked(group, [name for name in names if name in members], rows)
        names = [name for name in names if name not in members]
