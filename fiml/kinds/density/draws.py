"""Weighted rows that stand for a fitted density, for the expectations in r*.

They are the points of its integral over all variables, so no sampler is needed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.units import Units
from fiml.kinds.density.normalization import total_of
from fiml.numerics.arrays import Array, distinct_rows

DRAWS = 1_500
CHEAP, MOST_POINTS = 100_000, 3_000_000
UNLIKELY = 1e-10


def drawn_like(integrand: Integrand, units: Units, weights: Array, theta: Array) -> RowStack | None:
    """Rows with the given values, patterns and total weight of these units; or None, if they are beyond reach."""
    modelled, columns = np.array([kind is not None for kind in integrand.ranges]), integrand.columns
    total = total_of(integrand, units, theta, modelled)
    if total is None or not total.is_constant:
        return None
    missing, indicators = np.isnan(units.points[:columns]), list(_indicators(integrand, units))
    missing[[place for place, _, _ in indicators]] = False
    cells, cell_of_unit = distinct_rows(np.where(modelled[:columns, None], missing, units.points[:columns]).T)
    points = np.full((len(modelled), len(cells)), np.nan)
    points[~modelled] = cells.T[~modelled[:columns]]
    blank, counts = Units(integrand.ranges, points), np.bincount(cell_of_unit, weights)
    (shape,), integrand = {piece.shape for piece in blank.pieces}, total.integrand
    # The scores' moments need a finer rule than the total does, where that is cheap.
    finer = replace(integrand, levels={shape: max(integrand.level(shape), 1)})
    integrand = finer if finer.total_size(blank) < CHEAP else integrand
    if integrand.total_size(blank) > MOST_POINTS:
        return None
    rows, shares = [], []
    for part in integrand.posteriors(blank, theta[None], counts[None] > 0, UNLIKELY):
        if not np.isfinite(part.loglik).all():
            return None
        cell, values = part.unit[part.integral], part.points[:columns].copy()
        values[(cells[cell].T > 0) & modelled[:columns, None]] = np.inf
        for place, indicator, when in indicators:
            values[place, np.isin(part.points[indicator], when)] = np.inf
        distinct, place_of_point = distinct_rows(values.T)
        rows.append(distinct)
        shares.append(np.bincount(place_of_point, part.share * counts[cell]))
    kept, weight = _thinned(np.concatenate(shares))
    chosen = np.concatenate(rows)[kept]
    drawn = RowStack.of(np.where(np.isinf(chosen), np.nan, chosen)[None])
    return RowStack(drawn.values, drawn.pattern, drawn.observed, weight=weight)


def _indicators(integrand: Integrand, units: Units) -> Iterator[tuple[int, int, Array]]:
    """Yield each variable whose missingness a discrete one records, with that one and its values that mean missing.

    In such a selection model, the drawn indicator decides the pattern.
    """
    points = units.points[: integrand.columns]
    lacking = np.isnan(points)
    listed = [place for place, kind in enumerate(integrand.ranges[: len(points)]) if kind and kind.values]
    for place in np.flatnonzero(lacking.any(axis=1) & ~lacking.all(axis=1)).tolist():
        for indicator in (other for other in listed if not lacking[other].any()):
            when = np.unique(points[indicator, lacking[place]])
            if not np.isin(points[indicator, ~lacking[place]], when).any():
                yield place, indicator, when
                break


def _thinned(weights: Array) -> tuple[Array, Array]:
    """A systematic sample of about DRAWS points, and their new weights.

    Chances go with the square root of the weight, since the tails carry much of the scores' higher moments.
    """
    roots, factor = np.sqrt(weights), 0.0
    for _ in range(8):
        sure = factor * roots >= 1
        if len(weights) <= DRAWS or sure.all():
            return np.arange(len(weights)), weights
        factor = (DRAWS - sure.sum()) / roots[~sure].sum()
    chances = np.minimum(factor * roots, 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return kept, weights[kept] / chances[kept]
