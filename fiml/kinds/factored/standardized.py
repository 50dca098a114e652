"""The standardized solution of a factored model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fiml.estimands.estimand import Estimand, parameters, snapped
from fiml.estimands.moderation import conditional_remark
from fiml.estimands.standardized_solution import STANDARDIZED_SCALES, standardized_name
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.model_at import Sums
from fiml.kinds.factored.variables import COUNTS
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.jets import Jet

LOGISTIC_VARIANCE = np.pi**2 / 3
UNSCALED = (*COUNTS, "multinomial")  # families with no response whose standard deviation could be the unit


@dataclass(frozen=True)
class Standardization:
    equations: Equations
    groups: Sequence[Sums]  # of the variances

    def estimands(self, table: ParameterTable) -> list[Estimand]:
        return [self._estimand(table, plain) for plain in parameters(table)]

    def _family(self, target: str) -> str:
        return self.equations.variables[self.equations.owner[target]].family

    def _estimand(self, table: ParameterTable, plain: Estimand) -> Estimand:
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
        remark = "; ".join(filter(None, remarks))
        return plain._replace(function=partial(self.of_row, row), scale=scale, row=None, remark=remark)

    def of_row(self, row: Row, q: Any) -> Jet:
        value = q.parameter(row)
        if row.fixed == 0:
            return value
        if row.op == "~~" and not row.is_variance:
            first, second = (q.parameter(q.table.variances[name, row.group]) for name in (row.lhs, row.rhs))
            return snapped(value / (first * second) ** 0.5)
        for part in self.equations.terms[row.source] if row.op in SLOPES else ():
            value *= q.figure(self.groups[row.group], self.equations.columns.index(part)) ** 0.5
        return snapped(value / self._response_variance(q, row) ** (1 if row.is_variance else 0.5))

    def _response_variance(self, q: Any, row: Row) -> Any:
        if (family := self._family(row.target)) in UNSCALED:
            return 1.0
        number = len(self.equations.columns) + self.equations.targets.index(row.target)
        return q.figure(self.groups[row.group], number) + LOGISTIC_VARIANCE * (family in ("binomial", "ordinal"))
