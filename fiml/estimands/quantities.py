"""The building blocks of estimands: parameters, implied moments and effects, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.errors import FimlError, suggestion
from fiml.model.coordinates import Coordinates, ImpliedMoments
from fiml.model.ram import PathMoments
from fiml.model.table import Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet


class Quantities:
    """What the function given to `derive` receives.

    `q["a"]` is a label or a defined name, and `q["y~x"]` a row of the table; `q["y~x.g2"]` is that row in the
    second group. The methods give moments that the model implies, for observed and latent variables alike.
    With groups, they need `group=`.
    """

    def __init__(self, coordinates: Coordinates, points: Array, order: int) -> None:
        self._coordinates, self._points, self._order = coordinates, points, order
        self._table = coordinates.table
        self._known: dict[Hashable, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name in self._table.definitions:
            return self._once(name, lambda: self._table.definitions[name].expression.evaluate(self.__getitem__))
        return self._parameter(self._table.find(name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        methods = suggestion(name, ("mean", "var", "sd", "cov", "cor", "effect"))
        raise FimlError(f"q.{name} does not exist. A parameter is written q[{name!r}]. {methods}")

    def mean(self, variable: str, group: object = None) -> Any:
        """A variable's mean."""
        if not self._table.has_means:
            raise FimlError("The summary statistics have no means, so none can be estimated.")
        number, i = self._table.group_number(group), self._table.variable(variable)
        mean = self._entry(number, 0, i) * self._scale(number, i) + self._coordinates.units.center[number, i - 1]
        return mean - self._shift(variable, number)

    def cov(self, first: str, second: str, group: object = None) -> Any:
        """The covariance of two variables."""
        number, i, j = self._table.group_number(group), self._table.variable(first), self._table.variable(second)

        def compute() -> Jet:
            centred = self._entry(number, i, j) - self._entry(number, 0, i) * self._entry(number, 0, j)
            return centred * (self._scale(number, i) * self._scale(number, j))

        return self._once(("cov", number, min(i, j), max(i, j)), compute)

    def var(self, variable: str, group: object = None) -> Any:
        """A variable's total variance."""
        return self.cov(variable, variable, group)

    def sd(self, variable: str, group: object = None) -> Any:
        """A variable's standard deviation."""
        return self._once(("sd", variable, group), lambda: self.var(variable, group) ** 0.5)

    def cor(self, first: str, second: str, group: object = None) -> Any:
        """The correlation of two variables."""
        return self.cov(first, second, group) / (self.sd(first, group) * self.sd(second, group))

    def effect(self, source: str, target: str, group: object = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        number, j, i = self._table.group_number(group), self._table.variable(source), self._table.variable(target)
        implied = self._implied[number]
        if not isinstance(implied, PathMoments):
            raise FimlError("A MomentModel has no paths, and so no effects.")
        return (implied.total_effect(i, j, self._order) - (i == j)) * (self._scale(number, i) / self._scale(number, j))

    @cached_property
    def _theta(self) -> Array:
        return self._coordinates.theta(self._points)

    @cached_property
    def _implied(self) -> Sequence[ImpliedMoments]:
        return self._coordinates.implied(self._points)

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _scale(self, group: int, position: int) -> float:
        return float(self._coordinates.units.scale[group, position - 1])

    def _entry(self, group: int, i: int, j: int) -> Jet:
        return self._once((group, i, j), lambda: self._implied[group].entry(i, j, self._order))

    def _parameter(self, row: Row) -> Jet:
        if row.free < 0:
            return self._jet(row.fixed)
        floating, value, slope = (
            self._coordinates.floating,
            self._theta[:, row.free],
            self._coordinates.transform[row.free],
        )
        if row.free not in floating.followers:
            return Jet.linear(value, slope, self._order)
        correction = self._once(("corrections",), lambda: floating.corrections(self._parameter))[row.free]
        return Jet.linear(value - correction.value, slope, self._order) + correction

    def _shift(self, variable: str, group: int) -> Any:
        floating = self._coordinates.floating
        return floating.shifts(self._parameter)[variable, group] if (variable, group) in floating.factors else 0.0

    def _jet(self, value: Any) -> Jet:
        """A constant becomes a jet whose derivatives are zero."""
        if isinstance(value, Jet):
            return value
        batch, size = self._points.shape
        return Jet.linear(np.full(batch, value, float), np.zeros(size), self._order)
