"""Implied moments under the delta parameterization, where ordinal variables' residual variances are remainders.

Each remainder makes its response's variance, given the predictors, equal to its scale factor to the power -2. Those
variances are linear in the remainders, which are solved for as further coordinates; the implicit function theorem then
gives the derivatives.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fiml.model.path_moments import Layout, PathMoments
from fiml.numerics.arrays import Array, diagonal, inverse, times, transpose
from fiml.numerics.jets import Jet


class Linear(NamedTuple):
    """Some of the table's rows, as `origin + basis @ point`."""

    origin: Array
    basis: Array

    def at(self, points: Array) -> Array:
        return self.origin + points @ self.basis.T


class DeltaLayout(NamedTuple):
    whole: Layout  # its last cells, and its last coordinates, are the remainders
    given: Layout  # the same, with no variance in the constant or the predictors
    items: Array  # the responses' positions
    scales: Linear

    @classmethod
    def of(cls, layout: Layout, items: Array, predictors: list[int], scales: Linear) -> "DeltaLayout":
        count, (cells, size) = len(items), layout.basis.shape
        basis = np.block([[layout.basis, np.zeros((cells, count))], [np.zeros((count, size)), np.eye(count)]])
        target, source = np.append(layout.target, items), np.append(layout.source, items)
        is_path = np.append(layout.is_path, np.zeros(count, bool))
        whole = Layout(layout.observed, layout.paths, layout.covariances, target, source, is_path, basis)
        varies = ~np.isin(np.arange(len(layout.paths)), [0, *predictors])
        kept = is_path | (varies[target] & varies[source])
        covariances = layout.covariances * np.outer(varies, varies)
        given = whole._replace(covariances=covariances, basis=basis * kept[:, None])
        return cls(whole, given, items, scales)


class DeltaMoments(PathMoments):
    def __init__(self, delta: DeltaLayout, points: Array) -> None:
        self._delta, self._size, items = delta, points.shape[1], delta.items
        unmoved = PathMoments(delta.given, np.pad(points, ((0, 0), (0, len(items)))))
        self._scales = delta.scales.at(points)
        self._solver = inverse(unmoved.reach[:, items[:, None], items] ** 2)
        gaps = np.where(self._scales > 0, self._scales, np.nan) ** -2 - diagonal(unmoved.all_moments)[:, items]
        super().__init__(delta.whole, np.hstack([points, times(self._solver, gaps)]))

    @cached_property
    def _given(self) -> PathMoments:
        return PathMoments(self._delta.given, self.points)

    @cached_property
    def _lift(self) -> Array:
        """How the coordinates move themselves and the remainders: (batch, coordinates + items, coordinates)."""
        tangents, items, size = self._given.all_tangents, self._delta.items, self._size
        explained = 2 * transpose(tangents.left[..., items] * tangents.right[..., items]) @ tangents.basis[:, :size]
        wanted = -2 * self._scales[..., None] ** -3 * self._delta.scales.basis
        unit = np.broadcast_to(np.eye(size), (len(self.points), size, size))
        return np.concatenate([unit, self._solver @ (wanted - explained)], axis=1)

    @cached_property
    def _basis(self) -> Array:
        return self.layout.basis @ self._lift

    def _entry_gradient(self, i: int, j: int) -> Array:
        return times(transpose(self._lift), super()._entry_gradient(i, j))

    def _remainders_curvature(self, weight: Array) -> Array:
        """The Hessian of the remainders' weighted sum."""
        multipliers, items, scales = times(transpose(self._solver), weight), self._delta.items, self._delta.scales
        on_variances = np.zeros(self.all_moments.shape)
        on_variances[:, items, items] = multipliers
        wanted = (scales.basis.T * (6 * multipliers / self._scales**4)[:, None]) @ scales.basis
        return wanted - transpose(self._lift) @ self._given.curvature(on_variances) @ self._lift

    def curvature(self, weight: Array) -> Array:
        reach = self.reach[:, : weight.shape[-1], self._delta.items]
        direct = transpose(self._lift) @ super().curvature(weight) @ self._lift
        return direct + self._remainders_curvature((reach * (weight @ reach)).sum(axis=1))

    def remainder(self, position: int, order: int) -> Jet:
        chosen = self._delta.items == position
        return Jet(
            self.covariances[:, position, position],
            self._lift[:, self._size + chosen.argmax()] if order else None,
            self._remainders_curvature(np.broadcast_to(1.0 * chosen, self._scales.shape)) if order > 1 else None,
        )

    def total_effect(self, target: int, source: int, order: int) -> Jet:
        """The total effect. It depends on no variance, so its derivatives in the remainders are dropped."""
        jet, size = super().total_effect(target, source, order), self._size
        return Jet(
            jet.value,
            None if jet.gradient is None else jet.gradient[:, :size],
            None if jet.hessian is None else jet.hessian[:, :size, :size],
        )
