"""Linear algebra on stacks of matrices, where one bad matrix must not spoil the others."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGEST_SWEPT = 10


@lru_cache(maxsize=16)
def identity(size: int) -> Array:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def quadratic(rows: Array, matrices: Array) -> Array:
    """a' M a for each row a."""
    return dot(rows @ matrices, rows)


def solve(matrices: Array, right: Array) -> Array:
    """`np.linalg.solve` on equally long stacks, with NaN for a singular matrix instead of an exception."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))


def inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return solve(matrices, np.broadcast_to(identity(matrices.shape[-1]), matrices.shape))


def cholesky(matrices: Array) -> Array:
    """Lower factors of a stack, with NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2 or len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
    # LAPACK does not say which matrix failed, so factor them all at once, column by column.
    factor = np.zeros(matrices.shape)
    with np.errstate(all="ignore"):
        for j in range(matrices.shape[-1]):
            column = matrices[:, j:, j] - times(factor[:, j:, :j], factor[:, j, :j])
            factor[:, j:, j] = column / np.sqrt(column[:, :1])
    return factor


def log_det_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """Return the log-determinants and inverses of symmetric matrices.

    The log-determinant is NaN unless the matrix is positive definite.
    """
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size)
    if size > 1 and (size > LARGEST_SWEPT or len(flat) < 8 * size):
        log_det = 2 * np.log(diagonal(cholesky(flat))).sum(axis=1)
        return log_det.reshape(matrices.shape[:-2]), inverse(matrices)
    # With many small matrices, a LAPACK call for each costs more than Gauss-Jordan sweeps on all at once.
    swept, log_det = flat.transpose(1, 2, 0).copy(), np.zeros(len(flat))
    for k in range(size):
        column, pivot = swept[k].copy(), swept[k, k].copy()
        column[k] = -1
        swept[k] = swept[:, k] = 0
        swept -= column[:, None] * (column / pivot)
        log_det += np.log(pivot)
    return log_det.reshape(matrices.shape[:-2]), np.negative(swept.transpose(2, 0, 1), order="C").reshape(
        matrices.shape
    )


def positive_definite(matrices: Array, margin: float = 0.0) -> Array:
    """Whether every eigenvalue exceeds the margin, for each matrix of a stack."""
    return diagonal(cholesky(matrices - margin * identity(matrices.shape[-1]))).min(axis=-1, initial=1) > 0


def unit_diagonal(matrices: Array) -> Array:
    """Rescale like a correlation matrix; a zero on the diagonal stays zero."""
    scale = np.sqrt(np.abs(diagonal(matrices)))
    scale = np.where(scale > 0, scale, 1.0)
    return matrices / outer(scale, scale)


def orthonormal_rows(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows with the same span, and the matrix that maps `rows` to them.

    Where the rows are dependent, the spare ones come back as zeros.
    """
    lengths = np.sqrt(dot(rows, rows))
    weights = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    unit = rows * weights[..., None]
    if rows.shape[-2] <= 1:
        return unit, weights[..., None]
    values, vectors = np.linalg.eigh(unit @ transpose(unit))
    stretch = np.where(values > 1e-12, np.maximum(values, 1e-12) ** -0.5, 0.0)
    mapping = transpose(vectors) * stretch[..., None]
    return mapping @ unit, mapping * weights[..., None, :]


@cache
def lower_triangle(size: int) -> tuple[Array, Array]:
    """The indices of a lower triangle, row by row, so that a leading block's entries come first."""
    return np.tril_indices(size)


@cache
def packed_position(size: int) -> Array:
    """Where entry (i, j) of a symmetric matrix stands in `lower_triangle` order."""
    rows, columns = lower_triangle(size)
    position = np.empty((size, size), np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return position


def pack(matrices: Array) -> Array:
    size = matrices.shape[-1]
    rows, columns = lower_triangle(size)
    return matrices.reshape(*matrices.shape[:-2], size * size).take(rows * size + columns, axis=-1)


def unpack(packed: Array, size: int) -> Array:
    return packed.take(packed_position(size), axis=-1)


def augment(mean: Array, cov: Array) -> Array:
    """The second moments of (1, x): means and covariances in one matrix."""
    with_constant = np.concatenate([np.ones_like(mean[..., :1]), mean], axis=-1)
    moments = outer(with_constant, with_constant)
    moments[..., 1:, 1:] += cov
    return moments


def mean_and_cov(moments: Array) -> tuple[Array, Array]:
    """The inverse of `augment`."""
    mean = moments[..., 0, 1:]
    return mean, moments[..., 1:, 1:] - outer(mean, mean)


def long_product(first: Array, second: Array) -> Array:
    """Return `first.T @ second`, for matrices with many rows and few columns.

    The product is taken in pieces small enough that BLAS uses one thread. Its threads wait for each other so often
    that, if another program holds a core, they take twenty times as long.
    """
    step = 2**17 // max(first.shape[1] * second.shape[1], 1)
    if step < 16 or len(first) <= step:
        return first.T @ second
    whole = len(first) - len(first) % step
    left, right = (one[:whole].reshape(-1, step, one.shape[1]) for one in (first, second))
    return (transpose(left) @ right).sum(axis=0) + first[whole:].T @ second[whole:]


def raised_eigenvalues(matrices: Array, least: float) -> Array:
    """The nearest symmetric matrices that have no eigenvalue under `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, least)[..., None, :] @ transpose(vectors)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The different rows, and each row's place among them.

    `np.unique(rows, axis=0, return_inverse=True)` is several times as slow, and has another shape in NumPy 2.0.0.
    """
    order = np.lexsort(rows.T) if rows.shape[1] else np.arange(len(rows))
    ranked, is_new, place = rows[order], np.ones(len(rows), bool), np.empty(len(rows), int)
    is_new[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
    place[order] = np.cumsum(is_new) - 1
    return ranked[is_new], place
