"""Whether a fit's residuals are plainly not normal: by more than chance, and by enough to matter."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from fiml.information.residuals import FEWEST_ROWS, Residuals
from fiml.model.table import SLOPES, Row
from fiml.numerics.arrays import Array

MOST_ROWS = 5_000
MOST_CELLS = 10_000_000
FALSE_ALARMS = 0.015  # the level of the tests of shape, over all variables; the tests of spread add about as much
SKEWNESS = 0.75
KURTOSIS = (-1.0, 0.8)  # in excess; at the upper one, a variance's 95% interval covers 90%
INFLATION = 1.4  # of a slope's variance by unequal spread, or its inverse


@np.errstate(all="ignore")
def departure(blocks: Iterable[Residuals]) -> str:
    """Describe the most significant departure from normal residuals, or return an empty string if none is clear."""
    shapes, spreads = [], []
    for block in blocks:
        for place, subject in enumerate(block.subjects):
            seen = block.values[~np.isnan(block.values[:, place])]
            if subject and len(seen) >= FEWEST_ROWS:
                shapes.append((*_shape(seen[:, place]), subject))
                spreads += [(p_of_spread, "vary in spread", subject) for p_of_spread in _spread(seen, place)]
    for tests, alpha in ((shapes, FALSE_ALARMS), (spreads, FALSE_ALARMS / 5)):
        p_value, words, subject = min(tests, default=(1.0, "", ""))
        if p_value * len(tests) < alpha and words:
            return f"The {subject} {words}"
    return ""


def predictors_in(rows: Sequence[Row]) -> set[str]:
    return {row.source for row in rows if row.op in ("~", "<~")} - {row.target for row in rows if row.op in SLOPES}


def chain_order(values: Array, is_predictor: Sequence[bool]) -> Array:
    """The order in which to condition the variables: predictors first, and then the most often observed.

    In that order, values that are missing at random distort no residual.
    """
    return np.lexsort((np.isnan(values).sum(axis=0), ~np.array(is_predictor, bool)))


def some_rows(rows: Array, width: int) -> Array:
    most = min(MOST_ROWS, MOST_CELLS // width**2)
    return np.random.default_rng(0).choice(rows, most, replace=False) if len(rows) > most else rows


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


def _spread(residuals: Array, place: int) -> list[float]:
    """Glejser's p-values, of one residual's size against each earlier one's square; 1 where it matters little."""
    squares, judged = residuals[:, :place] ** 2, residuals[:, place]
    seen = ~np.isnan(squares)
    squares = np.where(seen, squares, np.nansum(squares, axis=0) / seen.sum(axis=0))
    inflation = judged**2 @ squares / (judged**2).sum() / squares.mean(axis=0)
    sizes, centred = np.abs(judged) - np.abs(judged).mean(), squares - squares.mean(axis=0)
    score = np.nan_to_num(sizes @ centred / sizes.std() / np.linalg.norm(centred, axis=0))
    return list(np.where(np.abs(np.log(inflation)) > np.log(INFLATION), 2 * special.ndtr(-np.abs(score)), 1.0))
