"""Factor scores, given each row's categories."""

from collections.abc import Sequence

import pandas as pd

from fiml.assessment.rowwise import Rowwise
from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.prediction import posterior_moments
from fiml.kinds.ordinal.likelihood.units import distinct_units
from fiml.numerics.arrays import Array


class OrdinalRowwise(Rowwise):
    def predictions(self, names: Sequence[str]) -> pd.DataFrame:
        self.solution.check_predictable()
        if self.solution.improper:
            raise FimlError("There are no predictions, because the solution is not admissible.")
        return super().predictions(names)

    def conditional(self, group: int, values: Array, places: Array) -> tuple[Array, Array]:
        solution = self.solution

        inputs = solution.coordinates.inputs(solution.point)[group].array[0]
        (patterns,) = distinct_units(solution.table, group, RowStack.of(values[None]))
        return posterior_moments(solution.table, group, inputs, patterns, places)
