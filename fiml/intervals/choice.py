"""Which method `interval="auto"` tries first for each estimand. Choosing takes no refit."""

from typing import NamedTuple

import numpy as np

from fiml.common.errors import FimlError
from fiml.information.estimates import AT_BOUND, Estimates
from fiml.information.influence import SamplingUnits
from fiml.information.running_off import ANY_VALUE, INFINITE
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.cautions import is_mirrored
from fiml.intervals.doubts import Sandwich
from fiml.intervals.one_step_profile import expected_adjustment, gap_to_profile
from fiml.intervals.turning_points import off_the_turn
from fiml.numerics.arrays import Array

AGREEMENT = 0.15  # standard errors between a t limit and the better method's, which is 4% of a 95% interval
ENOUGH_ROWS = 50  # with fewer, the forecast of that distance is itself too rough
STEADY_DF = 100  # of a sandwich variance, past which the jackknife's refits add nothing to it


class Choice(NamedTuple):
    """Arrays are (batch, estimands)."""

    methods: Array
    worth: Array  # where the jackknife lengthens an interval by more than this, the likelihood's method is taken


def units_if_any(solution: Solution) -> SamplingUnits | None:
    """The sampling units, or None if the data are summary statistics or too large to hold."""
    try:
        return SamplingUnits.of(solution)
    except FimlError:
        return None


@np.errstate(all="ignore")
def choose(solution: Solution, estimates: Estimates, units: SamplingUnits | None) -> Choice:
    """Choose each estimand's method, which is the same at every confidence level.

    It is t where a better method would agree with t. Otherwise it is the likelihood's own method, unless the
    likelihood is not trusted or the data cast doubt on it; then it is the jackknife.
    """
    by_likelihood, varies = uncertainty_of(solution).best_likelihood_interval, estimates.se > 0
    methods = np.full(varies.shape, "t", object)
    sandwich = Sandwich.of(units, estimates) if units and varies.any() else None
    (understated, overstated), worth = np.zeros((2, *varies.shape), bool), np.full(varies.shape, np.inf)
    if sandwich and not solution.is_robust:
        understated, overstated, worth = sandwich.doubts()
    if not by_likelihood:
        if sandwich:
            rows = np.minimum(estimates.rows, estimates.df + estimates.k)
            steady = np.minimum(sandwich.df, estimates.df) >= STEADY_DF
            agrees = steady & (expected_adjustment(estimates, rows) < AGREEMENT) & ~understated & ~overstated
            methods[varies & ~agrees] = "jackknife"
        return Choice(methods, np.full(varies.shape, np.inf))
    # The jackknife's standard error collapses for a path whose sign is not identified.
    understated &= ~is_mirrored(solution.table, estimates.estimands)
    adjustment = expected_adjustment(estimates, estimates.rows)
    agrees = varies & ~understated & (estimates.rows >= ENOUGH_ROWS) & (adjustment < AGREEMENT)
    agrees &= adjustment + gap_to_profile(solution, estimates, agrees) < AGREEMENT
    methods[(varies & ~agrees) | (off_the_turn(solution, estimates)[1] != 0)] = by_likelihood
    methods[varies & (understated | (overstated & agrees))] = "jackknife"
    methods[np.isin(estimates.note, (AT_BOUND, INFINITE, ANY_VALUE))] = "profile"
    return Choice(methods, worth)
