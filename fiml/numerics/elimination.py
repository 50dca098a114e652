"""Inverses in JAX that call no LAPACK: batched LAPACK calls can wait on each other for ever in its thread pool.

Each has its derivative as a rule of matrix products, so that autodiff never passes through the loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.custom_jvp
def symmetric_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return the log-determinant and the inverse of a symmetric matrix, by Gauss-Jordan sweeps.

    The log-determinant is NaN unless the matrix is positive definite.
    """

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_det, swept = state
        here, pivot = jnp.arange(len(matrix)) == k, swept[k, k]
        column = jnp.where(here, -1.0, swept[k])
        others = jnp.where(here[:, None] | here[None, :], 0.0, swept)
        return log_det + jnp.log(pivot), others - jnp.outer(column, column / pivot)

    log_det, swept = lax.fori_loop(0, len(matrix), sweep, (jnp.zeros((), matrix.dtype), matrix))
    return log_det, -swept


@symmetric_inverse.defjvp
def _symmetric_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (log_det, inverse), (change,) = symmetric_inverse(*primals), tangents
    return (log_det, inverse), ((inverse * change).sum(), -inverse @ change @ inverse)


def block_inverse(matrix: Array, seen: Array) -> tuple[Array, Array]:
    """`symmetric_inverse` of the block that is `seen`. The inverse is padded with zeros."""
    both = seen[:, None] & seen[None, :]
    log_det, inverse = symmetric_inverse(jnp.where(both, matrix, jnp.eye(len(seen))))
    return log_det, jnp.where(both, inverse, 0.0)


@jax.custom_jvp
def general_inverse(matrix: Array) -> Array:
    """Invert a square matrix by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        best = jnp.argmax(jnp.where(jnp.arange(size) >= k, jnp.abs(both[:, k]), -1.0))
        row, both = both[best] / both[best, k], both.at[best].set(both[k])
        return (both - jnp.outer(both[:, k], row)).at[k].set(row)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))[:, size:]


@general_inverse.defjvp
def _general_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = general_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def triangular_roots(matrix: Array) -> tuple[Array, Array]:
    """Cholesky's lower factor and its inverse. They hold NaN unless the matrix is positive definite."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / jnp.sqrt(both[k, k])
        return (both - jnp.outer(jnp.where(jnp.arange(size) > k, row[:size], 0.0), row)).at[k].set(row)

    both = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    return jnp.tril(both[:, :size].T), both[:, size:]


@triangular_roots.defjvp
def _triangular_roots_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    root, inverse = triangular_roots(*primals)
    half = inverse @ tangents[0] @ inverse.T * (np.tri(len(root)) - np.eye(len(root)) / 2)
    return (root, inverse), (root @ half, -half @ inverse)
