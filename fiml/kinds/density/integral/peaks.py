"""Where each of many integrands has its mass: a centre, and the root of a covariance matrix.

A quadratic is fitted to the log of the integrand one standard deviation either side of the centre, and moved until it
reproduces itself. That is exact for a normal shape, and unlike the curvature at the mode it also suits a kink.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fiml.numerics.arrays import Array, cholesky, dot, times, transpose

MOST_ROUNDS = 60
BLIND_ROUNDS = 4  # of widening, in search of any point where the integrand is above 0
WALL = 4.0  # the fall in the log that stands in for a point where the integrand is 0
SLACK = 0.5  # how far the log may fall in an accepted step, since a skewed integrand's centre is not its mode
NEAR, ALIKE = 0.3, 0.4  # a last step, in standard deviations; and a last change in the log of a variance
FLAT, CONVEX, SHARP = 1e-2, 1 / 9, 1e4  # bounds on the curvature, and so on how fast the spread changes
ENDLESS = 1e8  # times the first spread

Heights = Callable[[Array, Array], Array]  # from some integrands' numbers and points (integrands, points, dimensions)


class Peaks(NamedTuple):
    centre: Array  # (integrands, dimensions)
    root: Array  # (integrands, dimensions, dimensions), lower triangular
    height: Array  # the log of the integrand near the centre; -inf if it is 0 wherever it was tried
    endless: Array  # whether the search widened without end, as it does where the integral is infinite


@np.errstate(all="ignore")
def find_peaks(heights: Heights, centre: Array, spread: Array) -> Peaks:
    count, size = centre.shape
    centre, root, stencil = centre.copy(), spread[:, None, :] * np.eye(size), _stencil(size)
    accepted, height = centre.copy(), np.full(count, -np.inf)
    radius, growth, going = np.full(count, np.inf), np.zeros(count), np.arange(count)
    for round_ in range(MOST_ROUNDS):
        points = centre[going, None] + stencil @ transpose(root[going])
        found = heights(going, points)
        fell = found[:, 0] < height[going] - SLACK
        blind = np.isinf(found[:, 0]) & ~fell
        back, lost, on = going[fell], going[blind], going[~fell & ~blind]
        centre[back] += 0.7 * (accepted[back] - centre[back])
        radius[back] *= 0.3
        centre[lost] = points[blind, found[blind].argmax(axis=1)]
        root[lost] *= np.where(np.isinf(found[blind].max(axis=1)), 4, 1)[:, None, None]
        found = found[~fell & ~blind]
        step, change, grown, done = _quadratic_step(found, stencil, growth[on])
        length = np.sqrt(dot(step, step))
        allowed = np.where(done, length, np.minimum(length, 3 * radius[on]))
        accepted[on], height[on], growth[on], radius[on] = centre[on], found[:, 0], grown, np.maximum(allowed, NEAR)
        centre[on] += times(root[on], step * np.nan_to_num(allowed / length)[:, None])
        root[on] = root[on] @ change
        going = np.sort(np.concatenate([back, on[~done], lost[: len(lost) * (round_ < BLIND_ROUNDS)]]))
        if not len(going):
            break
    centre[going] = accepted[going]
    endless = np.zeros(count, bool)
    endless[going] = ~(np.abs(root[going]) < ENDLESS * spread[going, :, None]).all(axis=(1, 2))
    return Peaks(centre, root, height, endless)


@cache
def _stencil(size: int) -> Array:
    """The centre; each axis and each pair's diagonal forward; and then the same backward."""
    first, second = np.triu_indices(size, 1)
    forward = np.vstack([np.eye(size), (np.eye(size)[first] + np.eye(size)[second]) / np.sqrt(2)])
    return np.vstack([np.zeros(size), forward, -forward])


def _quadratic_step(found: Array, stencil: Array, last_growth: Array) -> tuple[Array, Array, Array, Array]:
    """The step to the quadratic's top, the factor on the root, the log of that factor's size, and which are final."""
    size = stencil.shape[1]
    rises = np.where(np.isinf(found), -WALL, found - found[:, :1])
    forward, backward = np.split(rises[:, 1:], 2, axis=1)
    bends, slope = -(forward + backward), (forward - backward)[:, :size] / 2
    if size == 1:
        values, axes = bends, np.ones((len(found), 1, 1))
    else:
        first, second = np.triu_indices(size, 1)
        curvature = bends[:, :size, None] * np.eye(size)
        curvature[:, second, first] = bends[:, size:] - (bends[:, first] + bends[:, second]) / 2
        values, axes = np.linalg.eigh(np.clip(curvature, -1e150, 1e150))
    concave = values > 1e-9 * (1 + np.abs(rises).max(axis=1, keepdims=True))
    step = times(axes, times(transpose(axes), slope) / np.where(concave, values, CONVEX))
    uphill = ~concave.all(axis=1) & (rises.max(axis=1) > 0)
    step[uphill] = stencil[rises[uphill].argmax(axis=1)]
    logs = -np.log(np.where(concave, np.clip(values, FLAT, SHARP), CONVEX))
    done = (dot(step, step) < NEAR**2) & (np.abs(logs).max(axis=1) < ALIKE)
    growth = logs.sum(axis=1)
    # With tails lighter than normal, the spread would swing between too wide and too narrow.
    logs[(growth * last_growth < 0) & ~done] /= 2
    change = np.exp(logs / 2)[..., None] if size == 1 else cholesky(axes * np.exp(logs)[:, None] @ transpose(axes))
    return step, change, growth, done
