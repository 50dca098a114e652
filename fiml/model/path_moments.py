"""Implied moments of a path model, and their derivatives.

With paths A and residual covariances S (McArdle and McDonald's RAM), B = (I - A)^-1 and the moments are
M = B S B'. The constant is variable 0, with S[0, 0] = 1, so that intercepts are paths and M holds the means.
Differentiating gives dM = B dA M + M dA' B' + B dS B'. These closed forms need no compiling when a model
is edited; `path_autodiff` has JAX's derivatives of the same formula.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fiml.model.coordinates import ImpliedMoments
from fiml.model.structure import Tangents
from fiml.numerics.arrays import Array, diagonal, identity, inverse, transpose
from fiml.numerics.jets import Jet


class Layout(NamedTuple):
    """One group's matrices at the origin, and the cells that the coordinates move."""

    observed: int  # with the constant
    paths: Array
    covariances: Array
    target: Array
    source: Array
    is_path: Array
    basis: Array  # (cells, coordinates)


class PathMoments(ImpliedMoments):
    def __init__(self, layout: Layout, points: Array) -> None:
        self.layout, self.points = layout, points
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
        """The `left` and `right` vectors of `Tangents` for each cell, over all variables: (batch, cells, variables)."""
        layout, columns = self.layout, transpose(self.reach)
        choices = np.concatenate([columns, self._all], axis=1)
        right = choices.take(layout.source + layout.is_path * len(layout.paths), axis=1)
        right[:, layout.target == layout.source] /= 2
        return columns.take(layout.target, axis=1), right

    @cached_property
    def tangents(self) -> Tangents:
        left, right = (np.ascontiguousarray(side[:, :, : self.layout.observed]) for side in self._sides)
        return Tangents(left, right, self._basis)

    @property
    def all_tangents(self) -> Tangents:
        """The first derivatives of the moments of all variables, observed and latent."""
        return Tangents(*self._sides, self._basis)

    @property
    def _basis(self) -> Array:
        return self.layout.basis

    def _entry_gradient(self, i: int, j: int) -> Array:
        left, right = self._sides
        return (left[:, :, i] * right[:, :, j] + left[:, :, j] * right[:, :, i]) @ self.layout.basis

    def curvature(self, weight: Array) -> Array:
        """Return the Hessian of tr(weight moments) with respect to the coordinates.

        The moments are linear in the covariances, so only pairs of cells that include a path contribute.
        """
        layout, size = self.layout, weight.shape[-1]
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
        layout, value = self.layout, self.reach[:, target, source]
        if not order:
            return Jet(value)
        i, j, basis = (array[layout.is_path] for array in (layout.target, layout.source, layout.basis))
        arriving, leaving = self.reach[:, target, i], self.reach[:, j, source]
        gradient = (arriving * leaving) @ basis
        if order == 1:
            return Jet(value, gradient)
        half = basis.T @ (arriving[:, :, None] * self.reach[:, j[:, None], i] * leaving[:, None, :]) @ basis
        return Jet(value, gradient, half + transpose(half))
