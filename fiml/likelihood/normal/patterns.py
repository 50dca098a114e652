"""Pattern summaries, cut into blocks of a few fixed shapes so that the likelihood is rarely compiled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.likelihood.normal.kernel import likelihood_terms
from fiml.numerics.arrays import Array, identity
from fiml.numerics.runtime import Kernel

KERNEL = Kernel(likelihood_terms, "terms")

# Padded size -> patterns in a block, for one problem at a time. A block stays within the processor's cache.
SINGLE_BLOCKS = {16: 16, 32: 32, 48: 16, 64: 16, 96: 8, 128: 4, 160: 4, 208: 2}
BATCH_SIZES = (3, 4, 5, 6, 7, 8, 10, 12, 16)
FEW = 2  # this many problems are cheaper one by one than in a padded batch
SMALL_BATCH = 32
LARGE_BATCH = 256


@dataclass(frozen=True)
class Terms:
    """The likelihood at given moments. See `likelihood` for the meaning of the last two."""

    loglik: Array  # (batch,)
    gradient: Array  # (batch, d, d)
    inverse: Array  # (batch, patterns, packed): W
    bend: Array  # (batch, patterns, packed): T - n W / 2


@dataclass(frozen=True)
class Patterns:
    """One group's data. A batch axis of length 1 is shared by all problems; unused slots hold zeros."""

    observed: Array  # (batch, patterns, d)
    cross: Array  # (batch, patterns, d, d)

    @classmethod
    def complete(cls, cross: Array) -> Patterns:
        """A single pattern with nothing missing, from cross-products (batch, d, d)."""
        return cls(np.ones((len(cross), 1, cross.shape[-1]), bool), cross[:, None])

    @property
    def counts(self) -> Array:
        return self.cross[:, :, 0, 0]

    @cached_property
    def n(self) -> Array:
        return self.counts.sum(axis=1)

    def take(self, which: Array) -> Patterns:
        return self if len(self.cross) == 1 else Patterns(self.observed[which], self.cross[which])

    def terms(self, moments: Array) -> Terms:
        """Evaluate the likelihood at moments (batch, d, d)."""
        batch, size = moments.shape[:2]
        count, packed = self.cross.shape[1], size * (size + 1) // 2
        shape = _block_shape(batch, count, size)
        padded = identity(shape[2])[None].repeat(-(-batch // shape[0]) * shape[0], axis=0)
        padded[:batch, :size, :size] = moments
        loglik, gradient = np.zeros(batch), np.zeros(moments.shape)
        inverse, bend = np.empty((2, batch, count, packed))
        blocks = [
            (slice(first, first + shape[0]), slice(slot, slot + shape[1]))
            for first in range(0, batch, shape[0])
            for slot in range(0, count, shape[1])
        ]
        calls = ((padded[rows], *self._block(rows, slots, shape), np.array(size)) for rows, slots in blocks)
        for (rows, slots), block in zip(blocks, KERNEL.map(calls), strict=True):
            used, filled = inverse[rows, slots].shape[:2]
            loglik[rows] += block[0][:used]
            gradient[rows] += block[1][:used, :size, :size]
            inverse[rows, slots] = block[2][:used, :filled, :packed]
            bend[rows, slots] = block[3][:used, :filled, :packed]
        return Terms(loglik, gradient, inverse, bend)

    def _block(self, rows: slice, slots: slice, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        shared = len(self.cross) == 1
        part = self.cross[slice(None) if shared else rows, slots]
        used, filled, size = shape[0] if shared else len(part), part.shape[1], part.shape[2]
        observed, cross = np.zeros(shape, bool), np.zeros((*shape, shape[2]))
        observed[:, :, :size] = True
        observed[:used, :filled, :size] = self.observed[slice(None) if shared else rows, slots]
        cross[:used, :filled, :size, :size] = part
        return observed, cross


def _block_shape(batch: int, patterns: int, size: int) -> tuple[int, int, int]:
    """Problems, patterns and variables in one call of the compiled likelihood."""
    if batch <= FEW or size > BATCH_SIZES[-1]:
        padded = next(bucket for bucket in SINGLE_BLOCKS if bucket >= size)
        # Every fit also evaluates one complete pattern, which in a large block would be mostly padding.
        return 1, 1 if patterns == 1 and padded > min(SINGLE_BLOCKS) else SINGLE_BLOCKS[padded], padded
    padded = next(bucket for bucket in BATCH_SIZES if bucket >= size)
    slots = 2 if patterns <= 2 else 8
    large = batch > 4 * SMALL_BATCH and slots * padded**2 <= 400
    return LARGE_BATCH if large else SMALL_BATCH, slots, padded


def completed_cross(moments: Array, gradient: Array, n: Array) -> Array:
    """The E step: the complete data's expected cross-products, read off the gradient by Fisher's identity."""
    cross = n[:, None, None] * moments + 2 * moments @ gradient @ moments
    cross = (cross + cross.swapaxes(1, 2)) / 2
    cross[:, 0, 0] = n
    return cross
