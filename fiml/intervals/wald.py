"""t and z intervals (von Hippel 2016, eq. 28 and 29), each formed on its estimand's scale."""

import numpy as np
from scipy import special

from fiml.estimands.wald_scales import SCALES
from fiml.information.missing_information import half_width
from fiml.information.notes import blank_notes
from fiml.intervals.records import Limits
from fiml.numerics.arrays import Array


def two_sided_p(statistic: Array, df: Array) -> Array:
    normal, tail = np.isinf(df), special.ndtr(-np.abs(statistic))
    tail[~normal] = special.stdtr(df[~normal], -np.abs(statistic[~normal]))
    return 2 * tail


@np.errstate(all="ignore")
def wald_limits(
    estimate: Array,
    se: Array,
    df: Array,
    scales: Array,
    level: float,
    edges: Array | None = None,
    null: Array | float = 0.0,
) -> Limits:
    """Wald limits, and tests of `null`. `df` is infinite for z, and `scales` names each scale along the last axis.

    Without `edges`, each scale has its natural one. An estimate that its scale cannot take gets the plain interval.
    """
    half = half_width(se, df, level)
    lower, upper, statistic = estimate - half, estimate + half, np.where(se > 0, (estimate - null) / se, np.nan)
    note = blank_notes(estimate.shape)
    for name in set(scales.tolist()) - {"plain"}:
        scale, chosen = SCALES[name], (scales == name) & (se > 0)
        inside = (estimate > scale.lowest) & (estimate < scale.highest)
        note[chosen & ~inside] = scale.outside
        edge = np.full(estimate.shape, scale.natural_edge) if edges is None else edges
        centre, slope = scale.forward(estimate, edge), scale.slope(estimate, edge)
        chosen &= np.isfinite(centre + slope) & (inside | (edge != scale.natural_edge))
        ends = np.array([scale.back(centre + sign * slope * half, edge) for sign in (-1, 1)])
        if scale.clipped:
            ends = np.where(inside, np.clip(ends, scale.lowest, scale.highest), ends)
        lower[chosen], upper[chosen] = ends[:, chosen]
        # The test is made on the same scale, so that the p-value agrees with the interval.
        tested = scale.forward(np.asarray(null), edge)
        statistic[chosen] = ((centre - tested) / (slope * se))[chosen]
    return Limits(statistic, two_sided_p(statistic, df), lower, upper, note)
