"""The paper's approximations to the small-sample biases, with its misprints in eq. 4 and 5 corrected."""

import numpy as np

from fiml.bivariate.closed_forms import Array, coefficient_covariance


def mcar_moments(p: float = 0.5) -> dict[str, float]:
    """A standard normal X where Y is observed (m0, v0) and missing (m1, v1), if Y is missing with chance p."""
    return {"p": p, "m0": 0.0, "v0": 1.0, "m1": 0.0, "v1": 1.0}


def mxn_moments() -> dict[str, float]:
    """The same if Y is missing exactly where X is negative (eq. 4)."""
    mean, variance = float(np.sqrt(2 / np.pi)), 1 - 2 / np.pi
    return {"p": 0.5, "m0": mean, "v0": variance, "m1": -mean, "v1": variance}


def indicator_covariance(p: float, m1: float, v1: float) -> Array:
    """K, the covariance matrix of (M, XM), where M is 1 if Y is missing (eq. 5)."""
    return np.array([[p * (1 - p), m1 * p * (1 - p)], [m1 * p * (1 - p), p * (v1 + m1**2 * (1 - p))]])


def bias_beta_squared(var_yx: float, n0: float, v0: float) -> float:
    """The squared slope is too large by the slope's variance (eq. 10)."""
    return var_yx / (n0 * v0)


def bias_drawn_variance(var_yx: float, n0: float, prior_df: float) -> float:
    """Of the residual variance that is drawn for an imputation (eq. 21); infinite if its mean is."""
    return var_yx * (2 - prior_df) / (n0 - 4 + prior_df) if n0 - 4 + prior_df > 0 else np.inf


def bias_var_y(var_yx: float, n: float, moments: dict[str, float], prior_df: float | None = None) -> float:
    """Of Y's variance after ML imputation or, given a prior_df, after posterior draws (eq. 15, 19 and 20).

    `moments` is what `mcar_moments` or `mxn_moments` returns. The true bias is lower by about 2 p var_yx / n,
    because the formula takes the observed residuals as uncorrelated with the coefficients' errors.
    """
    p, n0 = moments["p"], n * (1 - moments["p"])
    cov = coefficient_covariance(var_yx, n0, moments["m0"], moments["v0"]) * (1 if prior_df is None else 2)
    residual = -2 * var_yx / n0 if prior_df is None else bias_drawn_variance(var_yx, n0, prior_df)
    return float(np.trace(indicator_covariance(p, moments["m1"], moments["v1"]) @ cov)) + p * residual
