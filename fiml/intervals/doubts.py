"""Signs, found without a refit, that the likelihood misjudges an estimand's sampling variance.

Each sign is weighed against what normal data of the same size and leverage would give. The thresholds were set by
simulation, so that on normal data the jackknife's false alarms add under a tenth to the intervals' average length.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from fiml.information.estimates import Estimates
from fiml.information.influence import SamplingUnits
from fiml.information.missing_information import MIN_DF, t_quantile
from fiml.information.residuals import FEWEST_ROWS, residuals_of, skewness_score
from fiml.intervals.one_step_profile import one_standard_error
from fiml.numerics.arrays import Array, transpose
from fiml.numerics.batches import batch_size_for

LEAST_EXCESS = 1.1  # of the sandwich over the likelihood's variance; at this, a 95% interval still covers 93.8%
FALSE_ALARMS = 0.1
# With fewer rows than these, the jackknife is so much the longer that false alarms must be rarer.
FEW_ROWS, FEW_DF = 30, 16
# For a variance, the most that a sign's p-value may be, times the share by which the jackknife would be longer.
PRICE_OF_SPREAD, PRICE_OF_SKEW = 0.006, 0.025
SKEW_ALARMS = 0.15
SKEW_MATTERS = 100  # rows, past which the sandwich alone shows what skewness does to a variance
SURELY_LESS = 0.001
LESS = (0.05, 0.8)  # at the lower ratio the first-order term is vanishing, as for a balanced dummy's variance
STEP = 0.1  # standard errors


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
    def doubts(self) -> tuple[Array, Array]:
        """Flag the estimands whose variance the likelihood seems to understate, and those that it surely overstates."""
        estimates, is_variance = self.estimates, np.char.endswith(self.estimates.scales, "variance")
        size = np.minimum(self.rows_by_leverage(), 1.5 * self.count)
        # On normal data the ratio has the variance 4 / n for a slope, and 6 / n for a variance; less if n is small.
        df = (size + 8) / np.where(is_variance, 3, 2)
        p_value = special.chdtrc(df, df * self.ratio * (size + 12) / (size + 8))
        larger = (self.ratio > LEAST_EXCESS) & (p_value < FALSE_ALARMS)

        price = np.maximum(self._variance_lengthening(), 0) / np.minimum(self._residual_df / FEW_DF, 1) ** 4
        p_skew = self._p_of_skewness(is_variance & (estimates.rows < SKEW_MATTERS) & (estimates.se > 0))
        of_variance = larger & (p_value * price < PRICE_OF_SPREAD)
        of_variance |= (p_skew < SKEW_ALARMS) & (p_skew * price < PRICE_OF_SKEW)
        understated = np.where(is_variance, of_variance, larger & (p_value < FALSE_ALARMS * size / FEW_ROWS))
        return understated, (p_value > 1 - SURELY_LESS) & (self.ratio > LESS[0]) & (self.ratio < LESS[1])

    @property
    def _residual_df(self) -> Array:
        return np.maximum(self.estimates.rows - self.estimates.k, MIN_DF)

    def _variance_lengthening(self) -> Array:
        """Roughly by what share the jackknife's 95% interval for a variance is longer than the likelihood's."""
        df, rows = self._residual_df, self.estimates.rows
        by_jackknife = t_quantile(np.clip(self.df, MIN_DF, df), 0.95) * np.sqrt(self.ratio * rows / df)
        return np.sinh(by_jackknife * np.sqrt(2 / df)) / np.sinh(t_quantile(df, 0.95) * np.sqrt(2 / df)) - 1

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
        p_value, solution = np.ones(wanted.shape), self.units.solution
        names = np.array([estimand.lhs for estimand in self.estimates.estimands])
        for problem in np.flatnonzero(wanted.any(axis=1)).tolist():
            of_outcomes = []
            for block in residuals_of(solution.take(np.array([problem]))):
                for place, column in enumerate(block.values.T):
                    if len(seen := column[~np.isnan(column)]) < FEWEST_ROWS:
                        continue
                    if block.subjects[place]:
                        of_outcomes.append(skewness_score(seen) ** 2)
                    elif block.variables and (own := names == block.variables[place]).any():
                        of_own = special.chdtrc(1, skewness_score(seen) ** 2)
                        p_value[problem, own] = np.fmin(p_value[problem, own], of_own)
            if of_outcomes:
                p_value[problem] = np.fmin(p_value[problem], special.chdtrc(len(of_outcomes), sum(of_outcomes)))
        return np.where(wanted, p_value, 1)
