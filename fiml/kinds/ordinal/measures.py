"""Fit measures with ordinal variables."""

from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from fiml.assessment.indices import Figures, chi_square_p, suffixed
from fiml.assessment.measures import Measures
from fiml.information.estimates import NOT_CONVERGED
from fiml.information.solution import Solution

if TYPE_CHECKING:
    from fiml.kinds.ordinal.m2 import M2

IMPLIED = "from the covariances of the items' codes that the model implies"


class OrdinalMeasures(Measures):
    def source_of_alpha(self, progress: bool) -> tuple[Solution | None, str]:
        return self.solution, IMPLIED


class FullInformationMeasures(OrdinalMeasures):
    def tests_in_a_study(self, robust: bool) -> dict[str, str]:
        return {"pvalue.m2": "M2"} if self.df > 0 else {}

    @property
    def families(self) -> tuple[str, ...]:
        return "likelihood", "tables"

    @cached_property
    def df(self) -> int:
        table, unseen = self.solution.table, 0
        for group, stack in enumerate(self.solution.rows):
            places = [table.position[name] for name in table.present(table.observed, group)]
            present = 1.0 * stack.present[0][:, places]
            unseen += int(np.triu(present.T @ present == 0, 1).sum())
            never = compress(table.present(table.observed, group), ~present.any(axis=0))
            unseen += sum(len(table.thresholds[name, group]) if name in table.ordered else 2 for name in never)
        return int(table.moment_count - unseen - self.solution.free_parameters[0])

    @cached_property
    def test(self) -> "M2":
        from fiml.kinds.ordinal.m2 import M2, m2_test

        if not self.converged:
            return M2(obstacle=NOT_CONVERGED)
        return m2_test(self.solution) if self.df > 0 else M2(0.0, self.df)

    @property
    def failure(self) -> str:
        return self.test.obstacle

    @cached_property
    def tables(self) -> Figures:
        chisq, df, srmsr, _ = self.test
        figures = {"chisq": chisq, "df": df, "pvalue": chi_square_p(chisq, df), **self._rmsea(chisq, df)}
        return suffixed(figures, ".m2") | {"srmsr": srmsr}
