"""How often the tests of fit reject the model in a simulation."""

import numpy as np
from scipy import special

from fiml.assessment.measure_series import measures_of
from fiml.information.solution import Solution
from fiml.kinds.normal.likelihood_ratio import batch_df, chi_squares
from fiml.kinds.normal.score_test import ScoreTests, moment_count
from fiml.kinds.two_level.reference_fits import LevelReferences
from fiml.numerics.arrays import Array
from fiml.numerics.batches import batch_size_for


def tests_of(exact: Solution, robust: bool) -> dict[str, str]:
    """Each test's title, under the name that `Fit.measures` gives its p-value."""
    if exact.is_normal:
        tests = {"pvalue.score": "the score test", "pvalue.scaled" if robust else "pvalue": "the likelihood ratio"}
        return tests if batch_df(exact)[0] > 0 and not ScoreTests(exact).obstacle else {}
    if exact.table.has_levels:
        tests = {"pvalue.scaled" if robust else "pvalue": "the likelihood ratio"}
        return tests if measures_of(exact, converged=True).likelihood.get("df", 0) > 0 else {}
    tests = {"pvalue.scaled": "the scaled chi-square"} if exact.likelihood.is_least_squares else {"pvalue.m2": "M2"}
    return tests if measures_of(exact, converged=True).likelihood["df"] > 0 else {}


@np.errstate(all="ignore")
def fit_p_values(solution: Solution) -> Array:
    """(batch, tests), in the order of `tests_of`; NaN where there is none."""
    found, converged = np.full((len(solution.point), 2), np.nan), np.flatnonzero(solution.maximum.converged)
    if solution.table.has_levels and not solution.is_robust:
        if len(converged):
            references = LevelReferences(part := solution.take(converged))
            chisq = 2 * (references.saturated_loglik - part.maximum.loglik)
            df = references.moment_count - part.free_parameters
            found[converged, 0] = np.where(chisq > -2e-4, special.chdtrc(df, np.maximum(chisq, 0)), np.nan)
        return found[:, :1]
    if not solution.is_normal:
        name = "pvalue.m2" if solution.table.ordered and not solution.likelihood.is_least_squares else "pvalue.scaled"
        for problem in converged:
            measures = measures_of(solution.take(np.array([problem])), converged=True)
            found[problem, 0] = getattr(measures, measures.families[-1])[name]
        return found[:, :1]
    size = batch_size_for(solution.cells + moment_count(solution) ** 2)
    for first in range(0, len(converged), size):
        part = solution.take(which := converged[first : first + size])
        df = batch_df(part)
        found[which, 0] = ScoreTests(part).of_fit(df).p_value
        found[which, 1] = np.where(df > 0, special.chdtrc(df, np.maximum(chi_squares(part), 0)), np.nan)
    return found


class Rejections:
    def __init__(self, level: float, tests: dict[str, str]) -> None:
        self._alpha, self._tests = 1 - level, tests
        self._rejected, self._made = np.zeros((2, len(tests)), int)

    def add(self, p_values: Array) -> None:
        self._rejected += (p_values < self._alpha).sum(axis=0)
        self._made += np.isfinite(p_values).sum(axis=0)

    @np.errstate(all="ignore")
    def summary(self) -> dict[str, dict[str, float]]:
        return {
            name: {
                "rejected": float(rate),
                "rejected_mcse": float(np.sqrt(rate * (1 - rate) / made)),
                "tests": int(made),
            }
            for name, rate, made in zip(self._tests, self._rejected / self._made, self._made, strict=True)
        }

    def sentence(self) -> str:
        parts = [
            f"{title} in {test['rejected']:.1%} of {test['tests']:,} replications"
            if test["tests"]
            else f"{title} was never made"
            for title, test in zip(self._tests.values(), self.summary().values(), strict=True)
        ]
        return f"Tests of fit that rejected at {100 * self._alpha:.4g}%: {'; '.join(parts)}."
