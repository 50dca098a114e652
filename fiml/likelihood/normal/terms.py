"""The normal log-likelihood and its derivatives in the moments M, in closed form.

For a pattern with n rows and cross-products V, let W be the inverse of its observed block of M, padded with zeros,
and T = W V W. Then

    d loglik   = tr((T - n W) dM) / 2
    -d2 loglik = tr(W dM (T - n W / 2) dM)

One inverse K of all of M serves every pattern. The inverse C of K's missing block is the covariance of the missing
values given the others, -C K holds their regressions on those, and W = K - K C K. So a pattern costs little more than
its holes, and the sum of T - n W is K (S - N M) K, where S is the E step's cross-products of all N rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fiml.likelihood.normal.patterns import Patterns, Run
from fiml.numerics.arrays import Array, log_det_and_inverse, outer, pack, transpose, unpack

WORKING_CELLS = 200_000


class NormalTerms:
    """At moments (batch, d, d). Everything is NaN unless they are positive definite."""

    @np.errstate(all="ignore")
    def __init__(self, patterns: Patterns, moments: Array) -> None:
        self.patterns, self.moments = patterns, moments
        log_det, self.precision = log_det_and_inverse(moments)
        values = patterns.pair_counts.trace(axis1=1, axis2=2) - patterns.n
        deviance = (
            patterns.n * (log_det - 1) + values * np.log(2 * np.pi) + (self.precision * patterns.total).sum(axis=(1, 2))
        )
        filled, self.conditional = np.zeros(moments.shape), list[Array]()  # each run's C
        for run in patterns.runs:
            selectors, rows = self.missing_rows(run)
            log_dets, conditional = log_det_and_inverse(rows @ transpose(selectors) + run.padding)
            conditional -= run.padding
            counts, weights = patterns.counts[:, run.slots], conditional @ rows
            predicted = weights @ patterns.cross[:, run.slots]
            deviance += (counts * log_dets).sum(axis=1) - np.einsum("bphd,bphd->b", predicted, rows)
            among_missing = predicted @ transpose(weights) + counts[..., None, None] * conditional
            filled += transpose(_stacked(selectors)) @ _stacked(among_missing / 2 @ selectors - predicted)
            self.conditional.append(conditional)
        self.loglik = -deviance / 2
        self.completed = patterns.total + filled + transpose(filled)

    def missing_rows(self, run: Run) -> tuple[Array, Array]:
        """The selectors, and K's rows for the missing variables: (batch, patterns, holes, d)."""
        selectors = run.selectors()
        return selectors, (_stacked(selectors) @ self.precision).reshape(len(self.precision), *selectors.shape[1:])

    @cached_property
    def gradient(self) -> Array:
        """Exactly 0 for a pair that is never observed together."""
        half = self.precision @ (self.completed - self.patterns.n[:, None, None] * self.moments) @ self.precision
        return (half + transpose(half)) * ((self.patterns.pair_counts > 0) / 4)

    @cached_property
    def summed_inverse(self) -> Array:
        """The sum of n W."""
        lost = np.zeros(self.moments.shape)
        for run, conditional in zip(self.patterns.runs, self.conditional, strict=True):
            selectors = run.selectors()
            lost += transpose(_stacked(selectors)) @ _stacked(
                self.patterns.counts[:, run.slots, None, None] * conditional @ selectors
            )
        total = self.patterns.n[:, None, None] * self.precision - self.precision @ lost @ self.precision
        return total * (self.patterns.pair_counts > 0)

    @cached_property
    def inverse(self) -> Array:
        """Each pattern's W, packed: (batch, patterns, packed)."""
        inverse = pack(self.precision)[:, None].repeat(self.patterns.cross.shape[1], axis=1)
        for run, conditional in zip(self.patterns.runs, self.conditional, strict=True):
            rows = self.missing_rows(run)[1]
            inverse[:, run.slots] -= pack(transpose(rows) @ (conditional @ rows))
        for slots in self._blocks():
            observed = self.patterns.observed[:, slots]
            inverse[:, slots] *= pack(outer(observed, observed))
        return inverse

    @cached_property
    def bend(self) -> Array:
        """Each pattern's T - n W / 2, packed."""
        bend = self.inverse * (self.patterns.counts[..., None] / -2)
        for slots in self._blocks():
            inverse = unpack(self.inverse[:, slots], self.moments.shape[-1])
            bend[:, slots] += pack(inverse @ self.patterns.cross[:, slots] @ inverse)
        return bend

    def _blocks(self) -> Iterator[slice]:
        step = max(1, WORKING_CELLS // self.moments.size)
        return (slice(first, first + step) for first in range(0, self.patterns.cross.shape[1], step))


def _stacked(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), -1, blocks.shape[-1])
