"""The variance of the score in the moments, allowing for which rows lost their values.

The expected information takes every pattern's rows to be like all others. That fails when values are missing at
random: if y is seen only where x is extreme, those rows say more about y's slope than their number suggests.

So write each row's density as a chain of regressions, from the most observed variable to the least. Given the
variables before it, a regression's score has a variance that needs no saturated fit, and in which the rows' own
spread in those variables can stand for the population's. On complete data this is the expected information.

A direction in the moments is e_i e_j' + e_j e_i', in `lower_triangle` order and without the constant's own entry.
"""

import numpy as np

from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import (
    Array,
    cholesky,
    identity,
    inverse,
    lower_triangle,
    mean_and_cov,
    outer,
    packed_position,
    positive_definite,
    transpose,
    unit_diagonal,
)

WORKING_CELLS = 1_000_000
SINGULAR = 1e-8


def score_variance(patterns: Patterns, moments: Array, terms: NormalTerms) -> Array:
    """(batch, directions, directions), at the moments (batch, d, d) that `terms` belong to."""
    batch, size, _ = moments.shape
    completed = terms.completed / patterns.n[:, None, None]
    regular = positive_definite(completed, SINGULAR)
    completed[~regular] = identity(size)
    seen = np.broadcast_to((patterns.counts[..., None] * patterns.observed).sum(axis=1), (batch, size))
    order = _chain_order(seen, completed)
    # The fewer rows a regression has for each predictor, the more it takes the population's spread for theirs.
    borrowed = np.clip((np.arange(size) - 1) / np.maximum(np.take_along_axis(seen, order, 1), 1), 0, 1)
    borrowed[~regular] = 1
    moments, completed = _in_order(moments[:, None], order), _in_order(completed[:, None], order)
    products = np.zeros((batch, *[size * (size + 1) // 2] * 2))
    step = max(1, WORKING_CELLS // (batch * size**2))
    for first in range(0, patterns.cross.shape[1], step):
        observed = np.take_along_axis(patterns.observed[:, first : first + step], order[:, None], 2)
        cross, standardizing = (
            _in_order(patterns.cross[:, first : first + step], order),
            residual_weights(completed, observed),
        )
        spread = standardizing @ cross @ transpose(standardizing)
        _add_regressions(products, residual_weights(moments, observed), spread, borrowed)
    return _rearranged(products + transpose(products), np.argsort(order, axis=1))


def _chain_order(seen: Array, completed: Array) -> Array:
    """The constant, then the most observed first. The data break ties, so that names and their order do not matter."""
    centrality = np.pad((unit_diagonal(mean_and_cov(completed)[1]) ** 2).sum(axis=2), ((0, 0), (1, 0)))
    centrality[:, 0] = np.inf
    return np.lexsort((-centrality.round(6), -seen.round()), axis=1)


def _in_order(matrices: Array, order: Array) -> Array:
    rows = np.take_along_axis(matrices, order[:, None, :, None], 2)
    return np.take_along_axis(rows, order[:, None, None, :], 3)


def residual_weights(moments: Array, observed: Array) -> Array:
    """Row j turns a pattern's values into variable j's standardized residual, given the observed ones before it."""
    blocks = np.where(outer(observed, observed), moments, identity(observed.shape[-1]))
    return inverse(cholesky(blocks.reshape(-1, *blocks.shape[-2:]))).reshape(blocks.shape) * observed[..., None]


def _add_regressions(products: Array, chain: Array, spread: Array, borrowed: Array) -> None:
    """Regression j adds tr(A dM B dM), with A = a a' from its own row a of the chain, and B from the rows before.

    `products` gathers each entry of A times each entry of B. Both are zero past variable j.
    """
    counts, pulled = spread[..., :1, 0], np.tril(spread, -1) @ chain
    as_observed, as_expected = np.zeros((2, *chain.shape[:2], products.shape[1]))
    for j in range(chain.shape[-1]):
        i, k = lower_triangle(j + 1)
        row, across, end = chain[:, :, j], pulled[:, :, j], len(i)
        square = row[..., i] * row[..., k]
        weight = borrowed[:, j, None, None]
        before = (1 - weight) * as_observed[..., :end] + weight * as_expected[..., :end]
        if j:
            products[:, :end, :end] += transpose(square) @ (before + counts * square / 2)
        as_expected[..., :end] += counts * square
        as_observed[..., :end] += spread[..., j, j, None] * square + row[..., i] * across[..., k]
        as_observed[..., :end] += across[..., i] * row[..., k]


def _rearranged(products: Array, rank: Array) -> Array:
    """Entry (ij, kl) is products[il, jk] + products[ik, jl], with each variable back in its own place."""
    batch, size = rank.shape
    position = packed_position(size)[rank[:, :, None], rank[:, None, :]]
    k, m = (index[1:] for index in lower_triangle(size))
    problems, variance = np.arange(batch)[:, None, None], np.empty((batch, len(k), len(k)))
    for i in range(1, size):
        of_i, others = position[:, i : i + 1], position[:, : i + 1]
        block = products[problems, of_i[..., m], others[..., k]] + products[problems, of_i[..., k], others[..., m]]
        variance[:, k == i] = block
    return variance
