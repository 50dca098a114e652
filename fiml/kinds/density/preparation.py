"""Bringing a `DensityModel` and its data together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.fitting.prepare import FunctionPreparation
from fiml.kinds.density.model import DensityModel
from fiml.model.specification import Specification
from fiml.model.table import ParameterTable


class DensityPreparation(FunctionPreparation):
    model: DensityModel

    def request(self) -> Request:
        levels = {name: kind.words for name, kind in self.model.ranges.items() if kind.words}
        return replace(super().request(), predictors=self.model.given, levels=levels)

    def specify(self, groups: Sequence[str], dummies: dict[str, list[str]]) -> Specification:
        general = super().specify(groups, dummies)
        columns = [column for name in self.model.variables for column in dummies.get(name, [name])]
        return replace(general, table=replace(general.table, observed=columns))

    def remark(self, table: ParameterTable, sample: Sample) -> None:
        """Refuse values that the model rules out."""
        rows = sample.rows
        for name, values in zip(sample.variables, rows.values.T, strict=True):
            kind = self.model.ranges.get(name)
            wrong = rows.used & (~np.isnan(values) & ~kind.holds(values) if kind else np.isnan(values))
            if not wrong.any():
                continue
            first, count = int(wrong.argmax()), counted(int(wrong.sum()), "row")
            where = f"row {first + 1:,} (index {rows.index[first]})"
            if kind is None:
                raise FimlError(
                    f"{sample.column_of[name]!r} is in given=, but is missing in {count}, the first of which is "
                    f'{where}. Move it to variables and add its density, or drop those rows with missing="listwise".'
                )
            raise FimlError(
                f"{name!r} is outside its range in {count}: it must be {kind.description}, but is "
                f"{values[first]:.10g} in {where}. Correct the range or the data or, if that value means a "
                "missing one, name it in na_values."
            )
