"""Carrying the likelihood's second derivatives from the moments to a model's coordinates."""

from functools import cache

import numpy as np

from fiml.model.structure import Tangents
from fiml.numerics.arrays import Array, lower_triangle, packed_position, transpose, unpack

WORKING_CELLS = 1_000_000
LARGEST_KEPT = 64  # index tables up to this size take 35 MB together


def trace_form(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    """The sum over patterns of tr(A dM_k B dM_l), for every pair of coordinates k and l.

    `first` and `second` hold each pattern's A and B, packed: (batch, patterns, packed). With W and
    T - n W / 2 this is the observed information, but for the model's own curvature; with W and n W / 2,
    the expected information.
    """
    _, patterns, packed = first.shape
    cells, size = rows.left.shape[1:]
    direct_cost = patterns * cells**2 * (8 + size / 4)
    gathered_cost = packed**2 * (4 + patterns / 16 + cells / 32) + packed * cells * (8 + cells / 16)
    direct = direct_cost < gathered_cost
    in_cells = (_pattern_by_pattern if direct else _through_moments)(first, second, rows, columns)
    return transpose(rows.basis) @ in_cells @ columns.basis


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

    Entry (ij, kl) of that Hessian is the sum of A_il B_jk + B_il A_jk, and of the same with k and l swapped. It
    is built for one i at a time, only up to the diagonal, and used at once, so it is never held whole.
    """
    both = packed_jacobian(rows)
    if columns is not rows:
        both = np.concatenate([both, packed_jacobian(columns)], axis=2)
    carried = np.empty(both.shape)
    for i in range(rows.left.shape[2]):
        start, end = i * (i + 1) // 2, (i + 1) * (i + 2) // 2
        products = transpose(first[..., start:end]) @ second[..., :end]
        products += transpose(second[..., start:end]) @ first[..., :end]
        places = (_kept_rearrangement if i < LARGEST_KEPT else _rearrangement)(i + 1)
        straight, crossed = (products.reshape(len(products), -1).take(own, 1) for own in places)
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


def packed_jacobian(tangents: Tangents) -> Array:
    """Each cell's dM as multiples of e_i e_j' + e_j e_i', so that the diagonal counts half: (batch, packed, cells)."""
    i, j = lower_triangle(tangents.left.shape[2])
    left, right = np.ascontiguousarray(transpose(tangents.left)), np.ascontiguousarray(transpose(tangents.right))
    jacobian = left.take(i, 1) * right.take(j, 1)
    jacobian += left.take(j, 1) * right.take(i, 1)
    jacobian[:, i == j] /= 2
    return jacobian
