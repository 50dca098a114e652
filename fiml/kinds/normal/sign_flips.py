"""The law of a score statistic when each row's or cluster's score has its sign flipped at random.

The statistic is the sum of all entries of G, whose entry ij is the product of two units' standardized scores. With
G0 equal to G but for a zero diagonal, the flipped statistic has the mean tr G, the variance 2 tr(G0^2) and the
third cumulant 8 tr(G0^3). That holds for any distribution of the rows.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array, diagonal, transpose

MOST_DF = 1e6  # a chi-square with these is normal


class Traces(NamedTuple):
    first: Array  # tr G
    second: Array  # tr(G0^2)
    third: Array  # tr(G0^3)


def traces(parts: Iterable[Array], signs: Array, units: int) -> Traces:
    """The traces of G = Z diag(signs) Z', using the smaller of Z Z' and Z' Z.

    Z comes in parts, each (batch, some units, width).
    """
    if units <= len(signs):
        scores = np.concatenate(list(parts), axis=1)
        products = scores * signs @ transpose(scores)
        hollow = products * ~np.eye(units, dtype=bool)
        return Traces(diagonal(products).sum(axis=1), _trace(hollow, hollow), _trace(hollow @ hollow, hollow))
    cross, weighted, powers = np.zeros(()), np.zeros(()), np.zeros(())
    for scores in parts:
        lengths, signed = scores**2 @ signs, scores * signs
        cross, weighted = (
            cross + transpose(scores) @ signed,
            weighted + transpose(scores) @ (lengths[..., None] * signed),
        )
        powers = powers + np.array([(lengths**power).sum(axis=1) for power in (1, 2, 3)])
    third = _trace(cross @ cross, cross) - 3 * _trace(cross, weighted) + 2 * powers[2]
    return Traces(powers[0], _trace(cross, cross) - powers[1], third)


def single_traces(parts: Iterable[Array]) -> Traces:
    """The traces for many tests of one df each, from their scores in parts (batch, some units, tests)."""
    squares = (scores**2 for scores in parts)
    two, four, six = sum(np.array([(block**power).sum(axis=1) for power in (1, 2, 3)]) for block in squares)  # type: ignore[misc]
    return Traces(two, two**2 - four, two**3 - 3 * two * four + 2 * six)


def _trace(left: Array, right: Array) -> Array:
    return np.einsum("bij,bji->b", left, right)


@np.errstate(all="ignore")
def flipped_p(statistic: Array, law: Traces) -> Array:
    """The sign-flip p-value, from the shifted and scaled chi-square that has the same first three cumulants."""
    df = np.where(law.third > 0, np.minimum(law.second**3 / law.third**2, MOST_DF), MOST_DF)
    return special.chdtrc(df, np.maximum(df + (statistic - law.first) * np.sqrt(df / law.second), 0))
