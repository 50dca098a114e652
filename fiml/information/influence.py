"""The independent units of a sample, which are its rows or its clusters, and each one's influence on the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.data.stacks import cluster_count
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, transpose

MOST_UNITS = 20_000  # in a stratum; more are dealt into this many blocks


@dataclass(frozen=True)
class SamplingUnits:
    """The rows or clusters of a sample, numbered stratum by stratum.

    Each group is a stratum, unless a cluster has rows in several groups.
    """

    solution: Solution
    of_rows: Sequence[Array]  # for each group, its rows' units
    strata: Sequence[slice]
    blocked: bool

    @classmethod
    def of(cls, solution: Solution) -> SamplingUnits:
        stacks = solution.rows
        members = [np.arange(stack.values.shape[1]) if stack.cluster is None else stack.cluster for stack in stacks]
        shared = stacks[0].cluster is not None and sum(len(np.unique(labels)) for labels in members) > cluster_count(
            stacks
        )
        numbered, strata, blocked = [], list[slice](), False
        for stratum in [np.concatenate(members)] if shared else members:
            distinct, unit = np.unique(stratum, return_inverse=True)
            if len(distinct) > MOST_UNITS:
                # At random, because in sorted data every k-th row makes blocks that are too much alike.
                unit, blocked = np.random.default_rng(0).permutation(len(distinct))[unit] % MOST_UNITS, True
            first = strata[-1].stop if strata else 0
            numbered.append(first + unit)
            strata.append(slice(first, first + min(len(distinct), MOST_UNITS)))
        ends = np.cumsum([len(labels) for labels in members])
        return cls(solution, np.split(np.concatenate(numbered), ends[:-1]), strata, blocked)

    def totals(self, parts: Sequence[Array]) -> Array:
        """Each unit's sum (batch, units) of a figure that each group gives for its rows, as (batch, rows)."""
        return np.stack([np.bincount(np.concatenate(self.of_rows), values) for values in np.concatenate(parts, axis=1)])

    @cached_property
    def present(self) -> Array:
        """Which units have any data, with shape (batch, units). A simulated row may have lost all its values."""
        return self.totals([stack.values[..., 0] for stack in self.solution.rows]) > 0

    @cached_property
    def moves(self) -> Array:
        """The first Newton step from the estimates when each unit is left out: (batch, units, coordinates)."""
        solution = self.solution
        scores = np.zeros((self.strata[-1].stop, *solution.point.shape))
        for group, (stack, units) in enumerate(zip(solution.rows, self.of_rows, strict=True)):
            for rows, block in solution.here.row_scores(group, stack):
                np.add.at(scores, units[rows], block.swapaxes(0, 1))
        return -scores.swapaxes(0, 1) @ solution.observed_cov

    def spread(self, changes: Array) -> Spread:
        """The jackknife's spread, from the changes (batch, units, quantities) made by leaving out each unit."""
        deviations, sizes, bias = [], [], np.zeros(())
        for stratum in self.strata:
            present = self.present[:, stratum, None]
            size = present.sum(axis=1)
            mean = np.where(present, changes[:, stratum], 0).sum(axis=1) / size
            deviations.append(
                np.where(present, changes[:, stratum] - mean[:, None], 0) * np.sqrt(1 - 1 / size[:, None])
            )
            sizes.append(size)
            bias = bias + (size - 1) * mean
        return Spread(deviations, sizes, bias)


@dataclass(frozen=True)
class Spread:
    """The jackknife's variances and bias, and how far a few units carry those variances."""

    deviations: Sequence[Array]  # each stratum's (batch, units, quantities), whose squares sum to the variances
    sizes: Sequence[Array]  # each stratum's (batch, 1)
    bias: Array  # (batch, quantities)

    @property
    def variances(self) -> Array:
        return np.sum([(deviation**2).sum(axis=1) for deviation in self.deviations], axis=0)

    @property
    def cov(self) -> Array:
        return np.sum([transpose(deviation) @ deviation for deviation in self.deviations], axis=0)

    @property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom for each variance, from the fourth moments of the deviations."""
        pairs = zip(self.deviations, self.sizes, strict=True)
        scatter = sum((deviation**4).sum(axis=1) - (deviation**2).sum(axis=1) ** 2 / size for deviation, size in pairs)
        return 2 * self.variances**2 / np.maximum(scatter, 1e-300 + 1e-12 * self.variances**2)

    @property
    def most_df(self) -> Array:
        """The degrees of freedom that the strata's sizes allow each variance, whatever the fourth moments."""
        pairs = zip(self.deviations, self.sizes, strict=True)
        return self.variances**2 / sum((deviation**2).sum(axis=1) ** 2 / (size - 1) for deviation, size in pairs)

    def joint_df(self, whitening: Array, rank: Array) -> Array:
        """The df of the Wishart matrix that varies as much as the whitened covariance matrix does (Tipton 2015)."""
        scatter = np.zeros(())
        for deviation, size in zip(self.deviations, self.sizes, strict=True):
            used = whitening.any(axis=(0, 2))
            white = deviation[..., used] @ whitening[:, used]
            total = ((transpose(white) @ white) ** 2).sum(axis=(1, 2))
            scatter = scatter + ((white**2).sum(axis=2) ** 2).sum(axis=1) - total / size[:, 0]
        most = np.sum(self.sizes, axis=0)[:, 0] - len(self.sizes)
        return np.minimum(rank * (rank + 1) / np.maximum(scatter, 1e-12), most)
