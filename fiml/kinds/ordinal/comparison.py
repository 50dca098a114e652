"""Tests of nested models with ordinal variables, and their steps of invariance."""

from typing import ClassVar

import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.comparison import LADDER, Comparison
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution

ENOUGH_ROWS = 500  # in a group; docs/ordinal.md has the simulation
_FEW_ROWS = "At this sample size p_value is approximate, and tends to be too small."


class OrdinalComparison(Comparison):
    measures: ClassVar[tuple[str, ...]] = ("npar", "df", "logl", "aic", "bic")
    # Wu and Estabrook (2016): equal thresholds first give each later group's responses an origin and a scale.
    ladder = {"configural": [], "thresholds": ["thresholds"]} | {
        name: ["thresholds", *equal] for name, equal in LADDER.items() if equal
    }
    optional_steps = ("thresholds", "metric")  # with three categories, and with two

    def indices(self, solution: Solution) -> list[str]:
        return ["rmsea.m2", "srmsr"]

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        if unlike := set(one.solution.table.ordered) ^ set(other.solution.table.ordered):
            raise FimlError(
                f"The models cannot be compared: only one of them has {listing(sorted(unlike))} as ordinal."
            )
        if one.solution.kind.title != other.solution.kind.title:
            raise FimlError("The models must use the same estimator to be compared.")

    def caution(self, table: pd.DataFrame, solution: Solution) -> str:
        return _FEW_ROWS if solution.group_sizes.min() < ENOUGH_ROWS else ""
