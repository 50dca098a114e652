"""The least-squares criterion, behind the likelihoods' interface."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.kinds.wlsmv.criterion.statistics import IMPLIED, Layout, Statistics
from fiml.likelihood.chain import Links
from fiml.likelihood.interface import Evaluation, Likelihood
from fiml.likelihood.resampling import with_every_category
from fiml.model.coordinates import Coordinates
from fiml.model.structure import Inputs
from fiml.numerics.arrays import Array, times, transpose


def _refuse() -> NoReturn:
    raise FimlError('estimator="wlsmv" has no likelihood, which this needs. Use estimator="ml".')


@dataclass(frozen=True)
class LeastSquares(Likelihood):
    coordinates: Coordinates
    layouts: Sequence[Layout]
    rows: Sequence[RowStack]  # each group's, for one data set or for one to each problem
    statistics: Sequence[Sequence[Statistics]]  # by group and problem

    @classmethod
    def of(
        cls, coordinates: Coordinates, layouts: Sequence[Layout], rows: Sequence[RowStack], counts: Sequence[Array] = ()
    ) -> LeastSquares:
        """Compute the statistics from the rows. `counts` has each group's row frequencies, as (batch, rows)."""
        counts = counts or [np.ones(stack.weights.shape) for stack in rows]
        statistics = [
            [layout.observed(stack.take(np.array([k % len(stack.values)])), row) for k, row in enumerate(of_group)]
            for layout, stack, of_group in zip(layouts, rows, counts, strict=True)
        ]
        return cls(coordinates, layouts, rows, statistics)

    @cached_property
    def targets(self) -> list[Array]:
        return [np.array([one.values for one in group]) for group in self.statistics]

    @cached_property
    def shrinkage(self) -> Array:
        """lavaan's factor (n - 1) / n, as (batch, groups)."""
        return 1 - 1 / self.seen[..., 0]

    @cached_property
    def weights(self) -> list[Array]:
        """Each group's weights, as (batch, statistics). A statistic that the rows say nothing of has weight 0."""
        variances = (np.array([one.variances for one in group]) for group in self.statistics)
        return [
            share[:, None] / np.where(one == 0, np.inf, one)
            for one, share in zip(variances, self.shrinkage.T, strict=True)
        ]

    @property
    def cells(self) -> int:
        return sum(group[0].influence.size for group in self.statistics)

    @cached_property
    def seen(self) -> Array:
        return np.stack([(stack.weights[:, None] @ stack.present)[:, 0] for stack in self.rows], axis=1)

    def take(self, which: Array) -> LeastSquares:
        rows = [stack if len(stack.values) == 1 else stack.take(which) for stack in self.rows]
        statistics = [group if len(group) == 1 else [group[k] for k in which] for group in self.statistics]
        return replace(self, rows=rows, statistics=statistics)

    def on_rows(self, rows: Sequence[RowStack]) -> LeastSquares:
        return self.of(self.coordinates, self.layouts, rows)

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> LeastSquares:
        """The criterion with its own rows counted by these weights. The argument `rows` is not used."""
        counts = with_every_category(self.coordinates.table, self.rows, weights)
        return LeastSquares.of(self.coordinates, self.layouts, self.rows, counts)

    def evaluate(self, points: Array) -> Residuals:
        return Residuals(self, points)


@dataclass(frozen=True)
class Residuals(Evaluation):
    criterion: LeastSquares
    points: Array

    @cached_property
    def _inputs(self) -> Sequence[Inputs]:
        return self.criterion.coordinates.inputs(self.points)

    @cached_property
    def residuals(self) -> list[Array]:
        """The sample statistics less the implied ones, as (batch, statistics) for each group."""
        groups = zip(self.criterion.layouts, self.criterion.targets, self._inputs, strict=True)
        return [target - np.array([layout.implied(one) for one in inputs.array]) for layout, target, inputs in groups]

    @cached_property
    def _weighted(self) -> list[Array]:
        return [residuals * weights for residuals, weights in zip(self.residuals, self.criterion.weights, strict=True)]

    @cached_property
    def links(self) -> list[Links]:
        """Each group's derivatives of the implied statistics, with a batch axis."""
        found = []
        for layout, inputs, weighted in zip(self.criterion.layouts, self._inputs, self._weighted, strict=True):
            each = (
                IMPLIED(*one, *layout.structure) for one in zip(inputs.array, inputs.jacobian, weighted, strict=True)
            )
            found.append(Links(*map(np.array, zip(*each, strict=True))))
        return found

    @cached_property
    def loglik(self) -> Array:
        return (
            np.sum(
                [(one * other).sum(axis=1) for one, other in zip(self.residuals, self._weighted, strict=True)], axis=0
            )
            / -2
        )

    @cached_property
    def gradient(self) -> Array:
        return np.sum(
            [times(links.jacobian, one) for links, one in zip(self.links, self._weighted, strict=True)], axis=0
        )

    @cached_property
    def information(self) -> Array:
        pairs = zip(self.links, self._inputs, strict=True)
        bend = np.sum([links.bend + inputs.curvature(links.slope) for links, inputs in pairs], axis=0)
        return self.expected_information() - (bend + transpose(bend)) / 2

    def expected_information(self) -> Array:
        pairs = zip(self.links, self.criterion.weights, strict=True)
        return np.sum(
            [links.jacobian * weights[:, None] @ transpose(links.jacobian) for links, weights in pairs], axis=0
        )

    def missing_share(self, moves: Array) -> Array:
        """Roughly the share of some estimands' variances that complete data would save.

        `moves` are their gradients times the inverse information. Each statistic counts by its part of the variance.
        """
        whole, kept, criterion = np.zeros(()), np.zeros(()), self.criterion
        for layout, rows, links, weights in zip(
            criterion.layouts, criterion.rows, self.links, criterion.weights, strict=True
        ):
            parts = (moves @ links.jacobian) ** 2 * weights[:, None]
            whole, kept = whole + parts.sum(axis=2), kept + times(parts, layout.coverage(rows))
        return np.nan_to_num(1 - kept / whole)

    def complete_information(self) -> NoReturn:
        _refuse()

    def row_logliks(self, group: int, rows: RowStack) -> NoReturn:
        _refuse()

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        """Yield the scores of the criterion's own rows. As in lavaan, their sandwich is larger by n / (n - groups)."""
        criterion, sizes = self.criterion, self.criterion.seen[..., 0]
        influence = np.array([one.influence for one in criterion.statistics[group]])
        pull = transpose(self.links[group].jacobian) * criterion.weights[group][..., None]
        yield slice(None), influence @ pull / np.sqrt(1 - sizes.shape[1] / sizes.sum(axis=1))[:, None, None]
