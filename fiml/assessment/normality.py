"""Whether a fit's residuals are plainly not normal: by more than chance, and by enough to matter."""

import numpy as np
from scipy import special

from fiml.data.sample import Rows
from fiml.information.solution import Solution
from fiml.likelihood.normal.sequential import residual_weights
from fiml.model.table import SLOPES
from fiml.numerics.arrays import Array, times

MOST_ROWS = 5_000
MOST_CELLS = 10_000_000
FEWEST_ROWS = 10
FALSE_ALARMS = 0.015  # of the shapes, over all variables; the spreads add about as many
SKEWNESS = 0.75
KURTOSIS = (-1.0, 0.8)  # in excess; at the upper one, a variance's 95% interval covers 90%
INFLATION = 1.4  # of a slope's variance by unequal spread, or its inverse


@np.errstate(all="ignore")
def departure(solution: Solution, rows: Rows) -> str:
    """The plainest one, in words; or nothing. A predictor's own distribution does not count."""
    table = solution.table
    outcomes = {row.target for row in table.rows if row.op in SLOPES}
    predictors = {row.source for row in table.rows if row.op in ("~", "<~")} - outcomes
    judged = np.array([name not in predictors and name not in table.auxiliary for name in table.observed])
    shapes, spreads = [], []
    for group in range(len(table.groups)):
        residuals, rank = _residuals(solution, rows, group, np.array([name in predictors for name in table.observed]))
        for place in np.flatnonzero(judged).tolist():
            seen = residuals[~np.isnan(residuals[:, place])]
            if len(seen) >= FEWEST_ROWS:
                shapes.append((*_shape(seen[:, place]), table.observed[place]))
                spreads += [
                    (p_of_spread, "vary in spread", table.observed[place]) for p_of_spread in _spread(seen, place, rank)
                ]
    for tests, alpha in ((shapes, FALSE_ALARMS), (spreads, FALSE_ALARMS / 5)):
        p_value, words, name = min(tests, default=(1.0, "", ""))
        if p_value * len(tests) < alpha and words:
            return f"The residuals of {name!r} {words}"
    return ""


def _residuals(solution: Solution, rows: Rows, group: int, is_predictor: Array) -> tuple[Array, Array]:
    """Each variable's, given the predictors and the variables that are observed more often; and that order."""
    size, units = len(is_predictor), solution.coordinates.units
    chosen = np.flatnonzero(rows.used & (rows.group == group))
    if len(chosen) > (most := min(MOST_ROWS, MOST_CELLS // size**2)):
        chosen = np.random.default_rng(0).choice(chosen, most, replace=False)
    values = np.pad((rows.values[chosen] - units.center[group, :size]) / units.scale[group, :size], ((0, 0), (1, 0)))
    values[:, 0] = 1
    order = np.append(0, 1 + np.lexsort((np.isnan(values[:, 1:]).sum(axis=0), ~is_predictor)))
    values, moments = values[:, order], solution.normal.implied[group].moments[0][np.ix_(order, order)]
    patterns, pattern = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    residuals = times(residual_weights(moments, patterns)[pattern], np.nan_to_num(values))
    rank = np.argsort(order)[1:]
    return np.where(np.isnan(values), np.nan, residuals)[:, rank], rank


def _shape(residuals: Array) -> tuple[float, str]:
    """Shapiro and Francia's p-value, in Royston's (1993) approximation; 1 if the departure is too small to matter."""
    standard, n = (residuals - residuals.mean()) / residuals.std(), len(residuals)
    skewness, kurtosis = (standard**3).mean(), (standard**4).mean() - 3
    kinds = {
        "are skewed": abs(skewness) > SKEWNESS,
        "are heavy-tailed": kurtosis > KURTOSIS[1],
        "are far from bell-shaped": kurtosis < KURTOSIS[0],
    }
    if not any(kinds.values()):
        return 1.0, ""
    straightness = np.corrcoef(np.sort(standard), special.ndtri((np.arange(n) + 0.625) / (n + 0.25)))[0, 1] ** 2
    u, v = np.log(n), np.log(np.log(n))
    score = (np.log(1 - straightness) + 1.2725 - 1.0521 * (v - u)) / (1.0308 - 0.26758 * (v + 2 / u))
    return float(special.ndtr(-score)), next(words for words, holds in kinds.items() if holds)


def _spread(residuals: Array, place: int, rank: Array) -> list[float]:
    """Glejser's p-values, of one residual's size against each earlier one's square; 1 where it matters little."""
    squares, judged = residuals[:, rank < rank[place]] ** 2, residuals[:, place]
    seen = ~np.isnan(squares)
    squares = np.where(seen, squares, np.nansum(squares, axis=0) / seen.sum(axis=0))
    inflation = judged**2 @ squares / (judged**2).sum() / squares.mean(axis=0)
    sizes, centred = np.abs(judged) - np.abs(judged).mean(), squares - squares.mean(axis=0)
    score = np.nan_to_num(sizes @ centred / sizes.std() / np.linalg.norm(centred, axis=0))
    return list(np.where(np.abs(np.log(inflation)) > np.log(INFLATION), 2 * special.ndtr(-np.abs(score)), 1.0))
