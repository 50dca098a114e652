"""The first stage: each variable on the predictors, by probit or by least squares, in the rows that have it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fiml.numerics import normal
from fiml.numerics.arrays import Array, inverse

MOST_STEPS = 50


@dataclass(frozen=True)
class Margin:
    """One variable's first-stage fit. A pair's likelihood depends on it through two numbers a row, its handles.

    An ordinal one's are its category's limits, less its mean. A continuous one's are its z score and its log SD.
    """

    estimates: Array  # the thresholds and the slopes; or the intercept, the slopes and the variance
    seen: Array
    handles: Array  # (2, rows)
    directions: Array  # (2, rows, estimates): the handles' gradients
    influence: Array  # (rows, estimates)
    categories: Array | None  # of an ordinal variable; -1 is missing


def _influence(scores: Array, weights: Array) -> Array:
    """Each row's influence on the estimates. As in lavaan, the scores' outer products stand for the information."""
    return scores @ inverse((scores.T * weights) @ scores)


def unseen_margin(size: int, rows: int, is_ordinal: bool) -> Margin:
    """The margin of a variable that no row has. Its estimates are placeholders with no influence, and so no weight."""
    categories = np.full(rows, -1) if is_ordinal else None
    zeros = np.zeros((2, rows, size))
    return Margin(np.ones(size), np.zeros(rows, bool), zeros[..., 0], zeros, zeros[0], categories)


def ordinal_margin(categories: Array, count: int, x: Array, weights: Array) -> Margin:
    """Fit an ordered probit with `count` thresholds. The estimates are NaN if they do not exist."""
    seen = (categories >= 0) & (weights > 0)
    categories, weights = np.where(seen, categories, -1), weights * seen
    totals = np.bincount(categories[seen], weights[seen], count + 1)
    estimates = np.append(special.ndtri(np.cumsum(totals)[:-1] / totals.sum()), np.zeros(x.shape[1]))
    on_thresholds = (categories - np.c_[[1, 0]])[..., None] == np.arange(count)
    finite, signs = on_thresholds.any(axis=2), np.c_[[-1.0, 1.0]]
    directions = np.concatenate([on_thresholds, -x * finite[..., None]], axis=2)
    for _ in range(MOST_STEPS if totals.all() else 0):
        limits = np.where(finite, directions @ estimates, signs * normal.FAR)
        ratios = signs * normal.pdf(limits) / normal.between(*limits)
        scores = (ratios[..., None] * directions).sum(axis=0)
        step = np.zeros(len(estimates))
        if x.shape[1]:
            flat, bends = directions.reshape(-1, len(step)), (limits * ratios * weights).ravel()
            step = inverse((scores.T * weights) @ scores + (flat.T * bends) @ flat) @ (weights @ scores)
        if np.abs(step).max() < 1e-10:
            return Margin(estimates, seen, limits, directions, _influence(scores, weights), categories)
        gaps, closing = np.diff(estimates[:count]), -np.diff(step[:count])
        estimates = estimates + step / max(1, (2 * closing / gaps).max(initial=0))
    nothing = np.full(directions.shape, np.nan)
    return Margin(nothing[0, 0], seen, nothing[..., 0], directions, nothing[0], categories)


def continuous_margin(values: Array, present: Array, x: Array, weights: Array) -> Margin:
    seen = present & (weights > 0)
    design, weights = np.hstack([np.ones((len(x), 1)), x]) * seen[:, None], weights * seen
    coefficients = inverse((design.T * weights) @ design) @ (design.T @ (weights * values))
    residuals = (values - design @ coefficients) * seen
    variance = weights @ residuals**2 / weights.sum()
    z, of_log_sd = residuals / np.sqrt(variance), np.hstack([0 * design, seen[:, None] / (2 * variance)])
    of_z = np.hstack([-design / np.sqrt(variance), -z[:, None] / (2 * variance)])
    influence = _influence(-z[:, None] * of_z - of_log_sd, weights)
    return Margin(
        np.append(coefficients, variance), seen, np.array([z, 0 * z]), np.array([of_z, of_log_sd]), influence, None
    )
