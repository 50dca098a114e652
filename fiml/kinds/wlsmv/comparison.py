"""Satorra's (2000) test of nested WLSMV fits, scaled and shifted."""

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.kinds.ordinal.comparison import OrdinalComparison
from fiml.kinds.wlsmv.criterion.statistics import continuous_predictors
from fiml.kinds.wlsmv.shifted_test import ShiftedTests


class LeastSquaresComparison(OrdinalComparison):
    measures = ("npar", "df", "chisq")
    for_equal_df = "their fit indices"

    def indices(self, solution: Solution) -> list[str]:
        return ["cfi.scaled", "rmsea.scaled", "srmr"]

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        super().check_alike(one, other)
        first, second = (set(continuous_predictors(fit.solution.table, 0)) for fit in (one, other))
        if unlike := first ^ second:
            raise FimlError(
                f"WLSMV conditions on the predictors, and {listing(sorted(unlike))} is one in only one of the models. "
                "To drop a path, keep its variable and fix the path at 0, as in 'y ~ 0*x'."
            )

    def difference(self, full: Fitted, restricted: Fitted) -> float:
        return restricted.measures.standard["chisq"] - full.measures.standard["chisq"]

    def scaled(self, chisq: float, df: float, full: Solution, restricted: Solution) -> tuple[float, float]:
        shifted = ShiftedTests(full).of_difference(ShiftedTests(restricted), df)
        return shifted.chisq, shifted.factor
