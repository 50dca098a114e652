"""Carrying the likelihood's second derivatives from the moments to a model's coordinates."""

from functools import cache

import numpy as np

from fiml.likelihood.normal.lost_information import Sides, lost_in_means, lost_in_spread, thin_rows
from fiml.likelihood.normal.terms import NormalTerms
from fiml.model.structure import Tangents
from fiml.numerics.arrays import Array, lower_triangle, pack, packed_position, transpose, unpack

WORKING_CELLS = 1_000_000
HELD_WHOLE = 30_000
CALLS_COST = 200_000  # of the calls for one run of patterns in one problem
LARGEST_KEPT = 64  # index tables up to this size take 35 MB together


def trace_form(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    """The sum over patterns of tr(A dM_k B dM_l), for every pair of coordinates k and l.

    `first` and `second` hold each pattern's A and B, packed: (batch, patterns, packed). With W and
    T - n W / 2 this is the observed information, but for the model's own curvature; with W and n W / 2,
    the expected information.
    """
    direct, gathered = _costs(first.shape[1], *rows.left.shape[1:])
    in_cells = (_pattern_by_pattern if direct < gathered else _through_moments)(first, second, rows, columns)
    return transpose(rows.basis) @ in_cells @ columns.basis


def _costs(patterns: int, cells: int, size: int) -> tuple[float, float]:
    """Of the two routes, in nanoseconds or so."""
    packed = size * (size + 1) // 2
    gathered = packed**2 * (4 + patterns / 16 + cells / 32) + packed * cells * (8 + cells / 16)
    return patterns * cells**2 * (8 + size / 4), gathered


def observed_form(terms: NormalTerms, tangents: Tangents) -> Array:
    """The observed information, but for the model's own curvature."""
    if not _holes_are_cheaper(terms, tangents):
        return trace_form(terms.inverse, terms.bend, tangents, tangents)
    precision, in_cells = terms.precision, _completed(terms, tangents)
    for problem in _with_holes(terms):
        sides = _sides(precision, tangents, problem)
        in_cells[problem] -= lost_in_means(terms, problem, sides) + lost_in_spread(terms, problem, sides, sides)
    return transpose(tangents.basis) @ in_cells @ tangents.basis


def complete_form(terms: NormalTerms, tangents: Tangents) -> Array:
    """The same for the E step's complete data."""
    cells, size = tangents.left.shape[1:]
    direct, gathered = _costs(1, cells, size)
    if direct < max(gathered, CALLS_COST / len(terms.moments)):
        return transpose(tangents.basis) @ _completed(terms, tangents) @ tangents.basis
    return trace_form(pack(terms.precision)[:, None], pack(_complete_bend(terms))[:, None], tangents, tangents)


def _completed(terms: NormalTerms, tangents: Tangents) -> Array:
    return _one_pattern(terms.precision, _complete_bend(terms), tangents, tangents)


def _complete_bend(terms: NormalTerms) -> Array:
    """K S K - N K / 2"""
    return 2 * terms.gradient + terms.patterns.n[:, None, None] / 2 * terms.precision


def expected_form(terms: NormalTerms, rows: Tangents, columns: Tangents) -> Array:
    """The information expected if each row keeps its pattern."""
    if not _holes_are_cheaper(terms, rows):
        return trace_form(terms.inverse, terms.inverse * terms.patterns.counts[..., None] / 2, rows, columns)
    precision = terms.precision
    in_cells = _one_pattern(
        precision, terms.summed_inverse - terms.patterns.n[:, None, None] / 2 * precision, rows, columns
    )
    for problem in _with_holes(terms):
        sides = _sides(precision, rows, problem)
        in_cells[problem] += lost_in_spread(
            terms, problem, sides, sides if columns is rows else _sides(precision, columns, problem)
        )
    return transpose(rows.basis) @ in_cells @ columns.basis


def _holes_are_cheaper(terms: NormalTerms, tangents: Tangents) -> bool:
    """A difference of two informations cannot be exactly 0, as it must be for a pair that is never observed."""
    patterns, (cells, size) = terms.patterns, tangents.left.shape[1:]
    count = patterns.cross.shape[1]
    dense = min(_costs(count, cells, size)) + count * size**2 * (10 + size / 8)
    thin = _costs(1, cells, size)[0]
    if patterns.runs and dense > CALLS_COST:
        thin += CALLS_COST * len(patterns.runs) + thin_rows(patterns) * cells * (4 + cells / 40)
    elif patterns.runs:
        return False
    return bool(thin < dense and patterns.pair_counts.all())


def _with_holes(terms: NormalTerms) -> list[int]:
    return np.flatnonzero(np.isfinite(terms.loglik)).tolist() if terms.patterns.runs else []


def _sides(precision: Array, tangents: Tangents, problem: int) -> Sides:
    return precision[problem] @ tangents.left[problem].T, precision[problem] @ tangents.right[problem].T


def _one_pattern(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    left, right = transpose(columns.left), transpose(columns.right)
    near, far = rows.left @ first, rows.right @ second
    crossed = (near @ right) * (far @ left)
    total = (near @ left) * (far @ right)
    near, far = rows.right @ first, rows.left @ second
    total += (near @ right) * (far @ left)
    total += crossed
    total += transpose(crossed) if columns is rows else (near @ left) * (far @ right)
    return total


def _pattern_by_pattern(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    """Four products of bilinear forms for each pair of cells: best with few patterns."""
    batch, patterns, _ = first.shape
    cells, size = rows.left.shape[1:]
    sides = [(rows.left, rows.right), (rows.right, rows.left)]
    ends = [transpose(columns.left)[:, None], transpose(columns.right)[:, None]]
    total = np.zeros((batch, cells, columns.left.shape[1]))
    step = max(1, WORKING_CELLS // max(total.size, 1))
    for start in range(0, patterns, step):
        a, b = (unpack(packed[:, start : start + step], size) for packed in (first, second))
        for one, other in sides:
            through_a, through_b = one[:, None] @ a, other[:, None] @ b
            for near, far in (ends, ends[::-1]):
                total += np.einsum("bpkl,bpkl->bkl", through_a @ near, through_b @ far)
    return total


def _through_moments(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    """Matrix products across the patterns, rearranged into the Hessian in the moments: best with many patterns.

    Entry (ij, kl) of that Hessian is the sum of A_il B_jk + B_il A_jk, and of the same with k and l swapped.
    Unless it is small, it is built for one i at a time, only up to the diagonal, and used at once.
    """
    both = packed_jacobian(rows)
    if first.shape[2] ** 2 * len(first) <= HELD_WHOLE:
        products = transpose(first) @ second
        straight, crossed = (
            (products + transpose(products))
            .reshape(len(first), -1)
            .take(_whole_rearrangement(rows.left.shape[2]), 1)
            .swapaxes(0, 1)
        )
        return transpose(both) @ (straight + crossed) @ (both if columns is rows else packed_jacobian(columns))
    if columns is not rows:
        both = np.concatenate([both, packed_jacobian(columns)], axis=2)
    carried = np.empty(both.shape)
    for i in range(rows.left.shape[2]):
        start, end = i * (i + 1) // 2, (i + 1) * (i + 2) // 2
        products = transpose(first[..., start:end]) @ second[..., :end]
        products += transpose(second[..., start:end]) @ first[..., :end]
        places = (_kept_rearrangement if i < LARGEST_KEPT else _rearrangement)(i + 1)
        straight, crossed = (products.reshape(len(products), -1).take(place, 1) for place in places)
        straight += crossed
        straight[..., start:] /= 2
        np.matmul(straight, both[:, :end], out=carried[:, start:end])
    if columns is rows:
        half = transpose(both) @ carried
        return half + transpose(half)
    cells = rows.left.shape[1]
    return transpose(both[..., :cells]) @ carried[..., cells:] + transpose(carried[..., :cells]) @ both[..., cells:]


def _rearrangement(size: int) -> tuple[Array, Array]:
    """Where products[l, jk] and products[k, jl] stand, for each j and each packed kl."""
    k, m = lower_triangle(size)
    position = packed_position(size)
    return m * len(k) + position[:, k], k * len(k) + position[:, m]


_kept_rearrangement = cache(_rearrangement)


@cache
def _whole_rearrangement(size: int) -> Array:
    """Where products[il, jk] and products[ik, jl] stand, for each packed ij and kl."""
    (i, j), position = lower_triangle(size), packed_position(size)
    return np.stack([position[i][:, near] * len(i) + position[j][:, far] for near, far in ((j, i), (i, j))])


def packed_jacobian(tangents: Tangents) -> Array:
    """Each cell's dM as multiples of e_i e_j' + e_j e_i', so that the diagonal counts half: (batch, packed, cells)."""
    i, j = lower_triangle(tangents.left.shape[2])
    left, right = np.ascontiguousarray(transpose(tangents.left)), np.ascontiguousarray(transpose(tangents.right))
    jacobian = left.take(i, 1) * right.take(j, 1)
    jacobian += left.take(j, 1) * right.take(i, 1)
    jacobian[:, i == j] /= 2
    return jacobian
