"""The normal likelihood, whose units are the missingness patterns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Density, Evaluation, Summands
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.summed import SummedLikelihood
from fiml.model.coordinates import Coordinates
from fiml.model.structure import Structure
from fiml.numerics.arrays import Array, diagonal, outer, positive_definite
from fiml.numerics.batches import batch_size_for


@dataclass(frozen=True)
class NormalLikelihood(SummedLikelihood):
    structure: Structure
    groups: Sequence[Patterns]

    @property
    def density(self) -> Density:
        from fiml.likelihood.normal.density import NORMAL

        return NORMAL

    @property
    def summands(self) -> list[Summands]:
        return [Summands(1.0 * (group.counts > 0), (group.observed, group.cross)) for group in self.groups]

    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        return rows.present, outer(rows.values, rows.values)

    @cached_property
    def seen(self) -> Array:
        return np.stack([diagonal(group.pair_counts) for group in self.groups], axis=1)

    def take(self, which: Array) -> NormalLikelihood:
        return NormalLikelihood(self.structure, [patterns.take(which) for patterns in self.groups])

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> NormalLikelihood:
        groups = [
            Patterns(np.repeat(stack.observed, len(weight), axis=0), stack.weighted_cross(weight))
            for stack, weight in zip(rows, weights, strict=True)
        ]
        return NormalLikelihood(self.structure, groups)

    def without(
        self, rows: Sequence[RowStack], unit_of_rows: Sequence[Array], problem: Array, unit: Array
    ) -> NormalLikelihood:
        groups = zip(self.groups, rows, unit_of_rows, strict=True)
        return NormalLikelihood(self.structure, [_without(*group, problem, unit) for group in groups])

    def evaluate(self, points: Array) -> Evaluation:
        if isinstance(self.structure, Coordinates) and self.structure.autodiff:
            from fiml.likelihood.autodiff import Autodiff

            return Autodiff(self, self.structure, points)
        return ClosedForms(self.structure, points, self.groups)

    def defined_at(self, problems: Array, points: Array) -> Array:
        return np.all([positive_definite(group.moments, 1e-6) for group in self.structure.implied(points)], axis=0)

    @property
    def cells(self) -> int:
        return sum(group.cross[0].size for group in self.groups)


def _without(patterns: Patterns, stack: RowStack, unit_of_row: Array, problem: Array, unit: Array) -> Patterns:
    """The summaries of each problem, less the rows of its unit."""
    cross, candidates = patterns.cross[problem], np.flatnonzero(np.isin(unit_of_row, unit))
    step = batch_size_for(len(unit) + cross[0, 0].size, most=100_000)
    for first in range(0, len(candidates), step):
        rows = candidates[first : first + step]
        refit, place = np.nonzero(unit[:, None] == unit_of_row[rows])
        where = problem[refit], rows[place]
        np.subtract.at(
            cross,
            (refit, stack.pattern[where]),
            outer(stack.values[where] * stack.weights[where][:, None], stack.values[where]),
        )
    return Patterns(patterns.observed[problem], cross * (cross[..., :1, :1] > 1e-9))
