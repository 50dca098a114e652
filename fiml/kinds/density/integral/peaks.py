"""Where each of many integrands has its mass: a centre, and the root of a covariance matrix.

A quadratic is fitted to the log of the integrand one standard deviation either side of the centre, and moved until it
reproduces itself. That is exact for a normal shape, and unlike the curvature at the mode it also suits a kink. Where it
does not settle, as beside a cliff, a compass search takes over, which only ever moves uphill.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fiml.numerics.arrays import Array, cholesky, dot, times, transpose

QUADRATIC_ROUNDS, COMPASS_ROUNDS = 7, 50
BLIND_ROUNDS = 4  # of widening, in search of any point where the integrand is above 0
WALL = 4.0  # the fall in the log that stands in for a point where the integrand is 0
SLACK = 0.5  # how far the log may fall in an accepted step, since a skewed integrand's centre is not its mode
NEAR, ALIKE = 0.3, 0.4  # a last step, in standard deviations; and a last change in the log of a variance
FLAT, CONVEX, SHARP = 1e-2, 1 / 9, 1e4  # bounds on the curvature, and so on how fast the spread changes
GAIN = 0.05  # in the log, for which the compass search moves
FALLS = 0.2, 2.0  # of the log along an axis, on its broader side, between which the compass search is content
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
    peaks = Peaks(centre.copy(), spread[:, None, :] * np.eye(size), np.full(count, -np.inf), np.zeros(count, bool))
    going = _by_compass(heights, peaks, _by_quadratics(heights, peaks))
    peaks.endless[going] = ~(np.abs(peaks.root[going]) < ENDLESS * spread[going, :, None]).all(axis=(1, 2))
    return peaks


def _by_quadratics(heights: Heights, peaks: Peaks) -> Array:
    """Move the peaks in place, and return the numbers of those that did not settle."""
    (centre, root, height, _), stencil = peaks, _stencil(peaks.centre.shape[1])
    accepted, growth, going = centre.copy(), np.zeros(len(centre)), np.arange(len(centre))
    for _ in range(QUADRATIC_ROUNDS):
        found = heights(going, centre[going, None] + stencil @ transpose(root[going]))
        rose = found[:, 0] > height[going] - SLACK
        back, on, found = going[~rose], going[rose], found[rose]
        centre[back] += 0.7 * (accepted[back] - centre[back])
        step, axes, logs = _quadratic(found, stencil)
        done = (dot(step, step) < NEAR**2) & (np.abs(logs).max(axis=1) < ALIKE)
        # With tails lighter than normal, the spread would swing between too wide and too narrow.
        logs[(logs.sum(axis=1) * growth[on] < 0) & ~done] /= 2
        accepted[on], height[on], growth[on] = centre[on], found[:, 0], logs.sum(axis=1)
        centre[on] += times(root[on], step)
        root[on] = root[on] @ _root_of(axes, logs)
        if not len(going := np.sort(np.concatenate([back[np.isfinite(height[back])], on[~done]]))):
            break
    centre[going] = accepted[going]
    return np.union1d(going, np.flatnonzero(np.isinf(height)))


def _by_compass(heights: Heights, peaks: Peaks, going: Array) -> Array:
    """Move these peaks in place, and return the numbers of those that did not settle."""
    (centre, root, height, _), size = peaks, peaks.centre.shape[1]
    # The inner points catch a narrow peak that the outer ones straddle.
    stencil = np.vstack([np.zeros(size), *(length * np.eye(size) for length in (1, -1, 0.4, -0.4))])
    last = np.ones(centre.shape)
    for round_ in range(COMPASS_ROUNDS):
        if not len(going):
            break
        points = centre[going, None] + stencil @ transpose(root[going])
        found = heights(going, points)
        best, blind = found.argmax(axis=1), np.isinf(found.max(axis=1))
        moves = found.max(axis=1) > found[:, 0] + GAIN
        fall = found[:, :1] - np.maximum(found[:, 1 : size + 1], found[:, size + 1 : 2 * size + 1])
        factor = np.where(fall < FALLS[0], 2.5, np.where(fall > FALLS[1], np.clip(fall**-0.5, 0.05, 0.5), 1))
        factor[blind] = 4
        factor[moves] = np.where(best[moves, None] > 2 * size, 0.5, np.where(fall[moves] < 0, 2, 1))
        # A spread that was too narrow and is now too wide is as near as it need be.
        overshot = (last[going] > 2) & (factor < 1) & ~moves[:, None]
        factor[overshot] = 0.6
        centre[going[moves]], height[going] = points[moves, best[moves]], found.max(axis=1)
        root[going] *= factor[:, None, :]
        last[going] = factor
        settled = ~moves & ((factor == 1) | overshot).all(axis=1)
        going = going[~settled & ~(blind & (round_ >= BLIND_ROUNDS))]
    return going


@cache
def _stencil(size: int) -> Array:
    """The centre; each axis and each pair's diagonal forward; and then the same backward."""
    first, second = np.triu_indices(size, 1)
    forward = np.vstack([np.eye(size), (np.eye(size)[first] + np.eye(size)[second]) / np.sqrt(2)])
    return np.vstack([np.zeros(size), forward, -forward])


def _quadratic(found: Array, stencil: Array) -> tuple[Array, Array, Array]:
    """The step to the top of the quadratic through these heights, its axes, and the log of its variance along each."""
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
    return step, axes, -np.log(np.where(concave, np.clip(values, FLAT, SHARP), CONVEX))


def _root_of(axes: Array, logs: Array) -> Array:
    if logs.shape[1] == 1:
        return np.exp(logs / 2)[..., None]
    return cholesky(axes * np.exp(logs)[:, None] @ transpose(axes))
