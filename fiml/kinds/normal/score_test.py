"""Score tests of a model against a wider one: the saturated model, or any that holds it.

All is evaluated at the fitted moments. With s the score in the moments, V its variance and D a model's Jacobian,
the statistic is s' D (D' V D)^-1 D' s for the wider model, less the same for the fitted one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.common.limits import TESTED_MOMENTS
from fiml.data.stacks import cluster_count
from fiml.information.freedom import Freedom
from fiml.information.solution import Solution
from fiml.kinds.normal.sign_flips import flipped_p, single_traces, traces
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.sequential import score_variance
from fiml.likelihood.normal.trace_forms import packed_jacobian
from fiml.model.structure import Tangents
from fiml.numerics.arrays import Array, cholesky, diagonal, inverse, lower_triangle, transpose

FEWEST_CLUSTERS = 6  # the signs of five can be flipped in only 16 ways that differ
MOST_ROUNDING = 1e-4
IDENTIFIED = 1e-7  # the share of a direction's information that the model's own must leave it


class Test(NamedTuple):
    """A statistic and its p-value for each problem. The p-value is its chi-square tail on the df asked for."""

    statistic: Array
    p_value: Array


class _Directions(NamedTuple):
    """A model's free directions, as uncorrelated scores of variance 1."""

    maps: list[Array]  # each group's (batch, moments, directions), from scores in the moments
    starts: list[int]  # where each group's directions begin; groups share those of a model, but not the saturated ones
    rank: Array

    @property
    def width(self) -> int:
        return self.starts[-1] + self.maps[-1].shape[2]


def moment_count(solution: Solution) -> int:
    """How many moments a score test must hold at once: one group's or, for the robust form, all groups'."""
    size = len(solution.table.observed)
    return size * (size + 3) // 2 * (1 if not solution.is_robust else len(solution.table.blocks))


@dataclass(frozen=True)
class ScoreTests:
    solution: Solution

    @property
    def obstacle(self) -> str:
        """Why there is no score test, if there is none."""
        if moment_count(self.solution) > TESTED_MOMENTS:
            return "there are too many variables"
        if self._rounding.max() > MOST_ROUNDING:
            return "the variables are too nearly collinear"
        few = self.solution.errors == "cluster" and self._unit_count < FEWEST_CLUSTERS
        return f"under {FEWEST_CLUSTERS} clusters could never reject a model" if few else ""

    def of_fit(self, df: Array | int) -> Test:
        maps, informative = [], []
        for variance in self._variances:
            informative.append(diagonal(variance) > 1e-12)  # a pair that is never observed together is not
            factor = cholesky(variance + ~informative[-1][..., None] * np.eye(variance.shape[1]))
            maps.append(transpose(inverse(factor)))
        starts = [group * maps[0].shape[2] for group in range(len(maps))]
        return self._against(_Directions(maps, starts, np.sum(informative, axis=(0, 2))), df)

    def against(self, tangents: Sequence[Tangents], freedom: Freedom, df: int) -> Test:
        """The score test against a wider model, given its `tangents` and `freedom` where it has the fitted moments."""
        return self._against(self._directions(tangents, freedom), df)

    def singly(self, tangents: Mapping[int, Tangents]) -> Array:
        """The p-value (batch, directions) of adding each direction alone. Groups that stay still may be left out."""
        added = {group: _jacobian(of_group) for group, of_group in tangents.items()}
        pulled = {group: self._variances[group] @ jacobian for group, jacobian in added.items()}
        shared = np.sum([transpose(self._fitted.maps[group]) @ pulled[group] for group in added], axis=0)
        maps = [added.get(group, 0) - mapping @ shared for group, mapping in enumerate(self._fitted.maps)]
        remaining = _Directions(maps, [0] * len(maps), np.ones(len(shared)))
        statistic = self._total([remaining]) ** 2
        alone = np.sum([(added[group] * pulled[group]).sum(axis=1) for group in added], axis=0)
        variance = alone - (shared**2).sum(axis=1)
        if not self.solution.is_robust:
            p_value = special.chdtrc(1, statistic / variance)
        else:
            p_value = flipped_p(statistic * self._centring[:, None], single_traces(self._units([remaining])))
        return np.where(variance > np.maximum(IDENTIFIED, 100 * self._rounding[:, None]) * alone, p_value, np.nan)

    @cached_property
    def _rounding(self) -> Array:
        """The relative error of inverting the score's variance, whose condition is the square of the moments'."""
        least = [np.linalg.eigvalsh(np.nan_to_num(group.moments))[:, 0] for group in self.solution.normal.implied]
        return np.finfo(float).eps / np.maximum(np.min(least, axis=0), 1e-100) ** 2

    @cached_property
    def _variances(self) -> list[Array]:
        here = self.solution.normal
        parts = zip(here.groups, here.implied, here.terms, strict=True)
        return [score_variance(patterns, implied.moments, terms) for patterns, implied, terms in parts]

    @cached_property
    def _fitted(self) -> _Directions:
        return self._directions([group.tangents for group in self.solution.normal.implied], self.solution.freedom)

    def _directions(self, tangents: Sequence[Tangents], freedom: Freedom) -> _Directions:
        jacobians = [_jacobian(of_group) for of_group in tangents]
        pairs = zip(jacobians, self._variances, strict=True)
        root = freedom.inverse_root(
            np.sum([transpose(jacobian) @ variance @ jacobian for jacobian, variance in pairs], axis=0)
        )
        return _Directions(
            [jacobian @ root for jacobian in jacobians], [0] * len(jacobians), root.any(axis=1).sum(axis=1)
        )

    @np.errstate(all="ignore")
    def _against(self, wider: _Directions, df: Array | int) -> Test:
        both, rank = [wider, self._fitted], wider.rank - self._fitted.rank
        signs = np.repeat([1.0, -1.0], [model.width for model in both])
        statistic = np.maximum(self._total(both) ** 2 @ signs, 0)
        if not self.solution.is_robust:
            p_value = special.chdtrc(rank, statistic)
        else:
            statistic, law = statistic * self._centring, traces(self._units(both), signs, self._unit_count)
            p_value = flipped_p(statistic, law)
            statistic, rank = rank + (statistic - law.first) * np.sqrt(rank / law.second), rank * np.nan
        # A bound that binds adds a degree of freedom, and the robust law is no chi-square at all.
        restated = (rank != df) & (p_value > 1e-300) & (p_value < 1)
        statistic = np.where(restated, special.chdtri(df, p_value), np.maximum(statistic, 0))
        same = wider.rank == self._fitted.rank  # bounds hold the wider model where the fitted one is
        statistic, p_value = np.where(same, 0, statistic), np.where(same, 1, p_value)
        usable = (wider.rank >= self._fitted.rank) & (np.asarray(df) > 0) & self.solution.maximum.converged
        return Test(*np.where(usable & np.isfinite(statistic + p_value), [statistic, p_value], np.nan))

    def _total(self, models: Sequence[_Directions]) -> Array:
        i, j = (index[1:] for index in lower_triangle(len(self.solution.table.observed) + 1))
        groups = enumerate(self.solution.normal.terms)
        return sum(_carried(models, group, 2 * terms.gradient[:, None, i, j]) for group, terms in groups)[:, 0]  # type: ignore[index]

    @property
    def _unit_count(self) -> int:
        stacks = self.solution.rows
        return sum(stack.values.shape[1] for stack in stacks) if stacks[0].cluster is None else cluster_count(stacks)

    @property
    def _centring(self) -> Array:
        """The factor (units - groups) / units, by which scores about fitted means vary too little."""
        stacks = self.solution.rows
        if stacks[0].cluster is None:
            return 1 - len(stacks) / self.solution.group_sizes.sum(axis=1)
        return 1 - len(stacks) / np.array([sum(len(stack.first_rows) for stack in stacks)])

    def _units(self, models: Sequence[_Directions]) -> Iterator[Array]:
        """The rows' scores in parts, or all the clusters' at once."""
        stacks, width = self.solution.rows, sum(model.width for model in models)
        i, j = (index[1:] for index in lower_triangle(stacks[0].values.shape[2]))
        clustered = stacks[0].cluster is not None
        totals = np.zeros((self._unit_count * clustered, len(self.solution.point), width))
        for group, (stack, terms) in enumerate(zip(stacks, self.solution.normal.terms, strict=True)):
            for rows, inverses, weighted in weighted_rows(terms.inverse, stack, width):
                in_moments = (weighted[..., i] * weighted[..., j] - inverses[..., i, j]) * stack.weights[:, rows, None]
                scores = _carried(models, group, in_moments)
                if stack.cluster is None:
                    yield scores
                else:
                    np.add.at(totals, stack.cluster[rows], scores.swapaxes(0, 1))
        if clustered:
            yield totals.swapaxes(0, 1)


def _jacobian(tangents: Tangents) -> Array:
    return packed_jacobian(tangents)[:, 1:] @ tangents.basis


def _carried(models: Sequence[_Directions], group: int, scores: Array) -> Array:
    """One group's scores in the moments (batch, units, moments), in each model's directions side by side."""
    carried, offset = np.zeros((*scores.shape[:2], sum(model.width for model in models))), 0
    for model in models:
        start = offset + model.starts[group]
        carried[..., start : start + model.maps[group].shape[2]] = scores @ model.maps[group]
        offset += model.width
    return carried
