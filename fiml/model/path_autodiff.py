"""A path model's moments in JAX, and their derivatives by autodiff."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fiml.model.path_moments import PathMoments
from fiml.numerics.arrays import Array
from fiml.numerics.elimination import general_inverse
from fiml.numerics.jets import Jet
from fiml.numerics.runtime import Kernel

REACH, MOMENTS = 0, 1


def reach_and_moments(
    point: Any, paths: Any, covariances: Any, target: Any, source: Any, is_path: Any, basis: Any
) -> Any:
    """B = (I - A)^-1 and B S B', stacked, from the arrays of a `Layout`."""
    moves, empty = basis @ point, jnp.zeros(paths.shape)
    reach = general_inverse(jnp.eye(len(paths)) - paths - empty.at[target, source].add(jnp.where(is_path, moves, 0.0)))
    half = empty.at[target, source].add(jnp.where(is_path, 0.0, jnp.where(target == source, moves / 2, moves)))
    return jnp.stack([reach, reach @ (covariances + half + half.T) @ reach.T])


def _jacobian(point: Any, *layout: Any) -> tuple[Any]:
    return (jnp.moveaxis(jax.jacfwd(reach_and_moments)(point, *layout), -1, 0),)


def _hessian(point: Any, weight: Any, *layout: Any) -> tuple[Any]:
    return (jax.hessian(lambda moved: (weight * reach_and_moments(moved, *layout)).sum())(point),)


JACOBIAN, HESSIAN = Kernel(_jacobian, "path jacobian"), Kernel(_hessian, "path hessian")


class AutodiffPathMoments(PathMoments):
    def _each(self, kernel: Kernel, *batched: Array) -> Array:
        calls = ((*arrays, *self.layout[1:]) for arrays in zip(self.points, *batched, strict=True))
        return np.stack([result for (result,) in kernel.map(calls)])

    @cached_property
    def _jacobians(self) -> Array:
        """The derivatives of B and of the moments: (batch, coordinates, 2, variables, variables)."""
        return self._each(JACOBIAN)

    def _hessian(self, part: int, weight: Array) -> Array:
        both, size = np.zeros((len(self.points), 2, *self.layout.paths.shape)), weight.shape[-1]
        both[:, part, :size, :size] = weight
        return self._each(HESSIAN, both)

    @property
    def jacobian(self) -> Array:
        return self._jacobians[:, :, MOMENTS, : self.layout.observed, : self.layout.observed]

    def _entry_gradient(self, i: int, j: int) -> Array:
        return self._jacobians[:, :, MOMENTS, i, j]

    def curvature(self, weight: Array) -> Array:
        return self._hessian(MOMENTS, weight)

    def total_effect(self, target: int, source: int, order: int) -> Jet:
        value, weight = self.reach[:, target, source], np.zeros(self.layout.paths.shape)
        if not order:
            return Jet(value)
        weight[target, source] = 1
        return Jet(
            value, self._jacobians[:, :, REACH, target, source], self._hessian(REACH, weight) if order > 1 else None
        )
