"""Carrying the likelihood's second derivatives from the moments to a model's coordinates."""

from functools import lru_cache

import numpy as np

from fiml.arrays import Array, lower_triangle, packed_position, transpose, unpack
from fiml.structure import Tangents

WORKING_CELLS = 1_000_000
LARGEST_PACKED = 6_000  # beyond this the Hessian in the moments takes over 280 MB


def trace_form(first: Array, second: Array, rows: Tangents, columns: Tangents) -> Array:
    """The sum over patterns of tr(A dM_k B dM_l), for every pair of coordinates k and l.

    `first` and `second` hold each pattern's A and B, packed: (batch, patterns, packed). With W and
    T - n W / 2 this is the observed information, but for the model's own curvature; with W and n W / 2,
    the expected information.
    """
    _, patterns, packed = first.shape
    cells, size = rows.left.shape[1:]
    direct_cost = patterns * cells**2 * (8 + size / 4)
    gathered_cost = packed**2 * (8 + (patterns + cells) / 16) + packed * cells * (8 + cells / 16)
    direct = direct_cost < gathered_cost or packed > LARGEST_PACKED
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
    """One matrix product across the patterns, rearranged into the Hessian in the moments."""
    size = rows.left.shape[2]
    products = transpose(first) @ second
    products = products + transpose(products)
    straight, crossed = _rearrangement(size)
    position = packed_position(size)
    hessian = np.empty_like(products)
    for i in range(size):
        slab = products[:, position[i]].reshape(len(products), -1)
        entries = slice(position[i, 0], position[i, i] + 1)
        np.add(slab.take(straight[: i + 1], 1), slab.take(crossed[: i + 1], 1), out=hessian[:, entries])
    jacobian = _packed_jacobian(rows)
    return jacobian @ hessian @ transpose(jacobian if columns is rows else _packed_jacobian(columns))


@lru_cache(maxsize=16)
def _rearrangement(size: int) -> tuple[Array, Array]:
    """Entry (ij, kl) of the Hessian is products[il, jk] + products[ik, jl]; index those within slab i."""
    k, m = lower_triangle(size)
    position = packed_position(size)
    return m * len(k) + position[:, k], k * len(k) + position[:, m]


def _packed_jacobian(tangents: Tangents) -> Array:
    """Each cell's dM as multiples of e_i e_j' + e_j e_i', so that the diagonal counts half."""
    i, j = lower_triangle(tangents.left.shape[2])
    left, right = tangents.left, tangents.right
    return (left.take(i, 2) * right.take(j, 2) + left.take(j, 2) * right.take(i, 2)) * np.where(i == j, 0.5, 1)
