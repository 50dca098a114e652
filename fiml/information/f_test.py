"""The F test that several estimands are all 0, which keeps its level in small samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.data.stacks import cluster_count
from fiml.information.estimates import Estimates
from fiml.information.influence import SamplingUnits
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, diagonal, outer, times, transpose

NO_VARIANCE = 1e-10  # an eigenvalue of a correlation matrix
FEWEST_DF = 1.0


@dataclass(frozen=True)
class Sampling:
    """The sampling covariance matrix of some estimands, and the degrees of freedom with which it is estimated."""

    cov: Array  # (batch, estimands, estimands)
    # The df of some estimands' covariance matrix, from their whitening and its rank; infinite for normal theory.
    df_of: Callable[[Array, Array], Array]
    clusters: float = np.inf
    biased: bool = True  # whether `cov` is too small by k / n or k / clusters, as all but the jackknife's are

    def part(self, places: slice) -> "Sampling":
        def df_of(columns: Array, rank: Array) -> Array:
            among_all = np.zeros((*self.cov.shape[:2], columns.shape[2]))
            among_all[:, places] = columns
            return self.df_of(among_all, rank)

        return replace(self, cov=self.cov[:, places, places], df_of=df_of)


def from_fit(solution: Solution, estimates: Estimates) -> Sampling:
    gradient = np.nan_to_num(estimates.gradient)
    cov = gradient @ solution.cov @ transpose(gradient)
    if not solution.is_robust:
        return Sampling(cov, lambda _, rank: np.full(len(rank), np.inf))
    units = SamplingUnits.of(solution)
    spread = units.spread(units.moves @ transpose(gradient))
    return Sampling(cov, spread.joint_df, cluster_count(solution.rows) if solution.is_clustered else np.inf)


class JointTest(NamedTuple):
    chisq: Array
    df: Array
    f: Array
    df_denominator: Array

    @property
    def p_value(self) -> Array:
        return special.fdtrc(self.df, self.df_denominator, self.f)


def whitening(cov: Array, tested: Array) -> Array:
    """Columns that turn the tested estimands into uncorrelated ones of variance 1. Spare columns are zero."""
    sd = np.sqrt(np.where(tested & (diagonal(cov) > 0), diagonal(cov), np.inf))
    values, vectors = np.linalg.eigh(np.nan_to_num(cov / outer(sd, sd)))
    return vectors * np.where(values > NO_VARIANCE, np.maximum(values, NO_VARIANCE) ** -0.5, 0)[:, None] / sd[..., None]


@np.errstate(all="ignore")
def joint_test(values: Array, tested: Array, sampling: Sampling, rows: Array, k: Array | int) -> JointTest:
    """Test that the `tested` values are all 0.

    For a regression on `rows` rows with k coefficients, this is the exact F test.

    A covariance matrix that is itself noisy, as a sandwich is, makes it Hotelling's test.
    """
    columns = whitening(sampling.cov, tested)
    chisq, df = (times(transpose(columns), np.nan_to_num(values)) ** 2).sum(axis=1), columns.any(axis=1).sum(axis=1)
    unbiased = 1 / (1 + k / np.maximum(np.minimum(rows, sampling.clusters) - k, FEWEST_DF)) if sampling.biased else 1
    hotelling = np.maximum(sampling.df_of(columns, df) - df + 1, FEWEST_DF)
    f = chisq / df * unbiased / (1 + (df - 1) / hotelling)
    return JointTest(chisq, df, f, np.minimum(np.maximum(rows - k, FEWEST_DF), hotelling))
