"""The statistics of one group's one- and two-way tables, and what the model expects of them given the predictors.

They are whether each item lies above each threshold; each continuous variable and its square; and the product of each
variable with each predictor and with each other variable, where an item counts as its category's number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.completions import Responses
from fiml.kinds.ordinal.likelihood.units import positions
from fiml.model.table import ParameterTable
from fiml.numerics import normal
from fiml.numerics.arrays import Array, unit_diagonal

SERIES_ERROR = 1e-7
MOST_TERMS = 2_000


@dataclass(frozen=True)
class TableMoments:
    """One group's statistics for M2. `x` is always (rows, predictors), and `y` is (rows, draws, outcomes)."""

    table: ParameterTable
    group: int
    inputs: Array  # the fitted ones
    given: Array  # the positions of the continuous predictors that no row lacks
    outcomes: Array  # of all other variables, with the items first
    pairs: Array  # (2, pairs) of the outcomes that some row has together

    @classmethod
    def of(cls, table: ParameterTable, group: int, inputs: Array, rows: RowStack) -> TableMoments:
        (items, continuous), present = positions(table, group), rows.present[0, rows.present[0, :, 0]]
        predictors = [table.position[name] for name in table.predictors(group)]
        is_given = np.isin(continuous, predictors) & present[:, continuous].all(axis=0)
        outcomes = np.concatenate([items, continuous[~is_given]])
        together = 1.0 * present[:, outcomes].T @ present[:, outcomes]
        pairs = [pair for pair in combinations(range(len(outcomes)), 2) if together[pair]]
        return cls(table, group, inputs, continuous[is_given], outcomes, np.array(pairs, int).reshape(-1, 2).T)

    @cached_property
    def _counts(self) -> list[int]:
        return [len(self.table.thresholds[name, self.group]) for name in self.table.items(self.group)]

    @cached_property
    def _owners(self) -> Array:
        return np.repeat(np.arange(len(self._counts)), self._counts)

    def __len__(self) -> int:
        continuous = len(self.outcomes) - len(self._counts)
        return len(self._owners) + 2 * continuous + len(self.outcomes) * len(self.given) + self.pairs.shape[1]

    def _regression(self, inputs: Array, x: Array) -> tuple[Array, Array, Array]:
        """The responses' means in each row, their covariances, and each threshold's z score in each row."""
        responses = Responses.of(self.table, self.group, inputs)
        slopes, cov = responses.given(self.given.tolist(), self.outcomes)
        means, owners = slopes[0] + x @ slopes[1:], self._owners
        return means, cov, (np.concatenate(responses.thresholds) - means[:, owners]) / np.sqrt(np.diag(cov))[owners]

    def _by_item(self, of_thresholds: Array) -> Array:
        return np.add.reduceat(of_thresholds, np.cumsum([0, *self._counts[:-1]]), axis=-1)

    def _means(self, inputs: Array, x: Array) -> Array:
        means, _, cuts = self._regression(inputs, x)
        return np.hstack([self._by_item(special.ndtr(-cuts)), means[:, len(self._counts) :]])

    def rarest_share(self, means: Array) -> float:
        """The share of the rarest category of any item, computed from the statistics' means."""
        return min(-np.diff([1, *above, 0]).max() for above in np.split(means, np.cumsum(self._counts))[:-1])

    def gaps(self, x: Array, y: Array) -> Array:
        """The outcomes' deviations from their fitted means."""
        return y - self._means(self.inputs, x)[:, None]

    def observed(self, x: Array, y: Array) -> Array:
        """The statistics of each row and draw, as (rows, draws, statistics)."""
        gaps, items = self.gaps(x, y), len(self._counts)
        above = y[..., self._owners] > np.concatenate([np.arange(count) for count in self._counts])
        products = gaps[..., self.pairs[0]] * gaps[..., self.pairs[1]]
        on_x = (gaps[..., None] * x[:, None, None]).reshape(*y.shape[:2], -1)
        return np.concatenate([above, gaps[..., items:], gaps[..., items:] ** 2, on_x, products], axis=2)

    def expected(self, x: Array, inputs: Array) -> Array:
        """The expected statistics (rows, statistics), exact at the fitted inputs and to first order near them."""
        (_, cov, cuts), items = self._regression(inputs, x), len(self._counts)
        gaps = self._means(inputs, x) - self._means(self.inputs, x)
        variances = np.broadcast_to(np.diag(cov)[items:], gaps[:, items:].shape)
        on_x = (gaps[..., None] * x[:, None]).reshape(len(x), -1)
        return np.hstack([special.ndtr(-cuts), gaps[:, items:], variances, on_x, self._covariances(cov, cuts)])

    def _covariances(self, cov: Array, cuts: Array) -> Array:
        """Each pair's covariance, by Mehler's series in the responses' correlation.

        A pair with a continuous variable needs only the first term.
        """
        (first, second), items = self.pairs, len(self._counts)
        rho, sds = unit_diagonal(cov)[first, second], np.sqrt(np.diag(cov))[items:]
        before, hermite = np.zeros(cuts.shape), normal.pdf(cuts)
        linear = np.hstack([self._by_item(hermite), np.broadcast_to(sds, (len(cuts), len(sds)))])
        total, going = linear[:, first] * linear[:, second] * rho, np.flatnonzero(second < items)
        for order in range(2, MOST_TERMS):
            going = going[np.abs(rho[going]) ** (order - 1) > SERIES_ERROR]
            if not len(going):
                break
            before, hermite = hermite, (cuts * hermite - np.sqrt(order - 2) * before) / np.sqrt(order - 1)
            terms = self._by_item(hermite)
            total[:, going] += terms[:, first[going]] * terms[:, second[going]] * (rho[going] ** order / order)
        return total

    def drawn(self, x: Array, noise: Array) -> Array:
        """Draw `y` from the fitted model, given standard normal noise of the same shape."""
        (means, cov, cuts), items = self._regression(self.inputs, x), len(self._counts)
        errors = noise @ np.linalg.cholesky(cov).T
        above = (errors / np.sqrt(np.diag(cov)))[..., self._owners] > cuts[:, None]
        return np.concatenate([self._by_item(1.0 * above), (means[:, None] + errors)[..., items:]], axis=2)
