"""What tables are made from: a fit, or the pooled fits to imputations."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Unpack

import pandas as pd

from fiml.common.errors import FimlError, as_flag, check_options
from fiml.estimands.estimand import Estimand, select
from fiml.estimands.item_moments import Codes
from fiml.information.solution import Solution
from fiml.intervals.methods import INTERVALS
from fiml.intervals.questions import table_estimands
from fiml.intervals.ratios import exponentiated, ratio_names
from fiml.intervals.records import Keywords, Options

Names = str | Iterable[str] | None


class Inference(ABC):
    solution: Solution

    @property
    def codes(self) -> Codes:
        """The values that the data give to ordinal variables' categories."""
        return {}

    @abstractmethod
    def infer(self, estimands: Sequence[Estimand], options: Options, solution: Solution | None = None) -> pd.DataFrame:
        """The table of these estimands.

        If `solution` is given, it is for that fit of another model to the same data.
        """

    def tabulate(self, estimands: list[Estimand], rows: Names, interval: str, keywords: Keywords) -> pd.DataFrame:
        return self.infer(*self.chosen(estimands, rows, interval, keywords))

    def chosen(
        self, estimands: list[Estimand], rows: Names, interval: str, keywords: Keywords
    ) -> tuple[list[Estimand], Options]:
        check_options(keywords, [*Keywords.__annotations__, "standardized", "rows", "interval"])
        if rows is not None:
            estimands = select(estimands, rows, self.solution.table.blocks)
        options = Options(interval, **keywords)
        if isinstance(interval, str) and interval in INTERVALS:
            options.warn_of_unused([interval])
        return estimands, options

    def table(
        self,
        interval: str = "t",
        *,
        standardized: bool = False,
        exponentiate: bool = False,
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        estimands, options = self.chosen(table_estimands(self.solution, standardized), rows, interval, keywords)
        if not as_flag("exponentiate", exponentiate):
            return self.infer(estimands, options)
        if standardized:
            raise FimlError("exponentiate=True cannot go with standardized=True. Ask for two tables.")
        names = ratio_names(self.solution.table, estimands)
        return exponentiated(self.infer(estimands, options), names)
