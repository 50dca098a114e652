"""Carrying the fit's own r*, profile, jackknife or resampled limits over to the shifted data.

Those data have no likelihood of their own, and no rows to refit. So each limit is the shift's t limit, moved by as many
standard errors as the fit's own limit lies from the fit's t limit. At a shift of 0 it is the fit's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fiml.estimands.estimand import Estimand
from fiml.estimands.wald_scales import SCALES
from fiml.information.estimates import Estimates, estimate
from fiml.information.solution import Solution
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Limits, Options
from fiml.numerics.arrays import Array
from fiml.sensitivity.anchored import Shifted

FARTHEST = 40.0  # a normal score, which stands for an infinite one


@dataclass(frozen=True)
class Carried:
    estimates: Estimates
    by_t: Limits
    by_method: Limits
    level: float
    methods: Array  # each row's

    @classmethod
    def of(cls, solution: Solution, estimands: Sequence[Estimand], options: Options) -> Carried:
        estimates = estimate(solution, estimands, options.df_complete, options.df_rule)
        by_t, by_method = (
            INTERVALS[name](solution, estimates, replace(options, interval=name)) for name in ("t", options.interval)
        )
        return cls(estimates, by_t, by_method, options.level, by_method.methods(options))

    @np.errstate(all="ignore")
    def ends(self, shifted: Shifted, places: Array | slice = slice(None)) -> Array:
        """The lower and the upper limits of these estimands, which are all that `shifted` holds: (2, 1, estimands)."""
        ours, theirs = (np.array([one.lower, one.upper])[..., places] for one in (self.by_method, self.by_t))
        se = self.estimates.se[:, places]
        ratio = np.where(se > 0, shifted.estimates.se / se, 1)
        moved = shifted.estimates.estimate - self.estimates.estimate[:, places]
        at_t = np.array([shifted.limits.lower, shifted.limits.upper])
        found = np.where(np.isnan(theirs), ours + moved, at_t + (ours - theirs) * ratio)
        # Limits that stay within a natural range at the fit stay within it at every shift.
        scales = [SCALES[name] for name in self.estimates.scales[places]]
        lowest, highest = np.array([(scale.lowest, scale.highest) for scale in scales]).T
        inside = (ours >= lowest) & (ours <= highest) & (at_t >= lowest) & (at_t <= highest)
        return np.where(inside, np.clip(found, lowest, highest), found)

    @np.errstate(all="ignore")
    def limits(self, shifted: Shifted, is_anchor: bool) -> Limits:
        unshifted = self.by_method
        if is_anchor:
            return replace(
                unshifted,
                **{
                    name: getattr(unshifted, name).copy() for name in ("statistic", "p_value", "lower", "upper", "note")
                },
                caveats=[],
            )
        (lower, upper), ratio = self.ends(shifted), shifted.estimates.se / self.estimates.se
        scores = np.array([[self._score(shifted.estimates, lower, upper, place) for place in range(lower.size)]])
        statistic, p_value = scores, 2 * special.ndtr(-np.abs(scores))
        if unshifted.df is not None:
            as_t = special.stdtrit(unshifted.df, p_value / 2) * -np.sign(scores)
            statistic = np.where(self.methods == "jackknife", as_t, scores)
        statistic = np.where(np.isnan(unshifted.statistic), np.nan, statistic)
        by_t = self.methods == "t"
        se = None if unshifted.se is None else unshifted.se * np.nan_to_num(ratio, nan=1)
        return Limits(
            np.where(by_t, shifted.limits.statistic, statistic),
            np.where(by_t, shifted.limits.p_value, p_value),
            lower,
            upper,
            unshifted.note.copy(),
            unshifted.details,
            [],
            se,
            unshifted.df,
            unshifted.method,
        )

    def _score(self, estimates: Estimates, lower: Array, upper: Array, place: int) -> float:
        """The normal score for the test of 0, interpolated as a function of the t test's score.

        It is known at the two limits, which makes the p-value agree with its interval, and at the unshifted fit's test
        of 0.

        Those are the two limits, so that a p-value agrees with its interval, and where 0 lay at the fit.
        """

        def by_t(of: Estimates, value: float) -> float:
            statistic = (of.estimate[0, place] - value) / of.se[0, place]
            return float(
                np.sign(statistic) * min(-special.ndtri(special.stdtr(of.df[0, place], -abs(statistic))), FARTHEST)
            )

        unshifted, critical = self.by_method, special.ndtri((1 + self.level) / 2)
        knots = [(by_t(estimates, upper[0, place]), -critical), (by_t(estimates, lower[0, place]), critical)]
        if np.isnan([*knots[0], *knots[1], unshifted.p_value[0, place]]).any() or not knots[0][0] < knots[1][0]:
            return np.nan
        sign = np.sign(np.nan_to_num(unshifted.statistic[0, place], nan=self.estimates.estimate[0, place]))
        at_fit = by_t(self.estimates, 0), -sign * special.ndtri(unshifted.p_value[0, place] / 2)
        if np.isfinite(at_fit[1]) and all((at_fit[0] - x) * (at_fit[1] - y) > 0 for x, y in knots):
            knots = sorted([*knots, at_fit])
        (x, y), here = np.array(knots).T, by_t(estimates, 0)
        return float(np.interp(here, x, y) + (here - np.clip(here, x[0], x[-1])) * (y[-1] - y[0]) / (x[-1] - x[0]))
