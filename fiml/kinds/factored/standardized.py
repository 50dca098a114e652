"""The standardized solution and R-squared of a factored model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.estimands.decomposition import decomposition
from fiml.estimands.estimand import Decomposition, Estimand, parameters, shown_rows, snapped
from fiml.estimands.moderation import conditional_remark
from fiml.estimands.standardized_solution import STANDARDIZED_SCALES, standardized_name
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.model_at import Sums
from fiml.kinds.factored.variables import COUNTS
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.jets import Jet

LOGISTIC, LOGISTIC_VARIANCE = ("binomial", "ordinal"), np.pi**2 / 3
UNSCALED = (*COUNTS, "multinomial")  # families with no response whose standard deviation could be the unit


@dataclass(frozen=True)
class Standardization:
    table: ParameterTable
    equations: Equations
    groups: Sequence[Sums]  # of the variances

    def estimands(self) -> list[Estimand]:
        return list(map(self._estimand, parameters(self.table)))

    def r_squared(self) -> list[Estimand]:
        """Of a binomial or an ordinal outcome, it is that of its logistic response (McKelvey and Zavoina 1975)."""
        keys = dict.fromkeys((row.target, row.group) for row in shown_rows(self.table) if row.op in SLOPES)
        found = [
            Estimand(
                name,
                "r2",
                name,
                self.table.blocks[group],
                "",
                partial(self._explained, name, group),
                "share",
                parts=self._parts(name, group),
                remark="of the logistic response" * (self._family(name) in LOGISTIC),
            )
            for name, group in keys
            if self._family(name) not in UNSCALED
        ]
        if not found:
            raise FimlError("A count or a multinomial outcome has no R-squared, and the model predicts no other.")
        return found

    def _parts(self, name: str, group: int) -> Decomposition | None:
        paths = [row for row in shown_rows(self.table) if row.op in SLOPES and (row.target, row.group) == (name, group)]
        slopes = {row.source: methodcaller("parameter", row) for row in paths if row.fixed != 0}
        residual, total = partial(self._residual, name, group), partial(self._response_variance, name, group)
        is_alone = len(self.equations.linked[self.equations.owner[name]]) == 1
        return decomposition(name, self.table.blocks[group], residual, slopes, is_alone, total) if paths else None

    def _residual(self, name: str, group: int, q: Any) -> Jet:
        if self._family(name) in LOGISTIC:
            return q.jet(LOGISTIC_VARIANCE)
        return q.parameter(self.table.variances[name, group])

    def _explained(self, name: str, group: int, q: Any) -> Jet:
        return 1 - snapped(self._residual(name, group, q) / self._response_variance(name, group, q))

    def _family(self, target: str) -> str:
        return self.equations.variables[self.equations.owner[target]].family

    def _estimand(self, plain: Estimand) -> Estimand:
        table = self.table
        if (row := plain.row) is None:
            return plain._replace(function=partial(standardized_name, self.of_row, name=plain.lhs))
        scale = "standardized variance" if row.is_variance else STANDARDIZED_SCALES[row.op]
        remarks = [conditional_remark(table, [row])]
        if self._family(row.target) in UNSCALED:
            if row.op not in SLOPES:
                return plain._replace(remark="not standardized")
            scale, remarks = "plain", ["only the predictor is standardized", *remarks]
        # Slopes beside an uncentred product are not bounded by 1.
        if row.op in SLOPES and (row.source in table.products or remarks[-1]):
            scale = "plain"
        remark, parts = "; ".join(filter(None, remarks)), self._parts(row.lhs, row.group) if row.is_variance else None
        return plain._replace(function=partial(self.of_row, row), scale=scale, row=None, parts=parts, remark=remark)

    def of_row(self, row: Row, q: Any) -> Jet:
        value = q.parameter(row)
        if row.fixed == 0:
            return value
        if row.op == "~~" and not row.is_variance:
            first, second = (q.parameter(q.table.variances[name, row.group]) for name in (row.lhs, row.rhs))
            return snapped(value / (first * second) ** 0.5)
        for part in self.equations.terms[row.source] if row.op in SLOPES else ():
            value *= q.figure(self.groups[row.group], self.equations.columns.index(part)) ** 0.5
        return snapped(value / self._response_variance(row.target, row.group, q) ** (1 if row.is_variance else 0.5))

    def _response_variance(self, name: str, group: int, q: Any) -> Any:
        if (family := self._family(name)) in UNSCALED:
            return 1.0
        number = len(self.equations.columns) + self.equations.targets.index(name)
        return q.figure(self.groups[group], number) + LOGISTIC_VARIANCE * (family in LOGISTIC)
