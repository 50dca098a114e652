"""`reduce_bias=True`: the estimates less their first-order bias, beside the limits of the unreduced ones.

The limits stay, since they describe the parameter and not its estimate. Centring t limits on the reduced estimate would
help a residual variance, but less than r* does, and would lose coverage where the correction adds variance.
"""

from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.estimands.estimand import Estimand
from fiml.estimands.wald_scales import SCALES
from fiml.information.bias import first_order_bias
from fiml.information.estimates import Estimates
from fiml.information.influence import SamplingUnits
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.records import Options
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner

WILD = 3  # times the largest sound correction
LARGE = "approximate: the correction for bias is too large to trust"
WITHHELD = "bias not reduced: the correction is out of all proportion here"
OUT_OF_RANGE = "the correction for bias takes the estimate out of its range"
OUTSIDE_LIMITS = "the reduced estimate is outside the limits, which are those of the unreduced one"


@np.errstate(all="ignore")
def with_reduced_bias(solution: Solution, estimates: Estimates, options: Options) -> Estimates:
    """The same figures, but with each estimate reduced by its bias, and with a note where that is doubtful."""
    solution.kind.require(Feature.REDUCED_BIAS)
    try:
        units = SamplingUnits.of(solution)
    except FimlError as error:
        raise FimlError(f"{Feature.REDUCED_BIAS.value} works from each row's score. {error}") from None
    bias, varies = first_order_bias(units, estimates.estimands, Runner(progress=options.progress)), estimates.se > 0
    size = np.abs(bias) / estimates.se / _largest_sound(estimates)
    reduced, note = varies & (size <= WILD), estimates.note.copy()
    values = np.where(reduced, estimates.estimate - bias, estimates.estimate)
    lowest, highest = np.array([_range_of(estimand) for estimand in estimates.estimands]).reshape(-1, 2).T
    was_inside, is_inside = ((lowest <= value) & (value <= highest) for value in (estimates.estimate, values))
    add_note(note, reduced & (size > 1), LARGE)
    add_note(note, varies & ~reduced, WITHHELD)
    add_note(note, was_inside & ~is_inside, OUT_OF_RANGE)
    return replace(estimates, estimate=values, note=note)


def _largest_sound(estimates: Estimates) -> Array:
    """The largest correction that a first-order expansion can be trusted for, in standard errors.

    It is 1, unless many coefficients make a variance too small, or R-squared too large, by more than that.
    """
    is_share = np.isin(estimates.scales, ["share", "standardized variance"])
    of_variance = 1.5 * (estimates.k + 1) / np.sqrt(2 * estimates.rows)
    return np.fmax(np.where(is_share, np.sqrt(estimates.k), 1), of_variance)


def _range_of(estimand: Estimand) -> tuple[float, float]:
    """The ends of the estimand's natural range, or the bounds that the model sets on it."""
    scale, row = SCALES[estimand.scale], estimand.row
    lower, upper = (row.lower, row.upper) if row else (None, None)
    return scale.lowest if lower is None else lower, scale.highest if upper is None else upper
