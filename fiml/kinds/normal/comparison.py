"""Tests of nested normal models: the likelihood ratio, and the score test beside it."""

from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from fiml.common.annotated import annotated
from fiml.common.errors import FimlError
from fiml.fitting.comparison import Comparison
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.kinds.normal.chisq_scaling import misfit_trace
from fiml.kinds.normal.likelihood_ratio import rejects_too_often
from fiml.kinds.normal.measures import NormalMeasures
from fiml.kinds.normal.nesting import nested_score_test
from fiml.kinds.normal.score_test import ScoreTests
from fiml.kinds.normal.solution import NormalSolution
from fiml.numerics.arrays import Array

_NOT_PLACED = (
    "A score test is missing, because the fuller model was not found to reproduce the restricted one. If they are "
    "not nested, p_value has no meaning either."
)


class NormalComparison(Comparison):
    measures = ("npar", "df", "logl", "aic", "bic", "chisq")

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        """Refuse to compare with another kind of model. That kind's own check runs first, for a more specific error."""
        if not isinstance(other.solution, NormalSolution):
            other.solution.kind.version_of(Comparison)().check_alike(other, one)
            raise FimlError(f"The models cannot be compared: only one of them has {other.solution.kind.title}.")

    def misfit_trace(self, solution: Solution) -> Array:
        return misfit_trace(solution)

    def finished(self, table: pd.DataFrame, fits: list[Fitted]) -> pd.DataFrame:
        return _with_score_tests(table, fits)


def _with_score_tests(table: pd.DataFrame, fits: list[Fitted]) -> pd.DataFrame:
    table["chisq.score"] = [cast(NormalMeasures, fit.measures).score["chisq.score"] for fit in fits]
    table[["score_diff", "p_value_score"]] = [(np.nan,) * 2, *(_score_test(*pair) for pair in pairwise(fits))]
    solution, tested = fits[0].solution, table[table["p_value"].notna()]
    inflated = any(rejects_too_often(solution, df) for df in tested["df_diff"])
    obstacle = ScoreTests(solution).obstacle
    lacking = f"There is no score test, because {obstacle}." if obstacle else _NOT_PLACED
    return annotated(
        table,
        "At this sample size p_value is approximate, and tends to be too small; p_value_score keeps its level."
        if inflated
        else "",
        lacking if tested["p_value_score"].isna().any() else "",
    )


def _score_test(full: Fitted, restricted: Fitted) -> tuple[float, float]:
    df = int(restricted.measures.likelihood["df"] - full.measures.likelihood["df"])
    if df <= 0 or ScoreTests(restricted.solution).obstacle:
        return np.nan, np.nan
    statistic, p_value = nested_score_test(restricted.solution, full.solution, df)
    return float(statistic[0]), float(p_value[0])
