"""What the holes take from the complete data's information (Louis 1982), as products of thin matrices.

With X = K dM K, a complete row's score is x' X x / 2. Given the observed values, x has the mean m and the covariance
C, so two such scores have the covariance m' X1 C X2 m + tr(X1 C X2 C) / 2. Since C is zero outside the missing block,
the first term takes one row of a thin matrix for each hole, and the second one for each pair of a pattern's holes.
"""

from collections.abc import Iterator

import numpy as np

from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array, cholesky, times, transpose

THIN_CELLS = 150_000

Sides = tuple[Array, Array]  # (d, cells) each: K times a cell's two vectors, so that X = a b' + b a'


def thin_rows(patterns: Patterns) -> float:
    """How many rows those matrices have, on average over the batch."""
    size, count = patterns.observed.shape[2], 0.0
    for run in patterns.runs:
        holes, counts = run.missing.shape[2], patterns.counts[:, run.slots]
        count += counts.shape[1] * holes * (holes + 1) / 2 + holes * np.minimum(counts, size).sum() / len(counts)
    return count


def lost_in_means(terms: NormalTerms, problem: int, sides: Sides) -> Array:
    """The sum over rows of m' X1 C X2 m, for each two cells."""
    patterns, total = terms.patterns.take(np.array([problem])), np.zeros([sides[0].shape[1]] * 2)
    for run, (rows, owners), roots in zip(patterns.runs, patterns.root_rows, _roots(terms, problem), strict=True):
        first, second = (_products(roots, side) for side in sides)
        for chosen in _pieces(len(rows), run.missing.shape[2] * len(total)):
            pattern = owners[chosen]
            root = roots[pattern]
            filled = rows[chosen] - times(transpose(root), times(root, rows[chosen] @ terms.precision[problem]))
            row, hole = np.nonzero(run.missing[0, pattern] < run.size)
            thin = first[pattern[row], hole] * (filled @ sides[1])[row]
            thin += second[pattern[row], hole] * (filled @ sides[0])[row]
            total += thin.T @ thin
    return total


def lost_in_spread(terms: NormalTerms, problem: int, rows: Sides, columns: Sides) -> Array:
    """The sum over rows of tr(X1 C X2 C) / 2, for each cell of `rows` and each of `columns`."""
    patterns, total = terms.patterns, np.zeros((rows[0].shape[1], columns[0].shape[1]))
    counts = patterns.counts[problem % len(patterns.counts)]
    for run, roots in zip(patterns.runs, _roots(terms, problem), strict=True):
        weighted, holes = roots * counts[run.slots, None, None] ** 0.25, roots.shape[1]
        for chosen in _pieces(len(roots), holes * (holes + 1) // 2 * len(total)):
            thin = _pairs(weighted[chosen], rows)
            total += thin.T @ (thin if columns is rows else _pairs(weighted[chosen], columns))
    return total


def _roots(terms: NormalTerms, problem: int) -> Iterator[Array]:
    """For each run, R (patterns, holes, d) with R' R = C."""
    for shared, conditional in zip(terms.patterns.runs, terms.conditional, strict=True):
        run = shared.take(np.array([problem]))
        yield transpose(cholesky(conditional[problem] + run.padding[0])) @ run.selectors()[0]


def _products(blocks: Array, side: Array) -> Array:
    return (blocks.reshape(-1, len(side)) @ side).reshape(*blocks.shape[:2], -1)


def _pairs(roots: Array, sides: Sides) -> Array:
    """The lower triangle of R X R', with the diagonal weighted to count half."""
    by_hole = np.ascontiguousarray(roots.swapaxes(0, 1))
    first, second = (_products(by_hole, side) for side in sides)
    holes = len(first)
    thin = np.empty((holes * (holes + 1) // 2, *first.shape[1:]))
    for i in range(holes):
        part = thin[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2]
        np.multiply(first[i], second[: i + 1], out=part)
        part[:-1] += second[i] * first[:i]
        part[-1] *= np.sqrt(2)
    return thin.reshape(-1, thin.shape[2])


def _pieces(count: int, cells_each: int) -> Iterator[slice]:
    step = max(1, THIN_CELLS // max(cells_each, 1))
    return (slice(first, first + step) for first in range(0, count, step))
