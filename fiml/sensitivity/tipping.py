"""Tipping points: the shifts at which an interval's limit reaches 0."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fiml.numerics.arrays import Array

MOST_POLISHED = 12  # beyond these, the spline's own roots stand
POLISHING_STEPS = 2


class Crossing(NamedTuple):
    estimand: int
    side: int  # 0 for the lower limit, and 1 for the upper
    shift: float
    slope: float


def tipping_points(
    shifts: Array, limits: Array, places: Sequence[int], exact: Callable[[Array], Array]
) -> list[Crossing]:
    """For each of these estimands, the nearest on either side of 0.

    `shifts` rise, and `limits` is (shifts, estimands, 2); `exact` gives the same for other shifts.
    """
    found = [crossing for place in places for crossing in _nearest(shifts, limits[:, place], place)]
    for _ in range(POLISHING_STEPS if 0 < len(found) <= MOST_POLISHED else 0):
        at = exact(np.array([crossing.shift for crossing in found]))
        steps = [np.nan_to_num(ends[one.estimand, one.side] / one.slope) for ends, one in zip(at, found, strict=True)]
        found = [one._replace(shift=float(one.shift - step)) for one, step in zip(found, steps, strict=True)]
    return found


def _nearest(shifts: Array, limits: Array, place: int) -> list[Crossing]:
    crossings = []
    for side, ends in enumerate(limits.T):
        known = np.isfinite(ends)
        if len(changes := np.flatnonzero(ends[:-1] * ends[1:] <= 0)):
            from scipy.interpolate import CubicSpline

            spline = CubicSpline(shifts[known], ends[known])
            roots = (
                root
                for root in spline.roots(extrapolate=False)
                if ((shifts[changes] <= root) & (root <= shifts[changes + 1])).any()
            )
            crossings += [Crossing(place, side, float(root), float(spline(root, 1))) for root in roots]
    sides = [one for one in crossings if one.shift < 0], [one for one in crossings if one.shift >= 0]
    return sorted((min(some, key=_distance) for some in sides if some), key=_distance)


def _distance(crossing: Crossing) -> float:
    return abs(crossing.shift)
