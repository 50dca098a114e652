"""The building blocks of estimands: parameters, implied moments and effects, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.model.coordinates import Coordinates, ImpliedMoments
from fiml.model.delta_moments import DeltaMoments
from fiml.model.path_moments import PathMoments
from fiml.model.table import Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet


class ModelAt:
    """A model at a batch of points. Each method gives a jet, with derivatives up to `order`."""

    def __init__(self, coordinates: Coordinates, points: Array, order: int) -> None:
        self._coordinates, self._points, self._order = coordinates, points, order
        self.table = coordinates.table
        self._known: dict[Hashable, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name in self.table.definitions:
            return self.once(name, lambda: self.table.definitions[name].expression.evaluate(self.__getitem__))
        return self.parameter(self.table.find(name))

    def mean(self, variable: str, group: object = None) -> Any:
        if not self.table.has_means:
            raise FimlError("The summary statistics have no means, so none can be estimated.")
        number, i = self._places(group, variable)
        mean = self._entry(number, 0, i) * self.scale(number, i) + self._coordinates.units.center[number, i - 1]
        return mean - self.shift(variable, number)

    def cov(self, first: str, second: str, group: object = None) -> Any:
        number, i, j = self._places(group, first, second)

        def compute() -> Jet:
            centred = self._entry(number, i, j) - self._entry(number, 0, i) * self._entry(number, 0, j)
            return centred * (self.scale(number, i) * self.scale(number, j))

        return self.once(("cov", number, min(i, j), max(i, j)), compute)

    def var(self, variable: str, group: object = None) -> Any:
        return self.cov(variable, variable, group)

    def sd(self, variable: str, group: object = None) -> Any:
        return self.once(("sd", variable, group), lambda: self.var(variable, group) ** 0.5)

    def cor(self, first: str, second: str, group: object = None) -> Any:
        return self.cov(first, second, group) / (self.sd(first, group) * self.sd(second, group))

    def effect(self, source: str, target: str, group: object = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        number, j, i = self._places(group, source, target)
        implied = self._implied[number]
        if not isinstance(implied, PathMoments):
            raise FimlError("A MomentModel has no paths, and so no effects.")
        return (implied.total_effect(i, j, self._order) - (i == j)) * (self.scale(number, i) / self.scale(number, j))

    def _places(self, group: object, *names: str) -> list[int]:
        """The group's number, and each variable's position."""
        number = self.table.group_number(group)
        if self.table.absent and (lacking := [name for name in names if (name, number) in self.table.absent]):
            raise FimlError(f"The block of group {self.table.groups[number]!r} does not have {lacking[0]!r}.")
        return [number, *map(self.table.variable, names)]

    @cached_property
    def theta(self) -> Array:
        return self._coordinates.theta(self._points)

    @cached_property
    def _implied(self) -> Sequence[ImpliedMoments]:
        return self._coordinates.implied(self._points)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def scale(self, group: int, position: int) -> float:
        return float(self._coordinates.units.scale[group, position - 1])

    def _entry(self, group: int, i: int, j: int) -> Jet:
        return self.once((group, i, j), lambda: self._implied[group].entry(i, j, self._order))

    def parameter(self, row: Row) -> Jet:
        if row.remainder:
            implied = self._implied[row.group]
            assert isinstance(implied, DeltaMoments)
            return implied.remainder(self.table.position[row.lhs], self._order)
        if row.free < 0:
            return self.jet(row.fixed)
        centring, value, slope = (
            self._coordinates.centring,
            self.theta[:, row.free],
            self._coordinates.transform[row.free],
        )
        if row.free not in centring.followers:
            return Jet.linear(value, slope, self._order)
        correction = self.once(("corrections",), lambda: centring.corrections(self.parameter))[row.free]
        return Jet.linear(value - correction.value, slope, self._order) + correction

    def shift(self, variable: str, group: int) -> Any:
        centring = self._coordinates.centring
        return centring.shifts(self.parameter)[variable, group] if (variable, group) in centring.factors else 0.0

    def jet(self, value: Any) -> Jet:
        """A constant becomes a jet whose derivatives are zero."""
        if isinstance(value, Jet):
            return value
        batch, size = self._points.shape
        return Jet.linear(np.full(batch, value, float), np.zeros(size), self._order)
