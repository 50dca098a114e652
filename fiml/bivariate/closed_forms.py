"""Estimates and information. Rows run along the last axis of x and y, in which NaN is missing."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

ESTIMANDS = ("alpha_yx", "beta_yx", "var_yx", "mean_y", "var_y", "cov_xy", "alpha_xy", "beta_xy", "var_xy")
PARAMETERS = ("mean_x", "var_x", "alpha_yx", "beta_yx", "var_yx")


def _moments_of_x(x: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The number, mean and variance of X in these rows."""
    count = rows.sum(axis=-1)
    mean = np.where(rows, x, 0).sum(axis=-1) / count
    return count, mean, np.where(rows, (x - mean[..., None]) ** 2, 0).sum(axis=-1) / count


def estimates(x: ArrayLike, y: ArrayLike) -> dict[str, Array]:
    """The ML estimates of X's mean and variance, and of the nine estimands (eq. 6 to 9)."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    mean_x, var_x = x.mean(axis=-1), x.var(axis=-1)
    n0, m0, v0 = _moments_of_x(x, ~np.isnan(y))
    observed_mean = np.nansum(y, axis=-1) / n0
    dx, dy = x - m0[..., None], y - observed_mean[..., None]
    beta = np.nansum(dx * dy, axis=-1) / (n0 * v0)
    alpha = observed_mean - beta * m0
    var_yx = np.nansum((dy - beta[..., None] * dx) ** 2, axis=-1) / n0
    mean_y, cov_xy, var_y = alpha + beta * mean_x, beta * var_x, beta**2 * var_x + var_yx
    beta_xy = cov_xy / var_y
    values = (alpha, beta, var_yx, mean_y, var_y, cov_xy, mean_x - beta_xy * mean_y, beta_xy, var_x * var_yx / var_y)
    return {"mean_x": mean_x, "var_x": var_x, **dict(zip(ESTIMANDS, values, strict=True))}


def coefficient_covariance(var_yx: ArrayLike, n0: ArrayLike, m0: ArrayLike, v0: ArrayLike) -> Array:
    """The covariance of (alpha_yx, beta_yx) from n0 rows in which X has mean m0 and variance v0 (eq. 11)."""
    var_yx, n0, m0, v0 = np.broadcast_arrays(var_yx, n0, m0, v0)
    return np.moveaxis(var_yx / n0 * np.array([[1 + m0**2 / v0, -m0 / v0], [-m0 / v0, 1 / v0]]), (0, 1), (-2, -1))


def _parameter_covariance(x: Array, y: Array, complete: bool) -> Array:
    """Block diagonal. On complete data, all n rows take the place of the n0."""
    found, n = estimates(x, y), x.shape[-1]
    n0, m0, v0 = _moments_of_x(x, ~np.isnan(y) | complete)
    cov = np.zeros((*np.shape(n0), 5, 5))
    cov[..., 0, 0], cov[..., 1, 1] = found["var_x"] / n, 2 * found["var_x"] ** 2 / n
    cov[..., 2:4, 2:4] = coefficient_covariance(found["var_yx"], n0, m0, v0)
    cov[..., 4, 4] = 2 * found["var_yx"] ** 2 / n0
    return cov


def information(x: ArrayLike, y: ArrayLike, complete: bool = False) -> Array:
    """The observed or the complete-data information about (mean_x, var_x, alpha_yx, beta_yx, var_yx)."""
    return np.linalg.inv(_parameter_covariance(np.asarray(x, float), np.asarray(y, float), complete))


def _gradients(found: dict[str, Array]) -> dict[str, Array]:
    """Of each estimand in the five parameters, by the chain rule through eq. 8 and 9."""
    at = {name: np.asarray(value)[..., None] for name, value in found.items()}
    d = dict(zip(PARAMETERS, np.eye(5), strict=True))
    d["mean_y"] = d["alpha_yx"] + at["mean_x"] * d["beta_yx"] + at["beta_yx"] * d["mean_x"]
    d["cov_xy"] = at["var_x"] * d["beta_yx"] + at["beta_yx"] * d["var_x"]
    d["var_y"] = 2 * at["cov_xy"] * d["beta_yx"] + at["beta_yx"] ** 2 * d["var_x"] + d["var_yx"]
    d["beta_xy"] = (d["cov_xy"] - at["beta_xy"] * d["var_y"]) / at["var_y"]
    d["alpha_xy"] = d["mean_x"] - at["mean_y"] * d["beta_xy"] - at["beta_xy"] * d["mean_y"]
    d["var_xy"] = d["var_x"] - 2 * at["cov_xy"] * d["beta_xy"] - at["beta_xy"] ** 2 * d["var_y"]
    return d


def variances(x: ArrayLike, y: ArrayLike, complete: bool = False) -> dict[str, Array]:
    """Each estimate's squared standard error, from the observed or the complete-data information."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    cov = _parameter_covariance(x, y, complete)
    return {name: np.einsum("...i,...ij,...j->...", a, cov, a) for name, a in _gradients(estimates(x, y)).items()}
