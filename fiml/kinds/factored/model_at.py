"""The building blocks of a factored model's estimands."""

from functools import partial
from typing import NamedTuple

from fiml.estimands.model_at import ModelAt
from fiml.kinds.factored.coordinates import FactoredCoordinates
from fiml.kinds.factored.course import Course, Rows
from fiml.numerics.arrays import times, transpose
from fiml.numerics.jets import Jet


class Sums(NamedTuple):
    course: Course
    rows: Rows
    group: int


class FactoredModelAt(ModelAt):
    _coordinates: FactoredCoordinates

    def figure(self, sums: Sums, number: int) -> Jet:
        """One of the figures of a course."""
        inputs = self.once(("inputs",), lambda: self._coordinates.inputs(self._points))[sums.group]
        derivatives = partial(sums.course.derivatives, inputs=inputs.array, rows=sums.rows, figure=number)
        found = self.once(id(sums), lambda: derivatives(min(self.order, 1)))[..., number]
        if not self.order:
            return Jet(found)
        jacobian = inputs.jacobian
        hessian = jacobian @ derivatives(2)[:, 1:] @ transpose(jacobian) if self.order > 1 else None
        return Jet(found[:, 0], times(jacobian, found[:, 1:]), hessian)

    def scale(self, group: int, position: int) -> float:
        return self._coordinates.spread.get(list(self.table.position)[position], 1.0)
