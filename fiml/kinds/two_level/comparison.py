"""Tests of nested two-level models. With random slopes there is no saturated model, so they show no chi-squares."""

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.comparison import Comparison
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.kinds.two_level.measures import has_few_clusters

_FEW_CLUSTERS = (
    "With so few clusters p_value is approximate, and for parameters of level 2 tends to be too small. For one "
    'parameter, interval="rstar" gives a test that keeps its level.'
)


class LevelComparison(Comparison):
    def caution(self, table: pd.DataFrame, solution: Solution) -> str:
        return _FEW_CLUSTERS if any(has_few_clusters(solution, df) for df in table["df_diff"].dropna()) else ""

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        if not other.solution.table.has_levels:
            raise FimlError(
                "The models cannot be compared: only one has two levels. To drop a level, fix its variances at 0."
            )
        of_clusters = [
            {name for name in fit.solution.table.columns if (name, 0) in fit.solution.table.absent}
            for fit in (one, other)
        ]
        sizes = [np.sort(np.concatenate(fit.cluster_sizes)) for fit in (one, other)]
        if one.sample.n == other.sample.n and not np.array_equal(sizes[0], sizes[1]):
            raise FimlError("The models must have the same clusters to be compared.")
        if unlike := (of_clusters[0] ^ of_clusters[1]) & set(one.sample.variables) & set(other.sample.variables):
            raise FimlError(f"The models cannot be compared: only one has {listing(sorted(unlike))} at level 2 alone.")
