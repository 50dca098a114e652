"""The responses, given a row's continuous values x, as a few shared normal axes z and independent errors e:

    y = mean + slopes x + loadings z + e

An axis is a factor, a missing predictor, or a piece of a residual covariance. All is divided by the errors' SDs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fiml.likelihood.chain import Chain
from fiml.numerics.arrays import Array, cholesky, inverse
from fiml.numerics.elimination import triangular_roots

SLACK = 0.05  # keeps the split of a residual covariance smooth where that is 0


class Split(NamedTuple):
    """The role of each variable. All fields are arrays, so that one compiled function serves every pattern."""

    others: Array  # positions: the constant, the known variables, the axes, and then all else but the items
    known: Array  # a mask over those, the constant included
    is_axis: Array
    items: Array  # positions
    owners: Array  # each threshold's item
    together: Array  # (items, items): whose residuals are linked, given the axes; empty if none are
    spread: Array  # the items that have an axis of their own, for their links to later ones
    whitened: Array  # whether the axes are the factors' independent innovations, rather than the factors


class Factors(NamedTuple):
    thresholds: Any  # less the mean
    loadings: Any  # (items, others, and then items if any are linked); the slopes are in the known columns
    prior: Any  # (others, others): U, where U z is standard normal and each z has variance 1

    @classmethod
    def of(cls, flat: Any, split: Split) -> "Factors":
        cuts, others = len(split.owners), len(split.others)
        loadings, prior = flat[cuts : -(others**2)], flat[-(others**2) :]
        return cls(flat[:cuts], loadings.reshape(len(split.items), -1), prior.reshape(others, others))


def _factorized(xp: Any, roots: Callable[[Any], tuple[Any, Any]], inputs: Any, *arrays: Any) -> Any:
    split = Split(*arrays)
    size, given = len(split.others) + len(split.items), split.known | split.is_axis
    moments, thresholds = inputs[: size**2].reshape(size, size), inputs[size**2 :]
    moments, of_items = (moments + moments.T) / 2, split.items[:, None]
    block = moments[split.others[:, None], split.others]
    root, whitening = roots(xp.where(given[:, None] & given, block, xp.eye(len(given))))
    on_innovations = (moments[of_items, split.others] * given) @ whitening.T
    slopes = (on_innovations * split.known) @ whitening

    sd = xp.sqrt(xp.where(split.is_axis, (root**2 * split.is_axis).sum(axis=1), 1.0))
    prior = xp.where(split.whitened, xp.eye(len(given)), whitening * (split.is_axis[:, None] & split.is_axis) * sd)
    loadings = (on_innovations * split.is_axis) @ prior + slopes
    variances = moments[split.items, split.items] - (on_innovations**2).sum(axis=1)
    if len(split.together):
        residual = (moments[of_items, split.items] - on_innovations @ on_innovations.T) * split.together
        shared = _shared_part(xp, roots, residual, split.together) * split.spread
        loadings, variances = xp.hstack([loadings, shared]), variances - (shared**2).sum(axis=1)
    scale = xp.sqrt(variances)
    cuts = (thresholds - slopes[split.owners, 0]) / scale[split.owners]
    return xp.concatenate([cuts, (loadings / scale[:, None]).ravel(), prior.ravel()])


def _shared_part(xp: Any, roots: Callable[[Any], tuple[Any, Any]], residual: Any, together: Any) -> Any:
    """The Cholesky factor of what is left once each item has an error of its own.

    With P the inverse, scaled to a unit diagonal, an item may keep 1 / P's largest eigenvalue of its variance given the
    others. A Schatten norm bounds that eigenvalue closely, and smoothly.
    """
    whitening = roots(residual)[1]
    precision, unit = whitening.T @ whitening, xp.eye(len(residual))
    diagonal = xp.diag(precision)
    partial_correlations = precision / xp.sqrt(xp.outer(diagonal, diagonal)) - unit
    fourth_powers = together @ ((partial_correlations @ partial_correlations) ** 2).sum(axis=1)
    return roots(residual - unit / (diagonal * (1 + (fourth_powers + SLACK**2) ** 0.25)))[0]


def numpy_roots(matrix: Array) -> tuple[Array, Array]:
    root = cholesky(matrix[None])[0]
    return root, np.tril(inverse(root))


factorize = np.errstate(all="ignore")(partial(_factorized, np, numpy_roots))
traced_factorize = partial(_factorized, jnp, triangular_roots)
FACTORIZATION = Chain(traced_factorize, "ordinal factorization")
