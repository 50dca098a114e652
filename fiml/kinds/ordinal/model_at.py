"""The quantities that the delta parameterization fixes indirectly."""

from typing import Any

from fiml.estimands.estimand import snapped
from fiml.estimands.model_at import ModelAt
from fiml.kinds.ordinal.delta_moments import DeltaMoments
from fiml.model.table import Row
from fiml.numerics.jets import Jet


class ResponseModelAt(ModelAt):
    def parameter(self, row: Row) -> Jet:
        if not row.remainder:
            return super().parameter(row)
        implied = self.implied[row.group]
        assert isinstance(implied, DeltaMoments)
        return implied.remainder(self.table.position[row.lhs], self.order)

    def exactly(self, variable: str, term: Any) -> Any:
        return snapped(term) if variable in self.table.ordered else term
