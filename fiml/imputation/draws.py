"""The two random steps of imputation, on a batch of data sets (von Hippel 2016, eq. 12 and 16 to 18)."""

from dataclasses import replace

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array, cholesky, diagonal, inverse, transpose
from fiml.numerics.batches import Streams


def draw_missing(moments: Array, stack: RowStack, patterns: Patterns, streams: Streams) -> Array:
    """Rows (batch, n, d) whose missing values come from their conditional normal distribution.

    A whole row z is drawn afresh, and moved by the regression on its observed part: z + M W (x - z).
    """
    noise = streams.normal(*stack.values.shape[1:])
    noise[..., 0] = 1
    fresh, present = noise @ transpose(cholesky(moments)), stack.present
    gap = (stack.values - fresh) * present
    gap[..., 0] = 0
    for rows, _, weighted in weighted_rows(NormalTerms(patterns, moments).inverse, replace(stack, values=gap)):
        fresh[:, rows] += weighted @ moments
    fresh[..., 1:] = np.where(present, stack.values, fresh)[..., 1:]
    return fresh


class Regressions:
    """Each variable's least-squares regression on those before it, from which parameters are drawn."""

    def __init__(self, crosses: list[Array]) -> None:
        """`crosses[j]` holds the cross-products up to variable j, of the rows that have it; or one serves all."""
        size = crosses[-1].shape[-1]
        roots = [cholesky(cross) for cross in crosses]
        self._inverses = [inverse(root) for root in roots]
        source = [min(j, len(crosses) - 1) for j in range(size)]
        self._root_rss = np.stack([roots[source[j]][:, j, j] for j in range(size)], axis=1)
        self._residual_df = np.stack([crosses[source[j]][:, 0, 0] - j for j in range(size)], axis=1)

    def possible(self, prior_df: float) -> Array:
        """For each data set and variable, whether the posterior is proper."""
        enough = (self._residual_df >= 1) & (self._residual_df + prior_df > 0)
        return enough & (self._root_rss > 1e-6)

    def draw(self, prior_df: float, streams: Streams) -> Array:
        """Draw moments from the posterior: each residual variance as RSS / chi-square, and then its coefficients."""
        batch, size = self._root_rss.shape
        sd = self._root_rss / np.sqrt(streams.chi_square(np.maximum(self._residual_df + prior_df, 1e-3)))
        sd[:, 0] = 1
        # With L L' the cross-products, row j of L^-1 holds the regression, and the rows above a root of its covariance.
        weights = self._root_rss[..., None] * np.eye(size) - sd[..., None] * np.tril(streams.normal(size, size), -1)
        if len(self._inverses) == 1:
            residuals = weights @ self._inverses[0]
        else:
            residuals = np.zeros((batch, size, size))
            for j, inverted in enumerate(self._inverses):
                residuals[:, j, : j + 1] = (weights[:, j, None, : j + 1] @ inverted)[:, 0]
        root = inverse(residuals) * sd[:, None, :]
        return root @ transpose(root)


def most_observed_first(patterns: Patterns) -> Array:
    """Each data set's order of variables (batch, d), in which a monotone pattern is a staircase."""
    seen = (patterns.counts[..., None] * patterns.observed).sum(axis=1)
    return np.argsort(-seen, axis=1, kind="stable")


def is_monotone(patterns: Patterns) -> Array:
    observed = np.take_along_axis(patterns.observed, most_observed_first(patterns)[:, None], axis=2)
    gaps: Array = (observed[..., 1:] > observed[..., :-1]) & (patterns.counts[..., None] > 0)
    return gaps.sum(axis=(1, 2)) == 0


def reordered(matrices: Array, order: Array) -> Array:
    return np.take_along_axis(np.take_along_axis(matrices, order[:, :, None], 1), order[:, None, :], 2)


def monotone_regressions(patterns: Patterns) -> Regressions:
    order = most_observed_first(patterns)
    observed = np.take_along_axis(patterns.observed, order[:, None], axis=2)
    totals = (np.einsum("bp,bpij->bij", observed[..., j], patterns.cross) for j in range(order.shape[1]))
    return Regressions([reordered(total, order)[:, : j + 1, : j + 1] for j, total in enumerate(totals)])


def monitored(moments: Array) -> Array:
    """What the convergence diagnostic watches: each variable's mean and log variance."""
    mean = moments[:, 0, 1:]
    return np.concatenate([mean, np.log(diagonal(moments)[:, 1:] - mean**2)], axis=1)
