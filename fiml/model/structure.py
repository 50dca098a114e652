"""What a likelihood needs of a model: its inputs, as a twice differentiable function of the coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fiml.numerics.arrays import Array, lower_triangle, transpose


@dataclass(frozen=True)
class Tangents:
    """First derivatives of one group's moments, through the cells of the model's matrices.

    Cell k moves the moments by `left[k] right[k]' + right[k] left[k]'`, and the coordinates move the
    cells by `basis`. A path or a covariance has this form, and so has a single entry of the moments.
    """

    left: Array  # (batch, cells, d)
    right: Array  # (batch, cells, d)
    basis: Array  # (cells, coordinates), or with a batch axis

    @classmethod
    def of_entries(cls, batch: int, size: int, basis: Array) -> "Tangents":
        """Build tangents whose cells are the entries in the moments' lower triangle, except the constant's own."""
        rows, columns = (index[1:] for index in lower_triangle(size))
        left = np.eye(size)[rows]
        right = np.eye(size)[columns] * np.where(rows == columns, 0.5, 1)[:, None]
        shape = (batch, *left.shape)
        return cls(np.broadcast_to(left, shape), np.broadcast_to(right, shape), basis)

    def dense(self) -> Array:
        """The Jacobian (batch, coordinates, d, d)."""
        half = transpose(transpose(self.basis)[..., None] * self.left[:, None]) @ self.right[:, None]
        return half + transpose(half)

    def pull_back(self, gradient: Array) -> Array:
        """Convert a gradient with respect to the moments (batch, d, d) to one with respect to the coordinates."""
        cells = 2 * ((self.left @ gradient) * self.right).sum(axis=-1)
        return (cells[:, None, :] @ self.basis)[:, 0]


class Inputs(Protocol):
    """What a density takes from the model for one group, as one array, at a batch of points."""

    @property
    def array(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """The derivatives of `array` with respect to the coordinates: (batch, coordinates, ...)."""

    def curvature(self, weight: Array) -> Array:
        """The Hessian, in the coordinates, of the sum of weight times array."""


class Implied(Protocol):
    """One group's moments (batch, d, d) at a batch of points."""

    @property
    def moments(self) -> Array: ...

    @property
    def tangents(self) -> Tangents: ...

    def curvature(self, weight: Array) -> Array:
        """The Hessian, in the coordinates, of tr(weight moments) for a symmetric weight."""


class Structure(Protocol):
    def implied(self, points: Array) -> Sequence[Implied]:
        """Each group's moments at points (batch, coordinates)."""
