"""One group's pattern summaries, and where their holes are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fiml.numerics.arrays import Array, diagonal, identity, transpose

RUN_CELLS = 100_000  # patterns times holes times variables, so that a run's arrays stay within the processor's cache
WORTH_A_RUN = 800  # padding of this many cells costs as much as the calls for one more run
NOTHING_LEFT = 1e-14  # of a pattern's largest sum of squares


@dataclass(frozen=True)
class Run:
    """Neighbouring patterns, each padded to the same number of holes."""

    slots: slice
    missing: Array  # (batch, patterns, holes) the variables; padding is one past the last
    size: int

    def take(self, which: Array) -> Run:
        return self if len(self.missing) == 1 else Run(self.slots, self.missing[which], self.size)

    def selectors(self) -> Array:
        """Rows of the identity for the missing variables, and zeros for padding: (batch, patterns, holes, d)."""
        return identity(self.size + 1)[:, :-1].take(self.missing, axis=0)

    @cached_property
    def padding(self) -> Array:
        """(batch, patterns, holes, holes), with ones on the diagonal where there is no hole."""
        return (self.missing == self.size)[..., None] * identity(self.missing.shape[2])


@dataclass(frozen=True)
class Patterns:
    """A batch axis of length 1 is shared by all problems; unused slots hold zeros."""

    observed: Array  # (batch, patterns, d)
    cross: Array  # (batch, patterns, d, d)

    @classmethod
    def complete(cls, cross: Array) -> Patterns:
        """A single pattern with nothing missing, from cross-products (batch, d, d)."""
        return cls(np.ones((len(cross), 1, cross.shape[-1]), bool), cross[:, None])

    @cached_property
    def counts(self) -> Array:
        return self.cross[:, :, 0, 0].copy()

    @cached_property
    def n(self) -> Array:
        return self.counts.sum(axis=1)

    @cached_property
    def total(self) -> Array:
        return self.cross.sum(axis=1)

    @cached_property
    def pair_counts(self) -> Array:
        """In how many rows each two of (1, x) are observed: (batch, d, d)."""
        observed = self.observed.astype(float)
        return transpose(observed * self.counts[..., None]) @ observed

    def take(self, which: Array) -> Patterns:
        if len(self.cross) == 1 or np.array_equal(which, np.arange(len(self.cross))):
            return self
        part = Patterns(self.observed[which], self.cross[which])
        vars(part).update(
            runs=[run.take(which) for run in self.runs], total=self.total[which], pair_counts=self.pair_counts[which]
        )
        return part

    @cached_property
    def runs(self) -> list[Run]:
        """They cover every pattern with a hole."""
        size, observed = self.observed.shape[2], self.observed
        if (observed == observed[:1]).all():
            observed = observed[:1]
        lacking = ~observed & observed[..., :1]  # a pattern without the constant has no rows
        holes = lacking.sum(axis=2).max(axis=0)
        if not holes.any():
            return []
        missing = np.sort(np.where(lacking, np.arange(size), size), axis=2)
        return [Run(slots, missing[:, slots, : holes[slots].max()].copy(), size) for slots in _cuts(holes, size)]

    @cached_property
    def root_rows(self) -> list[tuple[Array, Array]]:
        """For a single problem: each run's fewest rows that have its cross-products, and the pattern of each."""
        return [_root_rows(self.cross[0, run.slots]) for run in self.runs]


def _cuts(holes: Array, size: int) -> list[slice]:
    """A run ends where padding its patterns to the next one's holes would cost more than it saves."""
    first, last = np.flatnonzero(holes)[[0, -1]].tolist()
    most = np.maximum.accumulate(holes[: last + 1])
    starts = [first]
    for step in (np.flatnonzero(np.diff(most[first:])) + first + 1).tolist():
        if (most[step] - holes[starts[-1] : step]).sum() * size > WORTH_A_RUN:
            starts.append(step)
    cuts = []
    for start, end in pairwise([*starts, last + 1]):
        length = max(1, RUN_CELLS // (int(most[end - 1]) * size))
        cuts += [slice(place, min(place + length, end)) for place in range(start, end, length)]
    return [slots for slots in cuts if holes[slots].any()]


def _root_rows(cross: Array) -> tuple[Array, Array]:
    """Cholesky's method with pivoting, on all patterns at once. A pattern of one row is done in one step."""
    left, patterns = diagonal(cross).copy(), np.arange(len(cross))
    floor, found = NOTHING_LEFT * left.max(axis=1), np.zeros((len(cross), 0, cross.shape[1]))
    rows, owners = [found[:0].reshape(0, cross.shape[1])], [patterns[:0]]
    for _ in range(cross.shape[1]):
        going = left.max(axis=1) > floor
        if not going.all():
            left, floor, found, patterns = left[going], floor[going], found[going], patterns[going]
        if not len(patterns):
            break
        each, pivot = np.arange(len(patterns)), left.argmax(axis=1)
        row = (cross[patterns, pivot] - (found[each, :, pivot][:, None] @ found)[:, 0]) / np.sqrt(
            left[each, pivot, None]
        )
        left -= row**2
        found = np.concatenate([found, row[:, None]], axis=1)
        rows.append(row)
        owners.append(patterns)
    return np.concatenate(rows), np.concatenate(owners)
