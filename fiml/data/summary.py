"""Each missingness pattern's count, sums and cross-products. Summaries of parts add up to the whole's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.common import limits
from fiml.numerics.arrays import Array, diagonal, outer, transpose

ROWS_AT_ONCE = 16_384  # a slice stays within the processor's cache


@dataclass(frozen=True)
class PatternSummary:
    """Cross-products of (1, x - center), with zeros where x is missing. Fuller patterns come first."""

    center: Array  # (p,) near the means, so that a large offset costs no digits
    observed: Array  # (patterns, p)
    cross: Array  # (patterns, p + 1, p + 1)

    @property
    def counts(self) -> Array:
        return self.cross[:, 0, 0]

    @cached_property
    def n(self) -> int:
        return round(self.counts.sum())

    @cached_property
    def pair_counts(self) -> Array:
        """In how many rows each pair of variables is observed."""
        return (self.observed.T * self.counts) @ self.observed

    @cached_property
    def _mean_and_sd(self) -> tuple[Array, Array]:
        seen = np.maximum(self.counts @ self.observed, 1)
        shift = self.cross[:, 0, 1:].sum(axis=0) / seen
        variance = diagonal(self.cross)[:, 1:].sum(axis=0) / seen - shift**2
        mean, sd = self.center + shift, np.sqrt(np.maximum(variance, 0))
        return mean, np.where(sd > 4e-16 * np.abs(mean), sd, 0.0)

    @property
    def mean(self) -> Array:
        """The mean of each variable's observed values."""
        return self._mean_and_sd[0]

    @property
    def sd(self) -> Array:
        """The standard deviation of each variable's observed values, exactly 0 if it is constant or never observed."""
        return self._mean_and_sd[1]

    def about(self, center: Array, scale: Array | None = None) -> Array:
        """The cross-products of (1, (x - center) / scale)."""
        weight = np.ones(len(center) + 1)
        if scale is not None:
            weight[1:] /= scale
        cross = self.cross * outer(weight, weight)
        if (center != self.center).any():
            shift = np.zeros(cross.shape[:2])
            shift[:, 1:] = (self.center - center) * weight[1:] * self.observed
            half = outer(shift, cross[:, 0] + self.counts[:, None] * shift / 2)
            cross += half
            cross += transpose(half)
        return cross

    @cached_property
    def pairwise_correlation(self) -> Array:
        """Each pair's correlation in the rows that hold both; NaN where it is not defined."""
        sums, squares = self.cross[:, 0, 1:].T, diagonal(self.cross)[:, 1:].T
        with np.errstate(all="ignore"):
            mean = sums @ self.observed / self.pair_counts
            variance = squares @ self.observed / self.pair_counts - mean**2
            variance[~(variance > 1e-12 * self.sd[:, None] ** 2) | (self.sd[:, None] == 0)] = np.nan
            cov = self.cross.sum(axis=0)[1:, 1:] / self.pair_counts - mean * mean.T
            return cov / np.sqrt(variance) / np.sqrt(variance.T)

    def select(self, variables: Array) -> PatternSummary:
        """The summary that these columns alone would give."""
        kept = np.concatenate([[0], variables + 1])
        cross = self.cross[:, kept[:, None], kept]
        return _combined(self.center[variables], self.observed[:, variables], cross)

    def only(self, kept: Array) -> PatternSummary:
        """The summary if all other variables were wholly missing."""
        return _combined(self.center, self.observed & kept, self.cross * outer(*[np.append(True, kept)] * 2))


def pattern_keys(observed: Array) -> Array:
    """One sortable key for each row of a mask (..., p)."""
    needed = -(-observed.shape[-1] // 8)
    width = next((size for size in (1, 2, 4, 8) if size >= needed), needed)
    bits = np.zeros((*observed.shape[:-1], 8 * width), bool)
    bits[..., : observed.shape[-1]] = observed
    # Packing one flat run of bits is many times as fast as packing row by row.
    return np.packbits(bits).view(f"u{width}" if width <= 8 else f"V{width}").reshape(observed.shape[:-1])


def _runs(observed: Array) -> tuple[Array, Array]:
    """An order that brings equal masks together, and where each run of them starts."""
    keys = pattern_keys(observed)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return order, np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])


def summarise(values: Array) -> PatternSummary:
    """Summarise rows (n, p), in which NaN is missing. Rows with nothing observed are left out."""
    center = _rough_center(values)
    slices = range(0, max(len(values), 1), ROWS_AT_ONCE)
    total = Total()
    for start in slices:
        total.add(_summarise_slice(values[start : start + ROWS_AT_ONCE], center))
    return total.summary()


def _rough_center(values: Array) -> Array:
    some = values[:: max(1, len(values) // 2000)]
    seen = (some == some).sum(axis=0)
    center = np.where(some == some, some, 0.0).sum(axis=0) / np.maximum(seen, 1)
    for column in np.flatnonzero(seen == 0):
        present = values[:, column][~np.isnan(values[:, column])]
        center[column] = present.mean() if len(present) else 0.0
    return center


def _summarise_slice(values: Array, center: Array) -> PatternSummary:
    size = values.shape[1] + 1
    rows = np.empty((len(values), size))
    rows[:, 0] = 1
    np.subtract(values, center, out=rows[:, 1:])
    present = rows == rows
    order, starts = _runs(present)
    observed, lengths = present[order[starts]], np.diff(starts, append=len(order))
    kept = _fullest_first(observed[:, 1:])
    observed, starts, lengths = observed[kept], starts[kept], lengths[kept]
    _check_size(len(starts), size)
    first = np.where(observed, rows[order[starts]], 0.0)
    cross = outer(first, first)
    for pattern in np.flatnonzero(lengths > 1):
        block = rows.take(order[starts[pattern] : starts[pattern] + lengths[pattern]], axis=0)
        block[:, ~observed[pattern]] = 0
        np.dot(block.T, block, out=cross[pattern])
    return PatternSummary(center, observed[:, 1:], cross)


def _fullest_first(observed: Array) -> Array:
    seen = observed.sum(axis=1)
    return np.argsort(-seen, kind="stable")[: np.count_nonzero(seen)]


def _check_size(patterns: int, size: int) -> None:
    most = limits.SUMMARY_CELLS // size**2
    limits.check(patterns, most, f"missingness patterns for {size - 1} variables")


def _combined(center: Array, observed: Array, cross: Array) -> PatternSummary:
    if not len(observed):
        return PatternSummary(center, observed, cross)
    order, starts = _runs(observed)
    observed, cross = observed[order[starts]], np.add.reduceat(cross[order], starts)
    kept = _fullest_first(observed)
    _check_size(len(kept), cross.shape[-1])
    return PatternSummary(center, observed[kept], cross[kept])


class Total:
    """A running sum of summaries. Merging whenever the backlog has doubled keeps the cost linear."""

    def __init__(self) -> None:
        self._parts: list[PatternSummary] = []
        self._patterns = 0

    def add(self, part: PatternSummary) -> None:
        self._parts.append(part)
        self._patterns += len(part.observed)
        if self._patterns > 2 * len(self._parts[0].observed) + 2000:
            self._patterns = len(self.summary().observed)

    def summary(self) -> PatternSummary:
        if len(self._parts) > 1:
            self._parts = [merge(self._parts)]
        return self._parts[0]


def merge(parts: Sequence[PatternSummary]) -> PatternSummary:
    center = parts[0].center
    if any((part.center != center).any() for part in parts):
        seen = np.array([part.counts @ part.observed for part in parts])
        center = (seen * [part.mean for part in parts]).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    observed = np.concatenate([part.observed for part in parts])
    return _combined(center, observed, np.concatenate([part.about(center) for part in parts]))
