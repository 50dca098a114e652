"""The normal log-density of the rows that share a pattern, from their cross-products V. A row is a pattern of one.

With n rows of k observed variables, whose block of the moments has the inverse W,

    log-density = -(n log det(block) + tr(W V) - n + n k log 2 pi) / 2

The lone -n takes out the constant's share of tr(W V).
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from fiml.likelihood.interface import Density
from fiml.numerics.elimination import block_inverse, symmetric_inverse


def observed(moments: Array, seen: Array, cross: Array) -> Array:
    log_det, inverse = _invert_block(moments, seen)
    proper = 1 + 0 * symmetric_inverse(stop_gradient(moments))[0]  # NaN unless the whole matrix is positive definite
    constant = (seen.sum() - 1) * math.log(2 * math.pi) - 1
    return -proper * (cross[0, 0] * (log_det + constant) + (inverse * cross).sum()) / 2


def complete(moments: Array, fitted: Array, seen: Array, cross: Array) -> Array:
    """The E step fills in each missing value's regression on the observed ones, and adds its residual variance."""
    regression = fitted @ _invert_block(fitted, seen)[1]
    filled = regression @ cross @ regression.T + cross[0, 0] * (fitted - regression @ fitted)
    return observed(moments, jnp.ones(len(seen), bool), filled)


def expected(moments: Array, truth: Array, seen: Array, cross: Array) -> Array:
    return observed(moments, seen, cross[0, 0] * (truth + truth.T) / 2)


def _invert_block(moments: Array, seen: Array) -> tuple[Array, Array]:
    return block_inverse((moments + moments.T) / 2, seen)


NORMAL = Density(observed, complete, expected, name="normal")
