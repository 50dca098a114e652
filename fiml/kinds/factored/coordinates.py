"""The solver's coordinates for a factored model, and each group's inputs to its density."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fiml.kinds.factored.equations import Equations, cell_of
from fiml.model.coordinates import Units
from fiml.model.function_model import LinearInputs, ParameterCoordinates
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array

LEAST_SHARE = 0.002  # of a variable's typical variance, that its residual keeps
LEAST_DISPERSION = 1e-5


class FactoredCoordinates(ParameterCoordinates):
    def __init__(
        self, table: ParameterTable, theta: Array, unit: Array, equations: Equations, spread: Mapping[str, float]
    ) -> None:
        """`spread` is each variable's typical standard deviation."""
        shape = len(table.blocks), len(table.position) - 1
        super().__init__(table, theta, Units(np.zeros(shape), np.ones(shape)), unit)
        self.equations, self.spread = equations, spread
        # Only a factor's variances and a dispersion have their maximum at 0 in an ordinary sample.
        has_free = any(row.fixed is None for row in table.rows if row.op == "~~" and not row.hidden)
        self.kept_proper = has_free and bool(table.latent or len(equations.places("negative_binomial")))
        numbers = {cell: number for number, cell in enumerate(equations.cells)}
        self._fixed = np.zeros((len(table.blocks), len(numbers)))
        self._choice = np.zeros((len(table.blocks), len(theta), len(numbers)))
        for row in (row for row in table.rows if cell_of(row) in numbers):
            if row.fixed is None:
                self._choice[row.group, row.free, numbers[cell_of(row)]] = 1
            else:
                self._fixed[row.group, numbers[cell_of(row)]] = row.fixed

    def inputs(self, points: Array) -> list[LinearInputs]:
        theta, jacobians = self.theta(points), self.transform @ self._choice
        return [
            LinearInputs(fixed + theta @ choice, np.broadcast_to(jacobian, (len(points), *jacobian.shape)))
            for fixed, choice, jacobian in zip(self._fixed, self._choice, jacobians, strict=True)
        ]

    def traced_inputs(self, point: Any) -> list[Any]:
        theta = self.origin + self.transform @ point
        return [fixed + theta @ choice for fixed, choice in zip(self._fixed, self._choice, strict=True)]

    def edge_of(self, name: str, is_last: bool) -> tuple[float, float]:
        is_dispersion = self.equations.variables[self.equations.owner[name]].family == "negative_binomial"
        return 0.0, LEAST_DISPERSION if is_dispersion else LEAST_SHARE
