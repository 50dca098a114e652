"""The paper's approximations to the small-sample biases, with its misprints in eq. 4 and 5 corrected."""

import numpy as np

from fiml.bivariate.closed_forms import Array, coefficient_covariance


def mcar_moments(p: float = 0.5) -> dict[str, float]:
    """Give the moments of a standard normal X where Y is observed and missing, if Y is missing completely at random.

    Args:
        p: The probability that Y is missing.

    Returns:
        A dict with `p`; the mean `m0` and variance `v0` of X where Y is observed; and `m1` and `v1` where it is
            missing.

    Examples:
        >>> import fiml
        >>> fiml.bivariate.mcar_moments(0.3)
        {'p': 0.3, 'm0': 0.0, 'v0': 1.0, 'm1': 0.0, 'v1': 1.0}
    """
    return {"p": p, "m0": 0.0, "v0": 1.0, "m1": 0.0, "v1": 1.0}


def mxn_moments() -> dict[str, float]:
    """Give the moments of a standard normal X where Y is observed and missing, if Y is missing where X < 0 (eq. 4).

    Returns:
        A dict with the same keys as that of `mcar_moments`.

    Examples:
        >>> import fiml
        >>> {name: round(value, 2) for name, value in fiml.bivariate.mxn_moments().items()}
        {'p': 0.5, 'm0': 0.8, 'v0': 0.36, 'm1': -0.8, 'v1': 0.36}
    """
    mean, variance = float(np.sqrt(2 / np.pi)), 1 - 2 / np.pi
    return {"p": 0.5, "m0": mean, "v0": variance, "m1": -mean, "v1": variance}


def indicator_covariance(p: float, m1: float, v1: float) -> Array:
    """Compute K, the covariance matrix of M and XM, where M is 1 if Y is missing and 0 if not (eq. 5).

    Args:
        p: The probability that Y is missing.
        m1: The mean of X where Y is missing.
        v1: The variance of X where Y is missing.

    Returns:
        A 2 by 2 array.

    Examples:
        >>> import fiml
        >>> fiml.bivariate.indicator_covariance(p=0.5, m1=0.0, v1=1.0).tolist()
        [[0.25, 0.0], [0.0, 0.5]]
    """
    return np.array([[p * (1 - p), m1 * p * (1 - p)], [m1 * p * (1 - p), p * (v1 + m1**2 * (1 - p))]])


def bias_beta_squared(var_yx: float, n0: float, v0: float) -> float:
    """Compute the bias of the squared slope of Y on X, which equals the slope's sampling variance (eq. 10).

    Args:
        var_yx: The residual variance of Y given X.
        n0: The number of rows in which Y is observed.
        v0: The variance of X in those rows.

    Returns:
        The expected amount by which the squared estimate exceeds the squared slope.

    Examples:
        >>> import fiml
        >>> fiml.bivariate.bias_beta_squared(var_yx=0.75, n0=12, v0=1.0)
        0.0625
    """
    return var_yx / (n0 * v0)


def bias_drawn_variance(var_yx: float, n0: float, prior_df: float) -> float:
    """Compute the bias of the residual variance that is drawn from the posterior for an imputation (eq. 21).

    Args:
        var_yx: The residual variance of Y given X.
        n0: The number of rows in which Y is observed.
        prior_df: The prior's degrees of freedom. The bias is 0 if they are 2.

    Returns:
        The bias, which is infinite if the draw has no finite mean.

    Examples:
        >>> import fiml
        >>> fiml.bivariate.bias_drawn_variance(var_yx=0.75, n0=12, prior_df=0)
        0.1875
    """
    return var_yx * (2 - prior_df) / (n0 - 4 + prior_df) if n0 - 4 + prior_df > 0 else np.inf


def bias_var_y(var_yx: float, n: float, moments: dict[str, float], prior_df: float | None = None) -> float:
    """Approximate the bias of Y's variance after imputation (eq. 15, 19 and 20).

    The true bias is lower by about 2 p var_yx / n, because the formula takes the observed residuals as uncorrelated
    with the coefficients' errors.

    Args:
        var_yx: The residual variance of Y given X.
        n: The number of rows, including those in which Y is missing.
        moments: What `mcar_moments` or `mxn_moments` returns.
        prior_df: The prior's degrees of freedom, for imputation by posterior draws. None means ML imputation.

    Returns:
        The paper's approximation to the bias.

    Examples:
        >>> import fiml
        >>> round(fiml.bivariate.bias_var_y(0.75, n=25, moments=fiml.bivariate.mxn_moments(), prior_df=0), 3)
        0.388
    """
    p, n0 = moments["p"], n * (1 - moments["p"])
    cov = coefficient_covariance(var_yx, n0, moments["m0"], moments["v0"]) * (1 if prior_df is None else 2)
    residual = -2 * var_yx / n0 if prior_df is None else bias_drawn_variance(var_yx, n0, prior_df)
    return float(np.trace(indicator_covariance(p, moments["m1"], moments["v1"]) @ cov)) + p * residual
