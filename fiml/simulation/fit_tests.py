"""How often the tests of fit reject the model in a simulation."""

import numpy as np
from scipy import special

from fiml.assessment.likelihood_ratio import batch_df, chi_squares
from fiml.assessment.score_test import ScoreTests, moment_count
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array
from fiml.numerics.batches import batch_size_for

NAMES = {"pvalue.score": "the score test", "pvalue": "the likelihood ratio"}


def has_tests(exact: Solution) -> bool:
    return bool(batch_df(exact)[0] > 0) and not ScoreTests(exact).obstacle


@np.errstate(all="ignore")
def fit_p_values(solution: Solution) -> Array:
    """(batch, tests), in the order of NAMES; NaN where there is none."""
    found, converged = np.full((len(solution.point), len(NAMES)), np.nan), np.flatnonzero(solution.maximum.converged)
    size = batch_size_for(solution.cells + moment_count(solution) ** 2)
    for first in range(0, len(converged), size):
        part = solution.take(which := converged[first : first + size])
        df = batch_df(part)
        found[which, 0] = ScoreTests(part).of_fit(df).p_value
        found[which, 1] = np.where(df > 0, special.chdtrc(df, np.maximum(chi_squares(part), 0)), np.nan)
    return found


class Rejections:
    def __init__(self, level: float, robust: bool) -> None:
        self._alpha, self._robust = 1 - level, robust
        self._rejected, self._made = np.zeros((2, len(NAMES)), int)

    def add(self, p_values: Array) -> None:
        self._rejected += (p_values < self._alpha).sum(axis=0)
        self._made += np.isfinite(p_values).sum(axis=0)

    @np.errstate(all="ignore")
    def summary(self) -> dict[str, dict[str, float]]:
        """Under the names that `Fit.measures` gives the p-values."""
        names = [name + ".scaled" if name == "pvalue" and self._robust else name for name in NAMES]
        return {
            name: {
                "rejected": float(rate),
                "rejected_mcse": float(np.sqrt(rate * (1 - rate) / made)),
                "tests": int(made),
            }
            for name, rate, made in zip(names, self._rejected / self._made, self._made, strict=True)
        }

    def sentence(self) -> str:
        parts = [
            f"{title} in {test['rejected']:.1%} of {test['tests']:,} replications"
            if test["tests"]
            else f"{title} was never made"
            for title, test in zip(NAMES.values(), self.summary().values(), strict=True)
        ]
        return f"Tests of fit that rejected at {100 * self._alpha:.4g}%: {'; '.join(parts)}."
