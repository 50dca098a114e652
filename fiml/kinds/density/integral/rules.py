"""Rules of integration and summation, in ladders from coarse to fine."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array

# The points on each axis, by the number of dimensions. The last rule of a ladder only checks the one before it.
LADDERS = {
    1: (41, 97, 225, 513, 1153),
    2: (9, 15, 41, 97, 225),
    3: (5, 9, 15, 25, 41),
    4: (4, 6, 9, 13, 17),
    5: (3, 4, 5, 7, 9),
    6: (3, 4, 5, 6),
    7: (3, 4, 5),
    8: (3, 4),
}
ROUGH = -1  # the level below all others, which suits only an integrand that is known to be nearly normal
ROUGH_POINTS = {1: 7, 2: 5, 3: 4}
MOST_DIMENSIONS = max(LADDERS)
COUNT_LEVELS = 10
WIDE = (41, 97, 225, 513, 1153, 2561, 5633, 12289)  # trapezoid rules that reach far out; smaller are Gauss-Hermite's
STRETCH = 3.0  # in standard deviations: beyond this, a wide rule's points spread out exponentially
UNIT_STRIDE_UP_TO = 64
SPARE_LEVELS = 3  # finer rules that a single integral in one dimension may go on to
HALVES_DIFFER = 1e-3  # the whole rule's error is then about the square of this


class Rule(NamedTuple):
    nodes: Array  # (points, dimensions) in standard deviations from the integrand's peak; or (points,) counts
    log_weights: Array  # of the plain integral or sum, with no weight function


def level_count(dimensions: int) -> int:
    return len(LADDERS[dimensions]) if dimensions else COUNT_LEVELS


def axis_points(dimensions: int, level: int) -> int:
    if not dimensions:
        return 1
    ladder = WIDE if dimensions == 1 else LADDERS[dimensions]
    return ROUGH_POINTS.get(dimensions, ladder[0]) if level == ROUGH else ladder[level]


def is_wide(dimensions: int, level: int) -> bool:
    """Whether the rule reaches far enough to see heavy tails, or a second peak."""
    return not dimensions or axis_points(dimensions, level) >= WIDE[0]


def is_too_coarse(log_terms: Array, level: int) -> Array:
    """Flag the trapezoid sums (integrals, points) whose even and odd points disagree.

    A rule that suits the estimates need not suit a profile or a resample, where a slope may be many times as steep.
    Each `level` that a sum started from asks for another digit, so that a finer rule is a true check of a coarser one.
    """
    terms = np.exp(log_terms - log_terms.max(axis=1, keepdims=True))
    even, odd = terms[:, ::2].sum(axis=1), terms[:, 1::2].sum(axis=1)
    return np.abs(even - odd) > HALVES_DIFFER / 10**level * (even + odd)


@cache
def grid(dimensions: int, level: int) -> Rule:
    """The product rule in this many dimensions."""
    nodes, log_weights = _axis(axis_points(dimensions, level))
    places = np.indices((len(nodes),) * dimensions).reshape(dimensions, -1).T
    return Rule(nodes[places], log_weights[places].sum(axis=1))


def _axis(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite's rule is exact for a normal shape. The trapezoid rule converges geometrically for any smooth one.

    Each wide rule halves the step of the one before, and reaches further, from 42 standard deviations up.
    """
    if count < WIDE[0]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return nodes, np.log(weights) + nodes**2 / 2
    step = 0.5 ** (1 + WIDE.index(count))
    even = step * (np.arange(count) - count // 2) / STRETCH
    return STRETCH * np.sinh(even), np.log(step * np.cosh(even))


@cache
def counts(largest: float, level: int) -> Rule:
    """A rule for a sum over 0, 1, 2 and so on, which reaches well past the largest count that was observed.

    Large counts vary smoothly, so they are taken in strides of about a quarter of a Poisson standard deviation. The
    strides take over from each other by smooth weights, which keeps the error geometrically small.
    """
    top, change = (1.5 * largest + 15) * 2**level, UNIT_STRIDE_UP_TO * 2**level
    pieces, stride, earlier = [], 1, None
    while True:
        is_last = change >= top
        nodes = np.arange(0, min(top, change + 40 * stride) + 1, stride)
        until = 1.0 if is_last else special.ndtr((change - nodes) / (5 * stride))
        before = special.ndtr((earlier - nodes) / (2.5 * stride)) if earlier else 0 * nodes
        pieces.append((nodes, stride * (until - before)))
        if is_last:
            break
        earlier, change, stride = change, 4 * change, 2 * stride
    nodes, weights = (np.concatenate(part) for part in zip(*pieces, strict=True))
    distinct, place = np.unique(nodes[weights > 1e-14], return_inverse=True)
    return Rule(distinct.astype(float), np.log(np.bincount(place, weights[weights > 1e-14])))
