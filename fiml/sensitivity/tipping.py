"""Tipping points: the shifts at which an interval's limit reaches 0."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fiml.numerics.arrays import Array

FEWEST_KNOTS = 9
NEAREST_KNOT = 0.5  # SDs


class Crossing(NamedTuple):
    estimand: int
    side: int  # 0 for the lower limit, and 1 for the upper
    shift: float


def knots_for(shifts: Array, sd: float) -> Array:
    """The shifts at which to evaluate the limits: those given, 0, and more where they are sparse.

    The extra ones are needed because a limit may cross 0 and come back.
    """
    knots = np.unique(np.append(shifts, 0))
    doubling = sd * NEAREST_KNOT * 2.0 ** np.arange(40)
    more = np.concatenate([np.linspace(knots[0], knots[-1], FEWEST_KNOTS), doubling, -doubling])
    more = more[(knots[0] < more) & (more < knots[-1])]
    return np.union1d(knots, more[np.abs(more[:, None] - knots).min(axis=1) > np.abs(more) / 4 + sd / 10])


def tipping_points(
    knots: Array, limits: Array, places: Sequence[int], exact: Callable[[Array, Array], Array]
) -> list[Crossing]:
    """Find each estimand's nearest tipping point on either side of 0, and list them nearest first.

    `limits` is (knots, estimands, 2); `exact` gives the same for other shifts, and for some of the estimands.
    """
    brackets = [
        (place, side, int(step))
        for place in places
        for side, ends in enumerate(limits[:, place].T)
        for step in _nearest_steps(knots, np.flatnonzero(ends[:-1] * ends[1:] <= 0))
    ]
    if not brackets:
        return []
    from scipy.optimize.elementwise import find_root

    estimand, side, step = np.array(brackets).T

    def limit(shifts: Array, which: Array) -> Array:
        needed, column = np.unique(estimand[which], return_inverse=True)
        return exact(shifts, needed)[np.arange(len(which)), column, side[which]]

    tolerances = {"xatol": 1e-10 * np.diff(knots).min(), "xrtol": 1e-9}
    roots = find_root(
        limit, (knots[step], knots[step + 1]), args=(np.arange(len(step)),), tolerances=tolerances, maxiter=40
    )
    # Rounding can hide a root that lies on a knot.
    on_knot = np.where(np.abs(limits[step, estimand, side]) < np.abs(limits[step + 1, estimand, side]), step, step + 1)
    shifts = np.where(roots.success, roots.x, knots[on_knot])
    nearest = {(estimand[k], shifts[k] < 0): k for k in np.argsort(-np.abs(shifts))}
    return [
        Crossing(int(estimand[k]), int(side[k]), float(shifts[k]))
        for k in sorted(nearest.values(), key=np.abs(shifts).item)
    ]


def _nearest_steps(knots: Array, steps: Array) -> Array:
    return np.append(steps[knots[steps] < 0][-1:], steps[knots[steps] >= 0][:1])
