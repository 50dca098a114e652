"""Signs, found without a refit, that the likelihood misjudges an estimand's sampling variance.

Each sign is weighed against what normal data of the same size and leverage would give. The thresholds were set by
simulation, so that on normal data the jackknife's false alarms add under a tenth to the intervals' average length.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.information.estimates import Estimates
from fiml.information.influence import SamplingUnits
from fiml.information.missing_information import MIN_DF, t_quantile
from fiml.information.residuals import FEWEST_ROWS, has_residuals, residuals_of, skewness_score
from fiml.intervals.one_step_profile import one_standard_error
from fiml.intervals.records import Limits
from fiml.numerics.arrays import Array, transpose
from fiml.numerics.batches import batch_size_for

LEAST_EXCESS = 1.1  # of the sandwich over the likelihood's variance; at this, a 95% interval still covers 93.8%
FALSE_ALARMS = 0.1
# With fewer rows than these, the jackknife is so much the longer that false alarms must be rarer.
FEW_ROWS, FEW_DF = 30, 16
# Over a sign's p-value, these give the share by which it justifies lengthening a variance's interval.
WORTH_OF_SPREAD, WORTH_OF_SKEW = 0.01, 0.08
SKEW_ALARMS = 0.15
SKEW_MATTERS = 100  # rows, past which the sandwich alone shows what skewness does to a variance
SURELY_LESS = 0.001
LESS = (0.05, 0.8)  # at the lower ratio the first-order term is vanishing, as for a balanced dummy's variance
STEP = 0.1  # standard errors


class Doubts(NamedTuple):
    """Arrays are (batch, estimands)."""

    understated: Array  # whether the likelihood seems to understate the sampling variance
    overstated: Array  # whether it surely overstates it
    worth: Array  # the most `lengthening` that the evidence justifies; infinite for all but variances


@np.errstate(all="ignore")
def lengthening(estimates: Estimates, jackknife: Limits) -> Array:
    """The share by which a variance's 95% jackknife interval is longer than normal theory's, which is near r*'s.

    It can be many times as long, when one of a few rows carries the variance. It is the same whatever `level` is.
    """
    if jackknife.se is None or jackknife.df is None:
        return np.full(estimates.se.shape, np.nan)
    span, df = estimates.estimate - estimates.edge, _residual_df(estimates)
    centre = np.sqrt((jackknife.lower - estimates.edge) * (jackknife.upper - estimates.edge))
    own = centre * np.sinh(t_quantile(jackknife.df, 0.95) * jackknife.se / span)
    unbiasing = estimates.rows / df
    return own / (span * unbiasing * np.sinh(t_quantile(df, 0.95) * estimates.se * np.sqrt(unbiasing) / span)) - 1


def _residual_df(estimates: Estimates) -> Array:
    return np.maximum(estimates.rows - estimates.k, MIN_DF)


@dataclass(frozen=True)
class Sandwich:
    """The one-step jackknife of some estimands. Arrays are (batch, estimands)."""

    units: SamplingUnits
    estimates: Estimates
    ratio: Array  # its variance over the fit's own
    df: Array  # Satterthwaite's
    count: Array  # the units that have any influence

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, units: SamplingUnits, estimates: Estimates) -> Sandwich:
        changes = units.moves @ transpose(estimates.gradient)
        spread, count = units.spread(changes), (np.abs(changes) > 1e-9 * estimates.se[:, None]).sum(axis=1)
        return cls(units, estimates, spread.variances / estimates.se**2, spread.df, count)

    @np.errstate(all="ignore")
    def doubts(self) -> Doubts:
        estimates, is_variance = self.estimates, self.estimates.scales == "variance"
        size = np.minimum(self.rows_by_leverage(), 1.5 * self.count)
        # On normal data the ratio has the variance 4 / n for a slope, and 6 / n for a variance; less if n is small.
        df = (size + 8) / np.where(is_variance, 3, 2)
        p_value = special.chdtrc(df, df * self.ratio * (size + 12) / (size + 8))
        rarity = np.where(is_variance, 1, np.minimum(size / FEW_ROWS, 1))
        larger = (self.ratio > LEAST_EXCESS) & (p_value < FALSE_ALARMS * rarity)
        p_skew = self._p_of_skewness(is_variance & (estimates.rows < SKEW_MATTERS) & (estimates.se > 0))
        skewed = p_skew < SKEW_ALARMS
        worth = np.fmax(np.where(larger, WORTH_OF_SPREAD / p_value, 0), np.where(skewed, WORTH_OF_SKEW / p_skew, 0))
        # Where there are no residuals to check, the sandwich is the only sign, and so is always heeded.
        capped = is_variance & has_residuals(self.units.solution)
        worth = np.where(capped, worth * np.minimum(_residual_df(estimates) / FEW_DF, 1) ** 2, np.inf)
        smaller = (p_value > 1 - SURELY_LESS) & (self.ratio > LESS[0]) & (self.ratio < LESS[1])
        return Doubts(larger | skewed, smaller, np.where(larger | skewed, worth, np.inf))

    def rows_by_leverage(self) -> Array:
        """Each estimand's effective number of rows.

        For a slope on an observed variable, it is the number of rows of normal predictors whose leverage would be as
        concentrated: 3 over the sum of the squares of the units' shares in the slope's information.
        """
        solution, estimates, rows = self.units.solution, self.estimates, self.estimates.rows.copy()
        is_slope = [one.op == "~" and one.rhs in solution.table.observed for one in estimates.estimands]
        problem, place = np.nonzero(np.array(is_slope, bool) & (self.ratio > LEAST_EXCESS))
        if not len(problem):
            return rows
        steps = STEP * one_standard_error(solution, estimates)[problem, place]
        size = batch_size_for(solution.cells + sum(stack.values[0].size for stack in solution.rows))
        for first in range(0, len(problem), size):
            part = slice(first, first + size)
            point, which = solution.point[problem[part]], problem[part]
            below, at, above = (self._unit_logliks(which, point + side * steps[part]) for side in (-1, 0, 1))
            information = 2 * at - below - above
            rows[which, place[part]] = 3 * information.sum(axis=1) ** 2 / (information**2).sum(axis=1)
        return np.where(np.isnan(rows), estimates.rows, rows)

    def _unit_logliks(self, problems: Array, points: Array) -> Array:
        solution = self.units.solution
        there = solution.likelihood.take(problems).evaluate(points)
        stacks = [stack if len(stack.values) == 1 == len(problems) else stack.take(problems) for stack in solution.rows]
        return self.units.totals([there.row_logliks(group, stack) for group, stack in enumerate(stacks)])

    def _p_of_skewness(self, wanted: Array) -> Array:
        """The p-value of the joint test that no outcome's residuals are skewed; for a predictor, also of its own.

        Skewed data give their lowest variances when they lack an outlier, and so look harmless to the sandwich.
        """
        solution, (of_outcomes, of_own) = self.units.solution, np.full((2, *wanted.shape), np.nan)
        names = np.array([estimand.lhs for estimand in self.estimates.estimands])
        for problem in np.flatnonzero(wanted.any(axis=1)).tolist():
            squares = []
            for block in residuals_of(solution.take(np.array([problem]))):
                for place, column in enumerate(block.values.T):
                    if len(seen := column[~np.isnan(column)]) < FEWEST_ROWS:
                        continue
                    if block.subjects[place]:
                        squares.append(skewness_score(seen) ** 2)
                    elif block.variables:
                        own = (names == block.variables[place]) & (self.estimates.k[problem] == 1)
                        if own.any():
                            p_value = special.chdtrc(1, skewness_score(seen) ** 2)
                            of_own[problem, own] = np.fmin(of_own[problem, own], p_value)
            if squares:
                of_outcomes[problem] = special.chdtrc(len(squares), sum(squares))
        tests = np.isfinite([of_outcomes, of_own]).sum(axis=0)
        return np.where(wanted & (tests > 0), tests * np.fmin(of_outcomes, of_own), 1)
