"""The residuals that a likelihood takes to be normal, and a test of their skewness."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fiml.information.solution import Solution
from fiml.numerics.arrays import Array

FEWEST_ROWS = 10


@dataclass(frozen=True)
class Residuals:
    """The residuals of one group at one level.

    Under the model each column is standard normal, given the earlier columns.
    """

    values: Array  # (units, columns), with NaN for missing
    subjects: list[str]  # a description of each column; empty if the column's own distribution is not to be tested
    variables: Sequence[str] = ()  # each column's variable, where it has one of its own


@dataclass(frozen=True)
class ResidualSource:
    """Gives a single problem's residuals. By default a likelihood has none that should be normal."""

    solution: Solution

    def blocks(self) -> Iterable[Residuals]:
        return ()


def residuals_of(solution: Solution) -> Iterable[Residuals]:
    return solution.kind.version_of(ResidualSource)(solution).blocks()


def has_residuals(solution: Solution) -> bool:
    return solution.kind.version_of(ResidualSource) is not ResidualSource


@np.errstate(all="ignore")
def skewness_score(values: Array) -> float:
    """Hosking's L-skewness over its standard deviation in normal samples of this size.

    It is linear in the ordered values, so a single outlier sways it less than it does the third moment.
    """
    n, ordered = len(values), np.sort(values)
    first = np.arange(n) / (n - 1)
    second = first * (np.arange(n) - 1) / (n - 2)
    skewness = ordered @ (6 * second - 6 * first + 1) / (ordered @ (2 * first - 1))
    return float(np.nan_to_num(skewness / np.sqrt(0.1866 / n + 0.8 / n**2)))
