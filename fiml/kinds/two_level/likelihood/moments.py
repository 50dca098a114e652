"""The residuals' covariances V, and the effects' mean m and covariances G, taken from a model's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.kinds.two_level.cluster_layout import Shape
from fiml.numerics.arrays import Array, inverse, outer, times, transpose

ROUNDING = 1e-13


@dataclass(frozen=True)
class Moments:
    """V, m and G. Arrays lead with the batch axis or, in a Jacobian, with the batch and the coordinates."""

    within: Array
    mean: Array
    between: Array

    @classmethod
    def of(cls, shape: Shape, inputs: Array) -> Moments:
        """Extract V, m and G from the second moments of (1, residuals, effects)."""
        first = 1 + shape.width
        mean = inputs[:, 0, first:]
        return cls(inputs[:, 1:first, 1:first], mean, inputs[:, first:, first:] - outer(mean, mean))

    def jacobian(self, of_inputs: Array) -> Moments:
        first = 1 + self.within.shape[-1]
        mean = of_inputs[:, :, 0, first:]
        half = outer(mean, self.mean[:, None])
        return Moments(
            of_inputs[:, :, 1:first, 1:first], mean, of_inputs[:, :, first:, first:] - half - transpose(half)
        )

    def in_inputs(self, gradient: Moments) -> Array:
        """Convert a gradient in these moments to a symmetric gradient in the inputs."""
        first = 1 + self.within.shape[-1]
        found = np.zeros((len(gradient.mean), *[first + self.mean.shape[1]] * 2))
        found[:, 1:first, 1:first], found[:, first:, first:] = gradient.within, gradient.between
        found[:, 0, first:] = found[:, first:, 0] = gradient.mean / 2 - times(gradient.between, self.mean)
        return found

    @cached_property
    def moving_within(self) -> Array:
        """The coordinates on which V depends, when these moments are a Jacobian."""
        return np.flatnonzero(~(np.abs(self.within) < ROUNDING).all(axis=(0, 2, 3)))

    @cached_property
    def moving_between(self) -> Array:
        return np.flatnonzero(~(np.abs(self.between) < ROUNDING).all(axis=(0, 2, 3)))


def given_predictors(shape: Shape, at: Moments, jacobian: Moments) -> tuple[Moments, Moments]:
    """The same model, with the regression on the slopes' predictors x moved from V into the effects' mean.

    x is then independent of the rest, so that an expectation can hold the design as it is, and still average over x.
    """
    if not (x := list(shape.predictors)):
        return at, jacobian
    others, width = [place for place in range(shape.width) if place not in x], shape.width
    precision = inverse(at.within[:, x][:, :, x])
    slopes = at.within[:, others][:, :, x] @ precision
    removal, moved = np.tile(np.eye(width), (len(slopes), 1, 1)), np.zeros(jacobian.within.shape)
    removal[:, np.array(others)[:, None], x] = -slopes
    moved_slopes = (removal[:, None] @ jacobian.within)[:, :, others][..., x] @ precision[:, None]
    moved[:, :, np.array(others)[:, None], x] = -moved_slopes
    half = moved @ (at.within @ transpose(removal))[:, None]
    within = removal[:, None] @ jacobian.within @ transpose(removal)[:, None] + half + transpose(half)

    mean, moved_mean, of_slopes = at.mean.copy(), jacobian.mean.copy(), slice(width, len(shape.kept))
    mean[:, :width] = times(removal, at.mean[:, :width])
    moved_mean[..., :width] = times(removal[:, None], jacobian.mean[..., :width]) + times(
        moved, at.mean[:, None, :width]
    )
    mean[:, of_slopes] += transpose(slopes).reshape(len(mean), -1)
    moved_mean[..., of_slopes] += transpose(moved_slopes).reshape(*moved_mean.shape[:2], -1)
    return Moments(removal @ at.within @ transpose(removal), mean, at.between), Moments(
        within, moved_mean, jacobian.between
    )
