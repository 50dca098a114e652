"""Imputed numbers that their column could not hold, such as counts below 0."""

import numpy as np

from fiml.common import limits
from fiml.common.words import percent
from fiml.imputation.columns import Column
from fiml.numerics.arrays import Array

BY_CHANCE = 1e-3  # the probability that no observed value lies where so many imputed ones do
MANY, SOME = 0.15, 0.01  # of the imputed values
MOST_ANSWERS = 11


def implausible(column: Column, drawn: Array) -> tuple[str, bool]:
    """A sentence on the draws that are out of range, if there are such; and whether it deserves a warning."""
    seen, drawn = column.values[~column.missing], drawn[np.isfinite(drawn)]
    if not len(drawn):
        return "", False
    distinct, is_whole = np.unique(seen), bool((seen % 1 == 0).all())
    low, high = _range(distinct, is_whole)
    share = float(((drawn < low) | (drawn > high)).mean())
    is_categorical = is_whole and len(distinct) <= limits.CATEGORIES
    advice = (
        "To draw only values that occur, name it in ordered=."
        if is_categorical
        else "Name it in matching=, impute a transform such as its logarithm, or use fiml.fit, which imputes nothing."
    )
    if share > SOME and (1 - share) ** len(seen) < BY_CHANCE:
        sides = [f"below {low:g}"] * bool((drawn < low).any()) + [f"above {high:g}"] * bool((drawn > high).any())
        text = (
            f"{column.name!r} was imputed as normal, and {percent(round(share, 2))} of its imputed values lie "
            f"{' or '.join(sides)}, where no observed one does. {advice}"
        )
        return text, share > MANY or (distinct[0] == 0 and (drawn < 0).mean() > SOME)
    if len(distinct) == 2 and len(seen) > MOST_ANSWERS:
        return f"{column.name!r} has two values, but was imputed as a number between and beyond them. {advice}", False
    return "", False


def _range(distinct: Array, is_whole: bool) -> tuple[float, float]:
    """The plausible range, guessed from the observed values: a rating scale, share, percentage or amount >= 0."""
    low, high = float(distinct[0]), float(distinct[-1])
    if is_whole and len(distinct) <= MOST_ANSWERS and high - low == len(distinct) - 1:
        return low - 0.5 * (low != 0), high + 0.5
    return (0, 1 if high <= 1 else 100 if 90 <= high <= 100 else np.inf) if low >= 0 else (-np.inf, np.inf)
