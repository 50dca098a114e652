"""A sample in the likelihood's terms: every continuous variable centred and scaled within its group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.sample import Sample
from fiml.data.stacks import RowStack
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import expectation_maximization
from fiml.model.coordinates import Units
from fiml.numerics.arrays import Array, augment, mean_and_cov, outer, positive_definite, raised_eigenvalues


@dataclass(frozen=True)
class UnitVariables:
    sample: Sample
    rescaled: bool = True  # only the normal likelihood is the same in any units
    given: Units | None = None  # the units of another sample, which this one shares a model with

    @cached_property
    def units(self) -> Units:
        if self.given is not None:
            return self.given
        summaries = self.sample.summaries
        mean, sd = np.array([summary.mean for summary in summaries]), np.array([summary.sd for summary in summaries])
        if not self.rescaled:
            return Units(np.zeros(mean.shape), np.ones(mean.shape))
        if not sd.all():
            seen = np.array([summary.observed.any(axis=0) for summary in summaries])
            mean, sd = _borrowed(mean, seen, 0.0), _borrowed(sd, sd > 0, 1.0)
        if self.sample.absent:
            mean, sd = mean * self.sample.modelled, np.where(self.sample.modelled, sd, 1.0)
        for name, _ in self.sample.categories:  # their values are counted from 0 instead
            place = self.sample.variables.index(name)
            mean[:, place], sd[:, place] = 0, 1
        return Units(mean, sd)

    @cached_property
    def groups(self) -> list[Patterns]:
        if self.sample.weights is None:
            return self.unweighted
        return [Patterns(stack.observed, stack.weighted_cross(np.ones(stack.weights.shape))) for stack in self.rows()]

    @cached_property
    def unweighted(self) -> list[Patterns]:
        found = []
        for summary, center, scale in zip(self.sample.summaries, self.units.center, self.units.scale, strict=True):
            observed = np.ones(summary.cross.shape[:2], bool)
            observed[:, 1:] = summary.observed
            found.append(Patterns(observed[None], summary.about(center, scale)[None]))
        return found

    def rows(self) -> list[RowStack]:
        """The rows that the fit uses, in the order of the data within each group. Categories count from 0."""
        rows, cluster = self.sample.rows, None
        if rows.cluster is not None:
            cluster = np.zeros(len(rows.cluster), int)
            cluster[rows.used] = np.unique(rows.cluster[rows.used], return_inverse=True)[1]
        # As in lavaan, the weights of all groups together sum to n.
        weight = None if rows.weight is None else rows.weight / rows.weight[rows.used].mean()
        stacks = []
        for group, patterns in enumerate(self.unweighted):
            members = rows.used & (rows.group == group)
            if cluster is not None and np.ptp(cluster[members]) == 0:
                where = f" of group {self.sample.groups[group]!r}" if len(self.unweighted) > 1 else ""
                raise FimlError(f"All rows{where} are in one cluster. Robust errors need several, and best 20 or more.")
            values = (rows.values[members] - self.units.center[group]) / self.units.scale[group]
            values = self.sample.numbered(values, group)
            of_group = (None if column is None else column[members] for column in (cluster, weight))
            stacks.append(RowStack.matching(values, patterns.observed[0], *of_group))
        return stacks

    def pairwise_moments(self) -> tuple[Array, Array]:
        """Rough means and covariances for starting values, from each pair's own rows."""
        correlations = np.array([np.nan_to_num(summary.pairwise_correlation) for summary in self.sample.summaries])
        correlations[:, np.eye(correlations.shape[1], dtype=bool)] = 1
        complete = all(len(summary.observed) == 1 for summary in self.sample.summaries)
        return self.units.center, self._covariances(correlations, 1e-9 if complete else 0.02)

    def em_moments(self, steps: int = 25) -> tuple[Array, Array]:
        """Means and covariances for starting values, by EM.

        Unlike the pairwise ones, they allow for values that are missing at random.
        """
        mean, cov = mean_and_cov(
            np.concatenate([expectation_maximization(patterns, steps).moments for patterns in self.groups])
        )
        return self.units.center + mean * self.units.scale, self._covariances(cov, 1e-3)

    def as_complete(self, means: Array, covs: Array) -> list[Patterns]:
        """Each group as one complete pattern with these moments."""
        center, scale = self.units.center, self.units.scale
        moments = augment((means - center) / scale, covs / outer(scale, scale))
        return [
            Patterns.complete(summary.n * second[None])
            for summary, second in zip(self.sample.summaries, moments, strict=True)
        ]

    def _covariances(self, standardized: Array, least: float) -> Array:
        if not positive_definite(standardized, least).all():
            standardized = raised_eigenvalues(standardized, max(least, 0.05))
        return standardized * outer(self.units.scale, self.units.scale)


def stacked_rows(each: Sequence[UnitVariables]) -> list[RowStack]:
    """Each group's rows, with one problem for each of these data sets."""

    def joined(stacks: Sequence[RowStack]) -> RowStack:
        names = ("values", "pattern", "observed")
        arrays: dict[str, Any] = {name: np.concatenate([getattr(stack, name) for stack in stacks]) for name in names}
        return replace(stacks[0], **arrays)

    return [joined(stacks) for stacks in zip(*(data.rows() for data in each), strict=True)]


def _borrowed(values: Array, known: Array, default: float) -> Array:
    """Fill in the values that are not `known` with the variable's mean over the other groups.

    If no group knows the variable, the median of all known values is used, or else `default`.
    """
    overall = np.median(values[known]) if known.any() else default
    across = np.where(known.any(axis=0), (values * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1), overall)
    return np.where(known, values, across)
