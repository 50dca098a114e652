"""Inverting an information matrix in the directions that the constraints leave free and the data determine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.numerics.arrays import Array, diagonal, dot, inverse, orthonormal_rows, outer, positive_definite, transpose

WELL_CURVED = 1e-6  # eigenvalues are those of the information with a unit diagonal
NO_INFORMATION = 1e-10
UNSEEN = 1e-7  # the observed information's share of the expected
DETERMINED = 1e-4
NEGLIGIBLE = 1e-6  # the sine of an angle


@dataclass(frozen=True)
class Freedom:
    """The directions that constraints hold fixed, and those that the data do not determine.

    Directions are orthonormal rows, in coordinates times `scale`, and spare rows are zero.
    """

    scale: Array  # (batch, coordinates)
    held: Array  # (batch, constraints, coordinates): by constraints that bind
    flat: Array  # (batch, directions, coordinates): along which the likelihood is level

    @classmethod
    def of(cls, information: Array, normals: Array, expected: Callable[[Array], Array]) -> Freedom:
        """Find the directions that the constraints' `normals` hold, and those in which the likelihood is flat.

        `expected` gives some problems' expected information, which is exactly singular if they are unidentified.
        """
        scale = _scale_of(information)
        held = orthonormal_rows(normals / scale[:, None, :])[0] if normals.shape[1] else normals
        regular = cls(scale, held, held[:, :0])
        doubtful = np.flatnonzero(~positive_definite(regular.restrict(information), WELL_CURVED))
        if not len(doubtful):
            return regular
        part = cls(scale[doubtful], held[doubtful], held[doubtful, :0])
        values, vectors = np.linalg.eigh(np.nan_to_num(part.restrict(expected(doubtful))))
        none = values < NO_INFORMATION
        directions = transpose(vectors) * none[..., None]
        # The expected information treats rows as fresh draws, so it misses a visit that one trial arm never had.
        whitening = vectors * np.where(none, 0, np.maximum(values, NO_INFORMATION) ** -0.5)[:, None]
        observed = transpose(whitening) @ np.nan_to_num(part.restrict(information[doubtful])) @ whitening
        shares, axes = np.linalg.eigh(observed + none[..., None] * np.eye(scale.shape[1]))
        if (unseen := np.abs(shares) < UNSEEN).any():
            both = np.concatenate([directions, transpose(whitening @ axes) * unseen[..., None]], axis=1)
            directions = orthonormal_rows(both)[0][:, ::-1]
        most = directions.any(axis=2).sum(axis=1).max()
        flat = np.zeros((len(scale), most, scale.shape[1]))
        flat[doubtful] = directions[:, :most]
        return cls(scale, held, flat)

    @classmethod
    def beside(cls, level: Array, information: Array, normals: Array, expected: Callable[[Array], Array]) -> Freedom:
        """As `of`, where some directions (batch, count, coordinates) are known to be flat. They come first."""
        scale = _scale_of(information)[:, None]
        rest = cls.of(information, np.concatenate([normals, level * scale**2], axis=1), expected)
        held = orthonormal_rows(normals / scale)[0] if normals.shape[1] else normals
        return cls(rest.scale, held, np.concatenate([orthonormal_rows(level * scale)[0], rest.flat], axis=1))

    def given(self, information: Array) -> Freedom:
        """The `Freedom` of fuller data that have this information, which may determine some of the flat directions."""
        if not self.flat.shape[1]:
            return self
        curvature = self.flat @ np.nan_to_num(information / outer(self.scale, self.scale)) @ transpose(self.flat)
        values, vectors = np.linalg.eigh(curvature)
        return Freedom(self.scale, self.held, transpose(vectors * (values < DETERMINED)[:, None]) @ self.flat)

    @cached_property
    def _along(self) -> Array | None:
        """The projection on the free directions, unless all are free."""
        removed = np.concatenate([self.held, self.flat], axis=1)
        return np.eye(removed.shape[2]) - transpose(removed) @ removed if removed.shape[1] else None

    def restrict(self, information: Array) -> Array:
        """The scaled information in the free directions, and the identity in the others."""
        scaled, along = information / outer(self.scale, self.scale), self._along
        return scaled if along is None else along @ scaled @ along + np.eye(along.shape[1]) - along

    def invert(self, information: Array) -> Array:
        """The covariance matrix; NaN where the information is not positive definite."""
        restricted, along = self.restrict(information), self._along
        inverted = inverse(restricted) if along is None else along @ inverse(restricted) @ along
        inverted[~positive_definite(restricted)] = np.nan
        return inverted / outer(self.scale, self.scale)

    def inverse_root(self, information: Array) -> Array:
        """Columns that span the free directions, each with unit information. Those without any are zero."""
        scaled, along = np.nan_to_num(information / outer(self.scale, self.scale)), self._along
        values, vectors = np.linalg.eigh(scaled if along is None else along @ scaled @ along)
        stretch = np.where(values > NO_INFORMATION, np.maximum(values, NO_INFORMATION) ** -0.5, 0)
        return vectors * stretch[:, None, :] / self.scale[..., None]

    def _share(self, gradients: Array, directions: Array) -> Array:
        scaled = gradients / self.scale[:, None, :]
        within = scaled @ transpose(directions)
        return dot(within, within) / np.maximum(dot(scaled, scaled), 1e-300)

    def undetermined(self, gradients: Array) -> Array:
        """Flag the estimands that are not identified: they change along a direction in which the likelihood is flat.

        `gradients` is (batch, estimands, coordinates).
        """
        if not self.flat.shape[1]:
            return np.zeros(gradients.shape[:2], bool)
        return self._share(gradients, self.flat) > NEGLIGIBLE**2

    def pinned(self, gradients: Array) -> Array:
        """Which estimands the constraints alone determine."""
        if not self.held.shape[1]:
            return np.zeros(gradients.shape[:2], bool)
        return self._share(gradients, self.held) > 1 - NEGLIGIBLE**2

    @property
    def dimension(self) -> Array:
        """How many parameters are left free by the constraints and determined by the data."""
        removed = (self.held**2).sum(axis=(1, 2)) + (self.flat**2).sum(axis=(1, 2))
        return self.scale.shape[1] - np.rint(removed).astype(int)


def _scale_of(information: Array) -> Array:
    return np.sqrt(np.maximum(np.abs(diagonal(information)), 1e-4))
