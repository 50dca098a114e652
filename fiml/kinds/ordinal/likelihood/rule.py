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

from fiml.kinds.ordinal.likelihood.factorization import Factors, factorize
from fiml.kinds.ordinal.likelihood.scheme import NOMINAL_ROWS, Scheme, Schemes, Work
from fiml.numerics.arrays import Array
from fiml.numerics.orthants import orthant_cost

MOST_WORK = 4e10  # in one Hessian, which is then about a minute
MOST_HELD = 30_000_000  # numbers in one array
MOST_POINTS = 1_000
GUARD = 0.6  # the share of its digits that a rule keeps away from the point that it was made for
GROWTH = 1.25
MOST_CORNERED = 7  # items
CELLS_A_DENSITY = 25  # the work for one density of an orthant's line integrals, derivatives included
LINES_PREFERRED = 4  # by this factor in their work, since they need not grow where the responses are sharp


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
        """The grid's points on these axes, as (points, axes)."""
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
class Lines:
    """An alternative to a grid: the orthant probabilities at each box's corners, by line integrals."""

    scheme: Scheme
    nodes: int
    reach = math.inf

    @property
    def points(self) -> tuple[int, ...]:
        """The nodes of each of the nested integrals."""
        return (self.nodes,) * (len(self.scheme.split.items) // 2)

    @cached_property
    def corners(self) -> float:
        """The mean number of corners of a row's box, if all categories are equally common."""
        counts = np.bincount(self.scheme.split.owners)
        return float((2 * counts / (counts + 1)).prod())

    @cached_property
    def work(self) -> Work:
        size = len(self.scheme.split.items)
        value, slopes = orthant_cost(size, self.nodes), size * orthant_cost(size - 1, self.nodes)
        return Work(self.corners * (value + slopes) * CELLS_A_DENSITY, value * size**2, 0)

    def is_affordable(self, rows: int) -> bool:
        return self.work.total(rows) < MOST_WORK


@dataclass(frozen=True)
class Rule:
    """An integration rule accurate to some number of digits. Each pattern's grid is built when first needed."""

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

    def lines(self, scheme: Scheme) -> Lines | None:
        """The alternative to a grid, for a few items of which three or more have residuals that covary."""
        factors = int(scheme.split.is_axis.sum())
        linked = any(sum(axis >= factors for axis in scope) > 1 for scope in scheme.scopes)
        return Lines(scheme, 6 + 2 * int(self.digits)) if linked and len(scheme.scopes) <= MOST_CORNERED else None

    def chosen(self, group: int, known: tuple[int, ...]) -> Grid | Lines:
        """How the likelihood sums this pattern's boxes."""
        grid = self.grid(group, known)
        lines = self.lines(grid.scheme)
        return lines if lines and lines.work.each_row < LINES_PREFERRED * grid.work.each_row else grid

    def guarded(self, grid: Grid, flat: Array, rows: int) -> Grid:
        """The grid, refined in steps as far as is affordable if a refit has moved to where the items are sharper."""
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
