"""The coordinates of a path model with ordinal variables.

Its likelihoods take, for each group, one flat array: the moments of the constant and all variables, latent ones too,
and then the thresholds, item by item.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fiml.kinds.ordinal.delta_moments import DeltaLayout, DeltaMoments, Linear
from fiml.model.coordinates import Units
from fiml.model.path_coordinates import PathCoordinates
from fiml.model.path_moments import PathMoments
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, transpose

LEAST_SHARE = 0.002  # of a response's or a factor's variance. A sharper item needs a finer grid without limit


class OrdinalCoordinates(PathCoordinates):
    def __init__(
        self, table: ParameterTable, theta: Array, observed: Units, autodiff: bool = False, kept_proper: bool = False
    ) -> None:
        super().__init__(table, theta, observed, autodiff)
        self.kept_proper = kept_proper
        self.thresholds: list[Linear] = []
        self._deltas: list[DeltaLayout | None] = []
        for group, layout in enumerate(self.layouts):
            rows = [row for name in table.items(group) for row in table.thresholds[name, group]]
            origin, basis = self._linear(rows)
            centers = self.units.center[group, [table.position[row.lhs] - 1 for row in rows]]
            self.thresholds.append(Linear(origin - centers, basis))
            scales = [table.rows[place] for _, place in table.remainders(group)]
            items = np.array([table.position[row.lhs] for row in scales], int)
            predictors = [table.position[name] for name in table.predictors(group)]
            self._deltas.append(DeltaLayout.of(layout, items, predictors, self._linear(scales)) if scales else None)

    def may_vanish(self, name: str, block: int) -> bool:
        return name in self.table.ordered or super().may_vanish(name, block)

    def edge_of(self, name: str, is_last: bool) -> tuple[float, float]:
        return LEAST_SHARE * (name in self.unseen), super().edge_of(name, is_last)[1]

    @property
    def unseen(self) -> list[str]:
        return [*self.table.latent, *self.table.ordered]

    def _linear(self, rows: Sequence[Row]) -> Linear:
        free = np.array([row.free for row in rows], int)
        origin = np.where(free >= 0, np.append(self.origin, 0)[free], [row.fixed or 0.0 for row in rows])
        return Linear(origin, np.pad(self.transform, ((0, 1), (0, 0)))[free])

    def implied(self, points: Array) -> list[PathMoments]:
        pairs = zip(self.layouts, self._deltas, strict=True)
        return [DeltaMoments(delta, points) if delta else PathMoments(layout, points) for layout, delta in pairs]

    def inputs(self, points: Array) -> list["ResponseInputs"]:
        return [ResponseInputs(*pair, points) for pair in zip(self.implied(points), self.thresholds, strict=True)]

    def traced_inputs(self, point: Any) -> list[Any]:
        import jax.numpy as jnp

        from fiml.model.path_autodiff import reach_and_moments
        from fiml.numerics.elimination import general_inverse

        found = []
        for layout, delta, thresholds in zip(self.layouts, self._deltas, self.thresholds, strict=True):
            if delta:
                reach, given = reach_and_moments(jnp.pad(point, (0, len(delta.items))), *delta.given[1:])
                gaps = delta.scales.at(point) ** -2 - jnp.diag(given)[delta.items]
                remainders = general_inverse(reach[np.ix_(delta.items, delta.items)] ** 2) @ gaps
                moments = reach_and_moments(jnp.append(point, remainders), *delta.whole[1:])[1]
            else:
                moments = reach_and_moments(point, *layout[1:])[1]
            found.append(jnp.append(moments, thresholds.at(point)))
        return found


@dataclass(frozen=True)
class ResponseInputs:
    implied: PathMoments
    thresholds: Linear
    points: Array

    @cached_property
    def array(self) -> Array:
        return np.hstack([self.implied.all_moments.reshape(len(self.points), -1), self.thresholds.at(self.points)])

    @cached_property
    def jacobian(self) -> Array:
        of_moments, basis = self.implied.all_tangents.dense().reshape(*self.points.shape, -1), self.thresholds.basis
        return np.concatenate([of_moments, np.broadcast_to(basis.T, (*self.points.shape, len(basis)))], axis=2)

    def curvature(self, weight: Array) -> Array:
        shape = self.implied.all_moments.shape
        on_moments = weight[:, : shape[1] ** 2].reshape(shape)
        return self.implied.curvature((on_moments + transpose(on_moments)) / 2)
