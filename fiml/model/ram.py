"""Implied moments of a path model, and their derivatives.

With paths A and residual covariances S (McArdle and McDonald's RAM), B = (I - A)^-1 and the moments are
M = B S B'. The constant is variable 0, with S[0, 0] = 1, so that intercepts are paths and M holds the means.
Differentiating gives dM = B dA M + M dA' B' + B dS B'. These closed forms need no compiling when a model
is edited; the tests hold them to JAX's derivatives of the same formula.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.model.coordinates import Coordinates, ImpliedMoments, Units
from fiml.model.factor_centring import FactorCentring
from fiml.model.structure import Tangents
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, diagonal, identity, inverse, transpose
from fiml.numerics.jets import Jet

LEAST_SCALE = 0.03  # of a factor, in standard deviations of its marker


@dataclass(frozen=True)
class _Layout:
    """One group's matrices at the origin, and the cells that the coordinates move."""

    observed: int  # with the constant
    paths: Array
    covariances: Array
    target: Array
    source: Array
    is_path: Array
    basis: Array  # (cells, coordinates)


class PathCoordinates(Coordinates):
    """Coordinates in which all variables are standardized and free intercepts are centred.

    Centring matters as much as scaling: with a predictor near 1e9, a raw intercept and its slope are
    collinear to machine precision.
    """

    def __init__(self, table: ParameterTable, theta: Array, observed: Units) -> None:
        self.table, self.origin = table, theta
        values, cells, count = table.values(theta), table.cells, len(theta)
        self.units = _with_latent_units(table, values, observed)
        center = np.pad(self.units.center, ((0, 0), (1, 0)))
        scale = np.pad(self.units.scale, ((0, 0), (1, 0)), constant_values=1)
        source_scale = scale[cells.group, cells.source]
        unit = scale[cells.group, cells.target] * np.where(cells.is_path, 1 / source_scale, source_scale)

        # After centring, an intercept takes in each slope times the centre of its predictor.
        is_intercept = cells.is_path & (cells.source == 0)
        intercept_of = np.zeros(center.shape, int)
        intercept_of[cells.group[is_intercept], cells.target[is_intercept]] = np.flatnonzero(is_intercept)
        slopes = np.flatnonzero(cells.is_path & ~is_intercept)
        receiver, weight = intercept_of[cells.group, cells.target], center[cells.group, cells.source]
        centred = values - is_intercept * center[cells.group, cells.target]
        np.add.at(centred, receiver[slopes], values[slopes] * weight[slopes])
        free = np.flatnonzero(cells.free >= 0)
        slopes = slopes[cells.free[slopes] >= 0]
        moved_by = np.zeros((len(values), count))
        moved_by[free, cells.free[free]] = 1
        np.add.at(moved_by, (receiver[slopes], cells.free[slopes]), weight[slopes])
        self.centring = FactorCentring.of(table, values, center, scale)
        for name, group in self.centring.factors:
            moved_by[intercept_of[group, table.position[name]]] = 0

        first = free[np.unique(cells.free[free], return_index=True)[1]]
        intercepts = is_intercept[first]
        mixing = moved_by[first] * intercepts[:, None] * ~intercepts
        self.transform = (np.eye(count) - mixing) * unit[first]
        self.inverse_transform = (np.eye(count) + mixing) / unit[first, None]
        moved_by -= moved_by[:, intercepts] @ mixing[intercepts]
        moved_by *= unit[first] / unit[:, None]

        self._layouts = []
        for group in range(len(table.groups)):
            paths, covariances = table.matrices(centred / unit, group)
            covariances[0, 0] = 1
            own = np.flatnonzero((cells.group == group) & moved_by.any(axis=1))
            moving = cells.target[own], cells.source[own], cells.is_path[own], moved_by[own]
            self._layouts.append(_Layout(len(table.observed) + 1, paths, covariances, *moving))

    def implied(self, points: Array) -> list["PathMoments"]:
        return [PathMoments(layout, points) for layout in self._layouts]


def raw_moments(table: ParameterTable, values: Array, group: int) -> tuple[Array, Array]:
    """The means and covariances of all variables, in their own units."""
    paths, covariances = table.matrices(values, group)
    reach = inverse(np.eye(len(table.variables)) - paths[1:, 1:])
    return reach @ paths[1:, 0], reach @ covariances[1:, 1:] @ reach.T


def _with_latent_units(table: ParameterTable, values: Array, observed: Units) -> Units:
    center, scale = np.zeros((2, len(table.groups), len(table.variables)))
    if table.latent:
        for group in range(len(table.groups)):
            mean, cov = raw_moments(table, values, group)
            center[group], scale[group] = np.nan_to_num(mean), np.sqrt(np.abs(diagonal(cov)))
    center[:, : len(table.observed)], scale[:, : len(table.observed)] = observed.center, observed.scale
    # A factor whose variance is 0, or nearly, takes its scale from the indicators with fixed loadings.
    cells, least = table.cells, np.full(scale.shape, np.inf)
    marks = cells.is_path & (cells.source > len(table.observed)) & (cells.fixed != 0)
    group, factor, marker = cells.group[marks], cells.source[marks] - 1, cells.target[marks] - 1
    np.minimum.at(least, (group, factor), LEAST_SCALE * scale[group, marker] / np.abs(cells.fixed[marks]))
    scale = np.fmax(scale, np.where(np.isinf(least), 0, least))
    return Units(center, np.where(scale > 0, scale, 1.0))


class PathMoments(ImpliedMoments):
    def __init__(self, layout: _Layout, points: Array) -> None:
        self._layout = layout
        moves, path = points @ layout.basis.T, layout.is_path
        system = (identity(len(layout.paths)) - layout.paths)[None].repeat(len(points), axis=0)
        system[:, layout.target[path], layout.source[path]] -= moves[:, path]
        self.covariances = layout.covariances[None].repeat(len(points), axis=0)
        i, j = layout.target[~path], layout.source[~path]
        self.covariances[:, i, j] = self.covariances[:, j, i] = layout.covariances[i, j] + moves[:, ~path]
        self.reach = inverse(system)
        self._all = self.reach @ self.covariances @ transpose(self.reach)
        self.moments = self._all[:, : layout.observed, : layout.observed]

    @property
    def all_moments(self) -> Array:
        return self._all

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """Each cell's two vectors over all variables: (batch, cells, variables)."""
        layout, columns = self._layout, transpose(self.reach)
        choices = np.concatenate([columns, self._all], axis=1)
        right = choices.take(layout.source + layout.is_path * len(layout.paths), axis=1)
        right[:, layout.target == layout.source] /= 2
        return columns.take(layout.target, axis=1), right

    @cached_property
    def tangents(self) -> Tangents:
        left, right = (np.ascontiguousarray(side[:, :, : self._layout.observed]) for side in self._sides)
        return Tangents(left, right, self._layout.basis)

    def _entry_gradient(self, i: int, j: int) -> Array:
        left, right = self._sides
        return (left[:, :, i] * right[:, :, j] + left[:, :, j] * right[:, :, i]) @ self._layout.basis

    def curvature(self, weight: Array) -> Array:
        """Only paths bend the moments, so every pair of cells that counts holds a path."""
        layout, size = self._layout, weight.shape[-1]
        left, right = self._sides
        paths = np.flatnonzero(layout.is_path)
        sources = layout.source[paths]
        pulled = left[:, paths, :size] @ weight
        onward = transpose(left[:, :, sources]) * (pulled @ transpose(right[:, :, :size]))
        across = transpose(right[:, :, sources]) * (pulled @ transpose(left[:, :, :size]))
        half = layout.basis[paths].T @ (2 * onward + across * (2 - layout.is_path)) @ layout.basis
        return half + transpose(half)

    def explodes(self) -> bool:
        """Whether, at the first point, a feedback loop has a gain of 1 or more."""
        if np.abs(diagonal(self.reach[0]) - 1).max() < 1e-9:
            return False
        return bool(np.abs(np.linalg.eigvals(np.eye(len(self.reach[0])) - inverse(self.reach[0]))).max() >= 1)

    def total_effect(self, target: int, source: int, order: int) -> Jet:
        """Entry (target, source) of B, whose differential is B dA B."""
        layout, value = self._layout, self.reach[:, target, source]
        if not order:
            return Jet(value)
        i, j, basis = (own[layout.is_path] for own in (layout.target, layout.source, layout.basis))
        arriving, leaving = self.reach[:, target, i], self.reach[:, j, source]
        gradient = (arriving * leaving) @ basis
        if order == 1:
            return Jet(value, gradient)
        half = basis.T @ (arriving[:, :, None] * self.reach[:, j[:, None], i] * leaving[:, None, :]) @ basis
        return Jet(value, gradient, half + transpose(half))
