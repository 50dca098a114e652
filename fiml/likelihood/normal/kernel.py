"""The one likelihood: multivariate normal, summed over missingness patterns.

For a pattern with n rows, k observed variables and cross-products V, let W be the inverse of its observed
block of the moments, padded with zeros, and T = W V W. Then

    loglik  = -(n log det(block) + tr(W V) - n + n k log 2 pi) / 2
    d loglik = tr((T - n W) dM) / 2
    -d2 loglik = tr(W dM (T - n W / 2) dM)

The lone -n takes out the constant's share of tr(W V). Nothing here calls LAPACK: batched LAPACK calls
inside compiled code can wait on each other for ever in JAX's thread pool.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def likelihood_terms(moments: Array, observed: Array, cross: Array, size: Array) -> tuple[Array, ...]:
    """The log-likelihood, its gradient in the moments, and each pattern's W and T - n W / 2, packed.

    Variables from `size` on only pad the shape: their moments are the identity, and they are never observed.
    """
    log_det, inverse = _invert_blocks(moments, observed, size)
    sandwich = _product(_product(inverse, cross), inverse)
    weighted = cross[..., :1, :1] * inverse
    gradient = (sandwich - weighted).sum(axis=-3) / 2
    value = _total(log_det, inverse, observed, cross)
    return value, gradient, _pack(inverse), _pack(sandwich - weighted / 2)


def _total(log_det: Array, inverse: Array, observed: Array, cross: Array) -> Array:
    constant = observed[..., 1:].sum(axis=-1) * np.log(2 * np.pi) - 1
    by_pattern = cross[..., 0, 0] * (log_det + constant) + (inverse * cross).sum(axis=(-2, -1))
    return -by_pattern.sum(axis=-1) / 2


def _invert_blocks(
    moments: Array, observed: Array, size: Array | int, most_missing: int | None = None
) -> tuple[Array, Array]:
    """The log-determinant and zero-padded inverse of each pattern's block of the moments.

    One full inverse serves all patterns: taking a variable out of it is a rank-one update.
    """
    log_det, inverse = _invert(moments, size)
    width = moments.shape[-1]
    rank = jnp.cumsum(~observed & (jnp.arange(width) < size), axis=-1)

    def drop_next(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_dets, inverses = state
        variable = (rank <= step).sum(axis=-1, keepdims=True)
        busy = variable < width
        column = jnp.take_along_axis(inverses, variable[..., None], axis=-2, mode="clip")[..., 0, :]
        pivot = jnp.where(busy, jnp.take_along_axis(column, variable, axis=-1, mode="clip"), 1)
        return log_dets + jnp.log(pivot[..., 0]), inverses - _outer(column, column * (busy / pivot))

    start = (
        jnp.broadcast_to(log_det[..., None], observed.shape[:-1]),
        jnp.broadcast_to(inverse[..., None, :, :], (*observed.shape, width)),
    )
    log_dets, inverses = lax.fori_loop(0, most_missing or rank[..., -1].max(), drop_next, start)
    return log_dets, inverses * _outer(observed, observed)


def _invert(matrix: Array, size: Array | int) -> tuple[Array, Array]:
    """Gauss-Jordan sweeps. The log-determinant is NaN unless the matrix is positive definite."""

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_det, swept = state
        here = jnp.arange(matrix.shape[-1]) == k
        row = lax.dynamic_index_in_dim(swept, k, axis=-2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, axis=-1)
        column = jnp.where(here, -1.0, row)
        others = jnp.where(here[:, None] | here, 0.0, swept)
        return log_det + jnp.log(pivot[..., 0]), others - _outer(column, column / pivot)

    log_det, swept = lax.fori_loop(0, size, sweep, (jnp.zeros(matrix.shape[:-2]), matrix))
    return log_det, -swept


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def _product(left: Array, right: Array) -> Array:
    size = left.shape[-1]
    if size > 10:
        return left @ right
    # Spelt out, tiny products fuse into one loop.
    return sum((_outer(left[..., k], right[..., k, :]) for k in range(size)), start=jnp.zeros(()))


def _pack(matrices: Array) -> Array:
    size = matrices.shape[-1]
    rows, columns = np.tril_indices(size)
    return jnp.take(matrices.reshape(*matrices.shape[:-2], -1), rows * size + columns, axis=-1, mode="clip")
