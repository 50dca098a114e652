"""How far the sum over a latent count must reach. No value of it is ever seen, so the density itself has to say."""

from dataclasses import replace

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.integrals import Integrals
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.refinement import MOST_IN_A_UNIT
from fiml.kinds.density.integral.units import Units
from fiml.numerics.arrays import Array

REACHES = (0, 30, 120, 500, 2_000, 8_000, 32_000, 128_000)
SAME = 1e-3  # in a row's log-likelihood


def reaching_latent_counts(integrand: Integrand, rows: RowStack, theta: Array) -> Integrand:
    """The integrand with the shortest reach that a longer one adds nothing to, in the rows with extreme values."""
    is_count = np.array([bool(kind and kind.name == "count") for kind in integrand.ranges])
    is_count[: integrand.columns] = False
    if not is_count.any():
        return integrand
    points = integrand.units(rows)[0].points
    extremes = [np.nan_to_num(side * points[: integrand.columns], nan=-np.inf).argmax(axis=1) for side in (1, -1)]
    units, shorter, before = Units(integrand.ranges, points[:, np.unique(extremes)]), integrand, np.array(np.nan)
    if max(piece.shape.dimensions for piece in units.pieces) > rules.MOST_DIMENSIONS:
        return integrand
    for reach in REACHES:
        longer = replace(integrand, centre=np.where(is_count, reach, integrand.centre))
        if longer.total_size(units) > MOST_IN_A_UNIT:
            break
        logliks = Integrals(longer, units, theta[None], np.ones((1, len(units)))).unit_logliks
        if np.isfinite(logliks).all() and (np.abs(logliks - before) < SAME).all():
            return shorter
        shorter, before = longer, logliks
    return integrand
