"""t intervals for R-squared, and for the standardized residual variance, which is 1 less it.

R-squared has no gradient at 0, so no Wald interval holds there. Each value of it is tested instead, and the limits
are where the test just rejects. For a regression in complete rows, the test is the exact one. Any other is matched
to such a regression: near 0 through the joint test of its slopes, and farther out through the variance of
explained - value * total, as in Fieller's method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fiml.estimands.estimand import Decomposition, Estimand
from fiml.information.estimates import Estimates, estimate
from fiml.information.f_test import FEWEST_DF, Sampling, joint_test
from fiml.information.missing_information import MIN_DF
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.multiple_correlation import FARTHEST, normal_score
from fiml.intervals.records import Limits, Options
from fiml.numerics.arrays import Array, dot, times
from fiml.numerics.records import concatenated, take

FAR_BELOW = 50  # standard errors, past which a limit is infinite
STRETCHED = "the interval is stretched to hold the estimate, which overstates R-squared"
Parts = Callable[[Sequence[Estimand]], tuple[Estimates, Sampling]]


def fit_parts(solution: Solution, sampling: Callable[[Estimates], Sampling]) -> Parts:
    def parts(estimands: Sequence[Estimand]) -> tuple[Estimates, Sampling]:
        found = estimate(solution, estimands)
        return found, sampling(found)

    return parts


@dataclass(frozen=True)
class _Shares:
    """The figures that test values of R-squared, with one entry for each R-squared of each problem."""

    explained: Array
    residual: Array
    edges: Array  # (shares, 2) the Wald edges of the explained and the residual variance
    cov: Array  # (shares, 2, 2) the sampling covariance matrix of those two variances
    rows: Array
    df: Array  # of a contrast of the two, beyond what the exact distribution allows for
    k: Array  # the slopes that can bring R-squared to 0; none if it is not made of free slopes alone
    f: Array  # the F statistic of those slopes' joint test
    df_denominator: Array

    @classmethod
    def of(cls, parts: Decomposition, found: Estimates, sampling: Sampling) -> _Shares:
        """Collect the figures of one R-squared.

        `found` holds the explained variance, the residual variance, and then the slopes.
        """
        values, rows = found.estimate, found.rows[:, 1]
        is_slope, free = np.arange(values.shape[1]) >= 2, found.se > 1e-9 * np.abs(values)
        # A residual variance that is a difference of mean squares has fewer df than rows; here at least half.
        kept = np.clip(np.nan_to_num(values[:, 1] / (values[:, 1] - found.edge[:, 1])), 0.5**0.5, 1) ** 2
        test = joint_test(values, is_slope & free, sampling, rows * kept, len(parts.slopes) + 1)
        by_slopes = parts.orthogonal & ~(is_slope & ~free & (values != 0)).any(axis=1) & (values[:, 0] > 0)
        contrast = np.zeros((*values.shape, 1))
        contrast[:, 0, 0], contrast[:, 1, 0] = values[:, 1], -values[:, 0]
        contrast /= np.sqrt(contrast.swapaxes(1, 2) @ np.nan_to_num(sampling.cov) @ contrast)
        df = np.maximum(sampling.df_of(contrast, np.ones(len(values))), FEWEST_DF)
        k = np.where(by_slopes, test.df, 0)
        df = np.where(k > 0, df, np.fmin(df, np.fmin(found.df[:, 0], found.df[:, 1])))
        rows = np.maximum(rows - len(parts.slopes) + k, k + 1 + MIN_DF)
        figures = found.edge[:, :2], sampling.cov[:, :2, :2], rows, df, k, test.f, test.df_denominator
        return cls(values[:, 0], values[:, 1], *figures)

    @property
    def total(self) -> Array:
        return self.explained + self.residual

    @property
    def p_of_zero(self) -> Array:
        return special.fdtrc(self.k, self.df_denominator, self.f)

    def test(self, value: Array) -> tuple[Array, Array]:
        """Test that R-squared equals `value`.

        Returns a normal score that falls as the value rises, and the square root of the slopes' noncentrality there.
        """
        score, distance = np.empty((2, len(value)))
        exact = self.k > 0
        score[exact], distance[exact] = take(self, exact)._as_regression(value[exact])
        score[~exact], distance[~exact] = take(self, ~exact)._as_two_variances(value[~exact]), np.inf
        return score, distance

    def _contrast_variance(self, value: Array) -> Array:
        cov, rest = self.cov, 1 - value
        return rest**2 * cov[:, 0, 0] - 2 * rest * value * cov[:, 0, 1] + value**2 * cov[:, 1, 1]

    def _from_t(self, statistic: Array) -> Array:
        tail = special.stdtr(np.minimum(self.df, 1e9), -np.abs(statistic))
        return np.sign(statistic) * np.minimum(-special.ndtri(tail), FARTHEST)

    def _as_regression(self, value: Array) -> tuple[Array, Array]:
        # An outcome's measurement error, which shows in the residual's edge, is added to the residual.
        n, k, error = self.rows, self.k, -self.edges[:, 1]
        noise = self.residual + error
        odds = self.f * k / (n - k - 1)
        attenuation = odds * noise / self.explained
        true_odds = attenuation * value * self.total / np.maximum((1 - value) * self.total + error, 1e-300)
        exact, share = normal_score(odds, true_odds, n, k), value * self.total / (self.total + error)
        in_regression = (1 - share) ** 2 * self.explained * (4 * noise / attenuation + 2 * self.explained)
        in_regression = (in_regression + 2 * (share * noise) ** 2) / n
        away = self._from_t(exact * np.sqrt(in_regression / self._contrast_variance(value)))
        joint, as_exact = -special.ndtri(np.clip(self.p_of_zero, 1e-300, 1 - 1e-16)), normal_score(odds, 0 * odds, n, k)
        nearness = np.exp(-n * true_odds / k)
        return nearness * (exact + joint - as_exact) + (1 - nearness) * away, np.sqrt(n * true_odds)

    def _as_two_variances(self, value: Array) -> Array:
        """The normal score for this value of R-squared, from the explained and the residual variance alone.

        Each variance's distance from the nearest pair that gives this value is measured on its own shifted cube root.
        """
        fitted, contrast = np.stack([self.explained, self.residual], axis=1), np.stack([1 - value, -value], axis=1)
        variance, span = np.maximum(self._contrast_variance(value), 1e-300), fitted - self.edges
        gaps = times(self.cov, contrast) * (dot(contrast, fitted) / variance)[:, None]
        remaining = 1 - gaps / span
        gaps = np.where(span > 0, 3 * span * (1 - np.cbrt(remaining * (np.abs(remaining) > 1e-14))), gaps)
        return self._from_t(dot(contrast, gaps) / np.sqrt(variance))

    def limit(self, side: int, start: Array, end: Array, level: float) -> Array:
        """The value between the estimate and an end at which the test just rejects; else that end."""
        from scipy.optimize.elementwise import find_root

        tail = (1 - level) / 2

        def excess(value: Array, which: Array) -> Array:
            score, distance = take(self, which).test(value)
            if side > 0:  # however small the estimate, keep the values that a lone slope of exactly 0 would keep
                return np.minimum(-score, distance) + special.ndtri(tail)
            # Near 0 no value lies above the upper limit, so the lower one takes its share of the errors.
            return score + special.ndtri(tail + special.ndtr(special.ndtri(tail) - 2 * distance))

        which = np.arange(len(start))
        at_start, at_end = excess(start, which), excess(end, which)
        limit = np.where(np.isnan(at_start + at_end), np.nan, np.where(at_start > 0, start, end))
        if len(which := np.flatnonzero((at_start <= 0) & (at_end > 0))):
            bracket = tuple(np.sort([start[which], end[which]], axis=0))
            limit[which] = find_root(excess, bracket, args=(which,), tolerances={"xatol": 1e-14, "fatol": 1e-8}).x
        return limit


def _gathered(estimates: Estimates, parts: Parts, options: Options) -> tuple[tuple[Array, Array], _Shares, Array]:
    """Collect every R-squared and standardized residual variance whose standard error is positive.

    Returns their positions among the estimates, their figures, and whether each residual is uncorrelated with the
    predictors.
    """
    decompositions = {
        place: estimand.parts
        for place, estimand in enumerate(estimates.estimands)
        if estimand.parts and (estimates.se[:, place] > 0).any()
    }
    found, sampling = parts([estimand for each in decompositions.values() for estimand in each.estimands])
    if (most := options.df_complete) is not None:
        df_of = sampling.df_of
        sampling = replace(sampling, df_of=lambda columns, rank: np.minimum(df_of(columns, rank), most))
    pieces, first, batch = [], 0, len(estimates.se)
    for decomposition in decompositions.values():
        places = slice(first, first := first + len(decomposition.estimands))
        pieces.append(_Shares.of(decomposition, found.part(places), sampling.part(places)))
    problem, place = np.tile(np.arange(batch), len(pieces)), np.repeat(list(decompositions), batch)
    orthogonal, kept = (
        np.repeat([decomposition.orthogonal for decomposition in decompositions.values()], batch),
        estimates.se[problem, place] > 0,
    )
    return (problem[kept], place[kept]), take(concatenated(pieces), kept), orthogonal[kept]


def _has_shares(estimates: Estimates) -> bool:
    return bool((estimates.se[:, [estimand.parts is not None for estimand in estimates.estimands]] > 0).any())


@np.errstate(all="ignore")
def with_shares(limits: Limits, estimates: Estimates, parts: Parts, options: Options) -> None:
    """Replace the limits and tests of every R-squared and standardized residual variance."""
    if not _has_shares(estimates):
        return
    where, shares, orthogonal = _gathered(estimates, parts, options)
    is_residual = estimates.scales[where[1]] != "share"
    share = np.where(is_residual, 1 - estimates.estimate[where], estimates.estimate[where])
    # A residual that covaries with the predictors can leave less than nothing explained.
    lowest = np.where(orthogonal, np.minimum(share, 0), share - FAR_BELOW * estimates.se[where])
    highest, sound = np.maximum(share, 1), shares.total > 0
    lower = np.where(sound, shares.limit(-1, share, lowest, options.level), lowest)
    upper = np.where(sound, shares.limit(1, share, highest, options.level), highest)
    lower[~orthogonal & (lower == lowest)] = -np.inf
    limits.lower[where], limits.upper[where] = np.where(is_residual, [1 - upper, 1 - lower], [lower, upper])

    score = shares.test(is_residual.astype(float))[0] * np.where(is_residual, -1, 1)
    by_slopes = ~is_residual & (shares.k > 0)
    p_value = np.where(by_slopes, shares.p_of_zero, 2 * special.ndtr(-np.abs(score)) * (np.abs(score) < FARTHEST - 1))
    statistic = -special.stdtrit(np.minimum(estimates.df[where], 1e9), p_value / 2) * np.where(
        by_slopes, 1, np.sign(score)
    )
    limits.p_value[where] = np.where(sound, p_value, np.nan)
    limits.statistic[where] = np.where(sound & (p_value > 1e-250), statistic, np.nan)
    stretched = sound & (upper == share) & (share < 1)
    for marked, note in ((~sound, "no test: the total variance is not positive"), (stretched, STRETCHED)):
        add_note(limits.note, (where[0][marked], where[1][marked]), note)


@np.errstate(all="ignore")
def reaching_zero(limits: Limits, estimates: Estimates, parts: Parts, options: Options) -> None:
    """Extend an interval to an R-squared of 0 where the joint test of the slopes does not reject.

    Resampled and profiled limits seldom reach 0, even where it is the truth.
    """
    if not _has_shares(estimates):
        return
    where, shares, _ = _gathered(estimates, parts, options)
    kept, is_residual = (shares.k > 0) & (shares.p_of_zero > 1 - options.level), estimates.scales[where[1]] != "share"
    for ends, edge, short in (
        (limits.lower, 0, kept & ~is_residual & (limits.lower[where] > 0)),
        (limits.upper, 1, kept & is_residual & (limits.upper[where] < 1)),
    ):
        moved = where[0][short], where[1][short]
        ends[moved] = edge
        add_note(limits.note, moved, f"limit moved to {edge}: the slopes' joint test does not reject")
