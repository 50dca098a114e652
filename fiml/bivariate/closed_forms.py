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
    """Compute the maximum-likelihood estimates in closed form (eq. 6 to 9).

    Args:
        x: The complete variable. Rows run along the last axis, and any other axes hold separate data sets.
        y: The incomplete variable, of the same shape, with NaN where it is missing.

    Returns:
        A dict with an estimate for each data set under each key. `mean_x`, `var_x`, `mean_y`, `var_y` and `cov_xy` are
            the moments. `alpha_yx`, `beta_yx` and `var_yx` are the intercept, slope and residual variance of Y on X,
            and `alpha_xy`, `beta_xy` and `var_xy` are those of X on Y.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> round(float(fiml.bivariate.estimates(data["age"], data["chl"])["mean_y"]), 1)
        192.2
    """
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
    """Compute the covariance matrix of the intercept and slope of Y on X (eq. 11).

    Args:
        var_yx: The residual variance of Y given X.
        n0: The number of rows in which Y is observed.
        m0: The mean of X in those rows.
        v0: The variance of X in those rows.

    Returns:
        An array whose last two axes are 2 by 2, for `alpha_yx` and `beta_yx`. The arguments broadcast over the others.

    Examples:
        >>> import fiml
        >>> fiml.bivariate.coefficient_covariance(var_yx=1.0, n0=10, m0=1.0, v0=1.0).tolist()
        [[0.2, -0.1], [-0.1, 0.1]]
    """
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
    """Compute the information matrix of `mean_x`, `var_x`, `alpha_yx`, `beta_yx` and `var_yx`.

    Args:
        x: The complete variable. Rows run along the last axis, and any other axes hold separate data sets.
        y: The incomplete variable, of the same shape, with NaN where it is missing.
        complete: Whether to use the information that complete data would have held, in place of the observed
            information.

    Returns:
        An array whose last two axes are 5 by 5, with the parameters in that order.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> fiml.bivariate.information(data["age"], data["chl"]).shape
        (5, 5)
    """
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
    """Compute the squared standard error of each estimate, by the delta method.

    Args:
        x: The complete variable. Rows run along the last axis, and any other axes hold separate data sets.
        y: The incomplete variable, of the same shape, with NaN where it is missing.
        complete: Whether to use the information that complete data would have held, in place of the observed
            information.

    Returns:
        A dict with the same keys as that of `estimates`.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> round(float(fiml.bivariate.variances(data["age"], data["chl"])["mean_y"]) ** 0.5, 1)
        10.8
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    cov = _parameter_covariance(x, y, complete)
    return {name: np.einsum("...i,...ij,...j->...", a, cov, a) for name, a in _gradients(estimates(x, y)).items()}
