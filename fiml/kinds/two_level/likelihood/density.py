"""A cluster's log-density in JAX, from the cross-products of each of its patterns.

With W the zero-padded inverse of a row's observed block of V, e = y - Q m, A = sum Q' W Q and p = sum Q' W e, and with
the effects' covariances C and mean m taken given the cluster's own values z,

    -2 log-density = [that of z] + sum (log det V_i + e' W e + values log 2 pi) + log det(I + A C) - p' C (I + A C)^-1 p
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fiml.data.stacks import RowStack
from fiml.kinds.two_level.cluster_layout import Shape
from fiml.kinds.two_level.likelihood.terms import LOG_2PI, RIDGE
from fiml.likelihood.autodiff import Autodiff
from fiml.likelihood.interface import Density
from fiml.numerics import arrays
from fiml.numerics.elimination import block_inverse, general_inverse, symmetric_inverse, triangular_roots

Parts = tuple[Array, Array, Array]  # V, m and G


def _parts(shape: Shape, inputs: Array) -> Parts:
    inputs, first = (inputs + inputs.T) / 2, 1 + shape.width
    mean = inputs[0, first:]
    return inputs[1:first, 1:first], mean, inputs[first:, first:] - jnp.outer(mean, mean)


def _log_density(
    shape: Shape,
    parts: Parts,
    seen: Array,
    design: Array,
    sums: Array,
    squares: Array,
    cluster_values: Array,
    cluster_seen: Array,
) -> Array:
    """One cluster's log-density. `sums` and `cluster_values` have an axis of columns, which `Clusters` explains."""
    (within, mean, between), kept, size = parts, np.array(shape.kept), len(shape.kept)
    means = jnp.eye(len(cluster_values), 1) * mean
    deviance, cov = 0 * symmetric_inverse(stop_gradient(within))[0], between[:size, :size]
    if shape.cluster_width:
        log_det, precision = _invert_block(between[size:, size:], cluster_seen)
        gaps, slopes = cluster_values - means[:, size:], precision @ between[size:, :size]
        deviance += log_det + (gaps @ precision * gaps).sum()
        means, cov = means[:, :size] + gaps @ slopes, cov - between[:size, size:] @ slopes

    log_dets, inverses = jax.vmap(partial(_invert_block, within))(seen)
    whole = len(shape.terms) * shape.width
    told = jnp.einsum("stu,svw->tvuw", design, inverses).reshape(whole, whole)[np.ix_(kept, kept)]
    totals = jnp.einsum("sctv,svw->ctw", sums, inverses).reshape(-1, whole)[:, kept]
    pulls = totals - means @ told
    deviance += design[:, 0, 0] @ log_dets + (inverses * squares).sum() - (means * (totals + pulls)).sum()
    system = jnp.eye(size) + told @ cov
    log_det = _log_det(system, _proper_log_det(stop_gradient(told), stop_gradient(cov)))
    return -(deviance + log_det - (pulls @ cov @ general_inverse(system) * pulls).sum()) / 2


def _invert_block(cov: Array, seen: Array) -> tuple[Array, Array]:
    """The log-determinant of 2 pi times the observed block, and that block's inverse, padded with zeros."""
    log_det, inverse = block_inverse(cov, seen)
    return log_det + seen.sum() * LOG_2PI, inverse


def _proper_log_det(told: Array, cov: Array) -> Array:
    """The log-determinant of I + A C. It is NaN unless the cluster's covariance matrix is positive definite."""
    root = triangular_roots(told + jnp.diag(RIDGE * jnp.diag(told) + 1e-100))[0]
    return symmetric_inverse(jnp.eye(len(cov)) + root.T @ cov @ root)[0]


@jax.custom_jvp
def _log_det(system: Array, value: Array) -> Array:
    """Return `value`, with the derivative of log det(system).

    The value is passed in, since the root that it comes from has no derivative where A is singular.
    """
    return value


_log_det.defjvp(lambda primals, tangents: (_log_det(*primals), (general_inverse(primals[0]).T * tangents[0]).sum()))


def _given_predictors(shape: Shape, parts: Parts) -> Parts:
    """The JAX version of `moments.given_predictors`."""
    within, mean, between = parts
    if not (x := np.array(shape.predictors, int)).size:
        return parts
    others = np.setdiff1d(np.arange(shape.width), x)
    slopes = within[np.ix_(others, x)] @ symmetric_inverse(within[np.ix_(x, x)])[1]
    removal = jnp.eye(shape.width).at[np.ix_(others, x)].set(-slopes)
    mean = mean.at[: shape.width].set(removal @ mean[: shape.width])
    return removal @ within @ removal.T, mean.at[shape.width : len(shape.kept)].add(slopes.T.ravel()), between


def _observed(shape: Shape, inputs: Array, *unit: Array) -> Array:
    return _log_density(shape, _parts(shape, inputs), *unit)


def _complete(shape: Shape, inputs: Array, fitted: Array, *unit: Array) -> Array:
    """The complete-data log-density. It equals the observed one, since the cluster has been completed already."""
    return _observed(shape, inputs, *unit)


def _expected(shape: Shape, inputs: Array, truth: Array, seen: Array, design: Array, *unit: Array) -> Array:
    """The density at the true mean, less tr(Sigma^-1 true Sigma) / 2, which is a derivative of the log-determinant."""
    here, true = (_given_predictors(shape, _parts(shape, array)) for array in (inputs, truth))
    size, cluster_seen = len(shape.kept), unit[-1]
    effects = jnp.zeros(len(shape.terms) * shape.width).at[np.array(shape.kept)].set(true[1][:size])
    sums = design @ effects.reshape(-1, shape.width)
    data = sums[:, None], effects.reshape(-1, shape.width).T @ sums, true[1][None, size:]

    def without_data(within: Array, between: Array) -> Array:
        mean, sums, squares, cluster_values = (jnp.zeros(array.shape) for array in (here[1], *data))
        return _log_density(shape, (within, mean, between), seen, design, sums, squares, cluster_values, cluster_seen)

    trace = jax.jvp(without_data, (here[0], here[2]), (true[0], true[2]))[1]
    return _log_density(shape, here, seen, design, *data, cluster_seen) + trace


@cache
def cluster_density(shape: Shape) -> Density:
    functions = (partial(function, shape) for function in (_observed, _complete, _expected))
    cells = (len(shape.terms) * shape.width + shape.cluster_width) ** 2
    return Density(next(functions), next(functions), next(functions), name=f"two levels {tuple(shape)}", cells=cells)


class ClusterAutodiff(Autodiff):
    """Derivatives by autodiff. A cluster's log-likelihood and score are put in its first row."""

    def _by_cluster(self, group: int) -> list[arrays.Array]:
        weights, data, _ = self.likelihood.summands[group]
        _, values, scores = zip(*self._by_unit(group, data), strict=True)
        return [np.concatenate(values, axis=1) * weights, np.concatenate(scores, axis=1) * weights[..., None]]

    def row_logliks(self, group: int, rows: RowStack) -> arrays.Array:
        found = np.zeros((len(self.points), rows.values.shape[1]))
        found[:, rows.first_rows] = self._by_cluster(group)[0]
        return found

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[Any, arrays.Array]]:
        yield rows.first_rows, self._by_cluster(group)[1]
