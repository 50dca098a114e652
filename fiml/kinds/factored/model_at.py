"""The building blocks of a factored model's estimands."""

from fiml.estimands.model_at import ModelAt
from fiml.kinds.factored.coordinates import FactoredCoordinates


class FactoredModelAt(ModelAt):
    _coordinates: FactoredCoordinates

    def scale(self, group: int, position: int) -> float:
        return self._coordinates.spread.get(self.table.variables[position - 1], 1.0)
