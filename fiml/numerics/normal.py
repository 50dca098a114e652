"""Probabilities of the standard normal distribution, in one and in two dimensions."""

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array

FAR = 100.0  # stands for an infinite limit, whose product with its density must be 0


def pdf(x: Array) -> Array:
    return np.exp(x * x / -2) / np.sqrt(2 * np.pi)


def between(lower: Array, upper: Array) -> Array:
    """Return P(lower < Z < upper), subtracting in the smaller tail to keep precision."""
    sign = np.where(lower > 0, -1.0, 1.0)
    return sign * (special.ndtr(sign * upper) - special.ndtr(sign * lower))


def truncated(lower: Array, upper: Array, uniform: Array) -> Array:
    """Turn uniform draws into standard normal draws between the limits, by inverting the CDF in the smaller tail."""
    sign = np.where(lower > 0, -1.0, 1.0)
    start, end = special.ndtr(sign * lower), special.ndtr(sign * upper)
    return np.clip(sign * special.ndtri(start + uniform * (end - start)), lower, upper)


def bivariate_cdf(h: Array, k: Array, rho: Array) -> Array:
    """Return P(X < h, Y < k) for standard normal variables with correlation rho, by Owen's (1956) T function."""
    h, k, root = np.where(h == 0, 1e-14, h), np.where(k == 0, 1e-14, k), np.sqrt(1 - rho**2)
    owen = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - owen


def bivariate_pdf(h: Array, k: Array, rho: Array) -> Array:
    root = np.sqrt(1 - rho**2)
    return pdf(h) * pdf((k - rho * h) / root) / root


def limits_of(thresholds: Array, categories: Array) -> tuple[Array, Array]:
    """Each category's lower and upper limit. Categories count from 0, and -1, which is missing, has no limits."""
    return np.array([-FAR, *thresholds, -FAR])[categories], np.array([*thresholds, FAR, FAR])[categories]


def variance_of_count(thresholds: Array) -> float:
    """Return the variance of the number of thresholds that a standard normal variable exceeds."""
    below = special.ndtr(thresholds)
    return float((np.minimum.outer(below, below) - np.outer(below, below)).sum())


def covariance_of_counts(h: Array, k: Array, rho: Array) -> Array:
    """Return the covariance of the numbers of thresholds that two correlated standard normal variables exceed.

    Their thresholds run along the last axes of `h` and `k`.
    """
    h, k = h[..., None], k[..., None, :]
    joint = bivariate_cdf(h, k, np.asarray(rho)[..., None, None])
    return (joint - special.ndtr(h) * special.ndtr(k)).sum(axis=(-2, -1))
