"""Inference where the likelihood's units are clusters."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fiml.estimands.estimand import Estimand
from fiml.information.complete_df import Counts, Reach
from fiml.information.missing_information import Variances
from fiml.information.solution import Solution
from fiml.information.uncertainty import Loss, Uncertainty
from fiml.intervals.cautions import ENOUGH_CLUSTERS
from fiml.kinds.two_level.complete_df import units_at_two_levels
from fiml.kinds.two_level.levels import blocks_at
from fiml.kinds.two_level.likelihood.draws import ClusterDraws
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.likelihood.resampling import ResampledRows, Sampler
from fiml.likelihood.scores import score_products
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.numerics.arrays import Array

FEW_RESAMPLED = "approximate: resamples of so few clusters give limits that are too short"


class LevelSolution(Solution):
    @property
    def is_clustered(self) -> bool:
        return True

    @property
    def row_count(self) -> float:
        return float(self.group_sizes[0, blocks_at(self.table, WITHIN)].sum())

    @cached_property
    def score_products(self) -> Array:
        return score_products(self.here, self.rows, modelled=True)


class LevelUncertainty(Uncertainty):
    trusted_interval = "rstar"

    def counts(self, reach: Reach, gradients: Array) -> Counts:
        units = units_at_two_levels(self.solution, reach.parameters, reach.blocks, gradients, reach.k)
        return Counts(units, reach.k, units - reach.k)

    def loss(self, variances: Variances, se: Array, gradients: Array) -> Loss:
        """The information lost to missing values, marked as unknown where there is no complete-data variance.

        A negative between variance may be valid for the clusters as observed, but not for the larger complete ones.
        """
        observed, complete, fmi = variances
        unknown = (se > 0) & np.isnan(complete)
        return Loss(fmi, np.where(unknown, 0, fmi), np.where(unknown, observed, complete), unknown)

    def jointly(self, rows: Array, k: Array, fmi: Array) -> Array:
        """The smallest count among the estimands: a test that involves level 2 is limited by its clusters."""
        return rows.min(axis=1)

    def unit_name(self, estimand: Estimand) -> str:
        return "clusters" if estimand.block.level == BETWEEN else "rows"

    def cautions(self, estimands: Sequence[Estimand], interval: str) -> Iterator[tuple[Array, str]]:
        clusters = self.solution.group_sizes[0, blocks_at(self.solution.table, BETWEEN)]
        if interval == "bootstrap" and clusters.min() < ENOUGH_CLUSTERS:
            yield np.ones(len(estimands), bool), FEW_RESAMPLED

    def resampler(self) -> Sampler:
        return ResampledRows(self.solution.likelihood, self.solution.rows, nested=True)

    def sampler(self) -> Sampler:
        solution = self.solution
        assert isinstance(solution.likelihood, TwoLevelLikelihood)
        return ClusterDraws.of(solution.likelihood, solution.point, solution.rows)
