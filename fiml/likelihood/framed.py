"""Maximizing along other axes than the coordinates' own.

The solver takes curvature that is tiny beside the diagonal as none. Where a predictor lies far from 0, a ridge looks
like that long before it has levelled off. Along axes that are uncorrelated at a moderate point, it does not.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from fiml.likelihood.interface import Evaluation, Likelihood
from fiml.likelihood.solver import Constraints, Maximum, maximize
from fiml.likelihood.step import Restrictions
from fiml.numerics.arrays import Array, times, transpose


def maximize_along(
    axes: Array, likelihood: Likelihood, origin: Array, start: Array, constraints: Constraints, **options: Any
) -> Maximum:
    """As `maximize`, with each problem's steps taken along the columns of its `axes`, from its `origin`."""

    def turned(steps: Array, which: Array) -> Restrictions:
        limits = constraints(origin[which] + times(axes[which], steps), which)
        bends = transpose(axes[which, None]) @ limits.hessian @ axes[which, None] if limits.hessian.size else None
        return replace(
            limits, gradient=limits.gradient @ axes[which], hessian=limits.hessian if bends is None else bends
        )

    back, framed = np.linalg.inv(axes), cast(Likelihood, _Framed(likelihood, axes, origin))
    found = maximize(framed, times(back, start - origin), turned, **options)
    return replace(
        found,
        point=origin + times(axes, found.point),
        remainder=times(axes, found.remainder),
        information=transpose(back) @ found.information @ back,
        normals=found.normals @ back,
    )


class _Turned(NamedTuple):
    here: Evaluation
    axes: Array

    @property
    def loglik(self) -> Array:
        return self.here.loglik

    @property
    def gradient(self) -> Array:
        return times(transpose(self.axes), self.here.gradient)

    @property
    def information(self) -> Array:
        return transpose(self.axes) @ self.here.information @ self.axes


@dataclass(frozen=True)
class _Framed:
    """As much of a likelihood as the solver uses."""

    likelihood: Likelihood
    axes: Array
    origin: Array

    @property
    def roughness(self) -> float:
        return self.likelihood.roughness

    def at(self, steps: Array) -> _Turned:
        return _Turned(self.likelihood.at(self.origin + times(self.axes, steps)), self.axes)

    def take(self, which: Array) -> "_Framed":
        return _Framed(self.likelihood.take(which), self.axes[which], self.origin[which])
