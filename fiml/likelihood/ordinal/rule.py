"""The integration rule: evenly spaced points on each axis, as close as the items' sharpness demands.

If the integrand's curvature along an axis is at most P, the error of such a rule with the step h is about
2 exp(-2 pi^2 / (h^2 P)). A rule is made for a number of correct digits in each row's likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist

import numpy as np

from fiml.likelihood.ordinal.factorization import Factors, factorize
from fiml.likelihood.ordinal.scheme import NOMINAL_ROWS, Scheme, Schemes, Work
from fiml.numerics.arrays import Array

MOST_WORK = 4e10  # in one Hessian, which is then about a minute
MOST_HELD = 30_000_000  # numbers in one array
MOST_POINTS = 1_000
GUARD = 0.6  # the share of its digits that a rule keeps away from the point that it was made for
GROWTH = 1.25


@dataclass(frozen=True)
class Grid:
    scheme: Scheme
    points: tuple[int, ...]
    reach: float

    @cached_property
    def nodes(self) -> list[Array]:
        return [(np.arange(count) - (count - 1) / 2) * self.step(axis) for axis, count in enumerate(self.points)]

    def step(self, axis: int) -> float:
        return 2 * self.reach / self.points[axis]

    def mesh(self, scope: Sequence[int]) -> Array:
        """(points, axes)"""
        axes = np.meshgrid(*(self.nodes[axis] for axis in scope), indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, len(scope)) if scope else np.zeros((1, 0))

    def shape(self, scope: Sequence[int]) -> list[int]:
        return [self.points[axis] for axis in scope]

    @cached_property
    def work(self) -> Work:
        return self.scheme.work(self.points)

    def is_affordable(self, rows: int) -> bool:
        return self.work.total(rows) < MOST_WORK and max(self.work.shared, self.work.widest) < MOST_HELD


@dataclass(frozen=True)
class Rule:
    """Each pattern's grid is made when it is first met."""

    schemes: Sequence[Schemes] | Mapping[int, Schemes]  # each group's
    inputs: Sequence[Array] | Mapping[int, Array]  # at the point that it was made for
    digits: float
    _grids: dict[tuple[int, tuple[int, ...]], Grid] = field(default_factory=dict, init=False, compare=False)

    def grid(self, group: int, known: tuple[int, ...]) -> Grid:
        if (group, known) not in self._grids:
            # What lies beyond the ends is lost in every row alike, whereas the steps' errors mostly cancel.
            reach, options = -NormalDist().inv_cdf(10 ** -(4 + 0.8 * self.digits)), []
            for scheme in self.schemes[group](known):
                needed = _points_needed(scheme, factorize(self.inputs[group], *scheme.split), reach, self.digits)
                # Fine grids come in few sizes, so that patterns share them.
                options.append(Grid(scheme, tuple(int(n + -n % 4 * (n > 24)) for n in np.ceil(needed)), reach))
            self._grids[group, known] = min(options, key=lambda grid: grid.work.total(NOMINAL_ROWS))
        return self._grids[group, known]

    def guarded(self, grid: Grid, flat: Array, rows: int) -> Grid:
        """A refit may stray to where items are sharper. Its grid then grows, in steps, as far as can be afforded."""
        lacking = _points_needed(grid.scheme, flat, grid.reach, GUARD * self.digits) / grid.points
        steps = np.ceil(np.log(np.maximum(lacking, 1)) / np.log(GROWTH))
        while steps.any():
            finer = Grid(grid.scheme, tuple(np.ceil(GROWTH**steps * grid.points).astype(int).tolist()), grid.reach)
            if finer.is_affordable(rows):
                return finer
            steps = np.maximum(steps - 1, 0)
        return grid


def _points_needed(scheme: Scheme, flat: Array, reach: float, digits: float) -> Array:
    factors = Factors.of(flat, scheme.split)
    of_prior = np.append((factors.prior**2).sum(axis=0), np.ones(len(scheme.split.spread)))
    curvature = np.nan_to_num((of_prior + (factors.loadings**2).sum(axis=0))[scheme.columns], nan=1)
    return np.minimum(reach / math.pi * np.sqrt(2 * curvature * math.log(2 * 10**digits)), MOST_POINTS)
