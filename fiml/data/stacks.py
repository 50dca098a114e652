"""Rows of many data sets of one size, as simulations and imputations hold them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.data.summary import pattern_keys
from fiml.numerics.arrays import Array, outer, transpose

# Values of one cluster that differ by less, in SDs, are the same: its mean may have been stored in single precision.
SAME = 1e-6


@dataclass(frozen=True)
class RowStack:
    """Rows of (1, x), with zeros where x is missing. A row with nothing observed is all zeros."""

    values: Array  # (batch, n, d)
    pattern: Array  # (batch, n) each row's place in `observed`
    observed: Array  # (batch, patterns, d)
    cluster: Array | None = None  # (n,) numbered from 0 over all groups
    weight: Array | None = None  # (n,)

    @classmethod
    def of(cls, values: Array) -> RowStack:
        """Build a stack from values (batch, n, p), in which NaN is missing."""
        rows, present = _with_constant(values)
        keys = pattern_keys(present)
        order = np.argsort(keys, axis=1, kind="stable")
        ranked = np.take_along_axis(keys, order, axis=1)
        rank = np.zeros(keys.shape, np.intp)
        rank[:, 1:] = np.cumsum(ranked[:, 1:] != ranked[:, :-1], axis=1)
        pattern = np.empty_like(rank)
        np.put_along_axis(pattern, order, rank, axis=1)
        observed = np.ones((len(values), rank.max() + 1, rows.shape[2]), bool)
        observed[np.arange(len(values))[:, None], pattern] = present
        return cls(rows, pattern, observed)

    @classmethod
    def matching(
        cls, values: Array, observed: Array, cluster: Array | None = None, weight: Array | None = None
    ) -> RowStack:
        """Build a stack of one data set (n, p), matching its rows to the known patterns (patterns, d)."""
        rows, present = _with_constant(values[None])
        known = pattern_keys(observed)
        order = np.argsort(known)
        place = np.searchsorted(known[order], pattern_keys(present[0]))
        return cls(rows, order.take(place, mode="clip")[None], observed[None], cluster, weight)

    @property
    def present(self) -> Array:
        """Which values are observed: (batch, n, d)."""
        return self.observed[np.arange(len(self.values))[:, None], self.pattern]

    @cached_property
    def weights(self) -> Array:
        """How often each row counts: (batch, n)."""
        return self.values[..., 0] if self.weight is None else self.values[..., 0] * self.weight

    @cached_property
    def cluster_places(self) -> Array:
        """Each row's cluster, numbered from 0 within this group."""
        return np.unique(np.asarray(self.cluster), return_inverse=True)[1]

    @cached_property
    def first_rows(self) -> Array:
        """The index of each cluster's first row, in the order of the clusters' numbers."""
        return np.unique(np.asarray(self.cluster), return_index=True)[1]

    def take(self, which: Array) -> RowStack:
        return RowStack(self.values[which], self.pattern[which], self.observed[which], self.cluster, self.weight)

    def part(self, rows: slice | Array) -> RowStack:
        return RowStack(
            self.values[:, rows],
            self.pattern[:, rows],
            self.observed,
            None,
            None if self.weight is None else self.weight[rows],
        )

    def cross(self) -> Array:
        """Each pattern's cross-products: (batch, patterns, d, d)."""
        batch, slots, size = self.observed.shape
        cross = np.zeros((batch, slots, size, size))
        weighted = self.values if self.weight is None else self.values * self.weight[:, None]
        if slots <= 2 * size:
            for slot in range(slots):
                cross[:, slot] = transpose(weighted * (self.pattern == slot)[..., None]) @ self.values
        else:
            np.add.at(cross, (np.arange(batch)[:, None], self.pattern), outer(weighted, self.values))
        return cross

    def weighted_cross(self, weights: Array) -> Array:
        """Each pattern's cross-products for one data set, under each of several row weightings (batch, n)."""
        _, slots, size = self.observed.shape
        cross, weights = np.zeros((len(weights), slots, size, size)), weights * self.weights
        order = np.argsort(self.pattern[0], kind="stable")
        for slot, rows in enumerate(np.split(order, np.cumsum(np.bincount(self.pattern[0]))[:-1])):
            block = self.values[0, rows]
            weighted = (block.T * weights[:, None, rows]).reshape(len(weights) * size, len(rows))
            cross[:, slot] = (weighted @ block).reshape(-1, size, size)
        return cross


def _with_constant(values: Array) -> tuple[Array, Array]:
    rows = np.concatenate([np.ones((*values.shape[:2], 1)), values], axis=2)
    present = rows == rows
    rows[~present] = 0
    rows[:, :, 0] = present[:, :, 1:].any(axis=2)
    return rows, present


def cluster_count(stacks: Sequence[RowStack]) -> int:
    return 1 + max(int(stack.cluster.max()) for stack in stacks if stack.cluster is not None)
