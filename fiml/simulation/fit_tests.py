"""How often the tests of fit reject the model in a simulation."""

from collections.abc import Sequence

import numpy as np

from fiml.assessment.measures import measures_of
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array


@np.errstate(all="ignore")
def fit_p_values(solution: Solution, tests: Sequence[str]) -> Array:
    """The p-values (batch, tests) of the tests that `Measures.tests_in_a_study` names; NaN where there is none."""
    found, converged = np.full((len(solution.point), len(tests)), np.nan), np.flatnonzero(solution.maximum.converged)
    if len(converged):
        found[converged] = measures_of(solution.take(converged), converged=True).p_values(tests)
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
