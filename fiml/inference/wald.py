"""t and z intervals (von Hippel 2016, eq. 28 and 29), each formed on its estimand's scale."""

import numpy as np
from scipy import special

from fiml.arrays import Array
from fiml.inference.records import Limits, blank_notes
from fiml.inference.scales import SCALES


@np.errstate(all="ignore")
def wald_limits(estimate: Array, se: Array, df: Array, scales: Array, level: float) -> Limits:
    """`df` is infinite for z. `scales` names each estimand's scale, along the last axis."""
    normal = np.isinf(df)
    quantile = np.full(df.shape, special.ndtri((1 + level) / 2))
    quantile[~normal] = special.stdtrit(df[~normal], (1 + level) / 2)
    half = np.where(se == 0, 0.0, quantile * se)
    lower, upper, statistic = estimate - half, estimate + half, np.where(se > 0, estimate / se, np.nan)
    note = blank_notes(estimate.shape)
    for name in set(scales.tolist()) - {"plain"}:
        scale, own = SCALES[name], (scales == name) & (se > 0)
        inside = own & (estimate > scale.lowest) & (estimate < scale.highest)
        note[own & ~inside] = scale.outside
        centre, slope = scale.forward(estimate[inside]), scale.slope(estimate[inside])
        lower[inside], upper[inside] = (scale.back(centre + sign * slope * half[inside]) for sign in (-1, 1))
        # The test is made on the same scale, so that the p-value agrees with the interval.
        statistic[inside] = centre / (slope * se[inside])
    tail = special.ndtr(-np.abs(statistic))
    tail[~normal] = special.stdtr(df[~normal], -np.abs(statistic[~normal]))
    return Limits(statistic, 2 * tail, lower, upper, note)
