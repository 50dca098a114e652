"""The building blocks of estimands: parameters, implied moments and effects, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.model.coordinates import Coordinates, ImpliedMoments
from fiml.model.kind import Feature
from fiml.model.path_moments import PathMoments
from fiml.model.table import Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet


class ModelAt:
    """A model at a batch of points. Each method gives a jet, with derivatives up to `order`."""

    def __init__(self, coordinates: Coordinates, points: Array, order: int) -> None:
        self._coordinates, self._points, self.order = coordinates, points, order
        self.table = coordinates.table
        self._known: dict[Hashable, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name in self.table.definitions:
            return self.once(name, lambda: self.table.definitions[name].expression.evaluate(self.__getitem__))
        return self.parameter(self.table.find(name))

    def mean(self, variable: str, group: object = None) -> Any:
        if not self.table.has_means:
            raise FimlError("The summary statistics have no means, so none can be estimated.")
        number, i = self.places(group, variable)
        mean = self._entry(number, 0, i) * self.scale(number, i) + self._coordinates.units.center[number, i - 1]
        return mean - self.shift(variable, number)

    def cov(self, first: str, second: str, group: object = None) -> Any:
        return self.cov_at(*self.places(group, first, second))

    def cov_at(self, group: int, i: int, j: int) -> Any:
        def compute() -> Jet:
            centred = self._entry(group, i, j) - self._entry(group, 0, i) * self._entry(group, 0, j)
            return centred * (self.scale(group, i) * self.scale(group, j))

        return self.once(("cov", group, min(i, j), max(i, j)), compute)

    def path(self, row: Row) -> Any:
        """The coefficient of a path. It is the row's parameter, unless the kind of model overrides this."""
        return self.parameter(row)

    def exactly(self, variable: str, term: Any) -> Any:
        """Return `term`, a variance or mean of this variable.

        A kind of model that may fix it indirectly overrides this, to remove its rounding error.
        """
        return term

    def var(self, variable: str, group: object = None) -> Any:
        return self.cov(variable, variable, group)

    def sd(self, variable: str, group: object = None) -> Any:
        return self.once(("sd", variable, group), lambda: self.var(variable, group) ** 0.5)

    def cor(self, first: str, second: str, group: object = None) -> Any:
        return self.cov(first, second, group) / (self.sd(first, group) * self.sd(second, group))

    def effect(self, source: str, target: str, group: object = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        return self.reach(self.places(group, source, target)[0], source, target, less=source == target)

    def reach(self, group: int, source: str, target: str, less: float = 0.0) -> Any:
        self.table.kind.require(Feature.EFFECTS)
        implied, j, i = self.implied[group], self.table.position[source], self.table.position[target]
        assert isinstance(implied, PathMoments)
        return (implied.total_effect(i, j, self.order) - less) * (self.scale(group, i) / self.scale(group, j))

    def block_for(self, group: object, level: int | None, names: Sequence[str]) -> object:
        """The block that a user means by this group and level, in speaking of these variables."""
        if level is not None:
            raise FimlError("level= needs a model with level: blocks.")
        return group

    def places(self, group: object, *names: str) -> list[int]:
        """The group's number, and each variable's position."""
        number = self.table.group_number(group)
        if self.table.absent and (lacking := [name for name in names if (name, number) in self.table.absent]):
            raise FimlError(f"The model does not have {lacking[0]!r}{self.table.blocks[number].where}.")
        return [number, *map(self.table.variable, names)]

    @cached_property
    def theta(self) -> Array:
        return self._coordinates.theta(self._points)

    @cached_property
    def implied(self) -> Sequence[ImpliedMoments]:
        return self._coordinates.implied(self._points)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def scale(self, group: int, position: int) -> float:
        return float(self._coordinates.units.scale[group, position - 1])

    def _entry(self, group: int, i: int, j: int) -> Jet:
        return self.once((group, i, j), lambda: self.implied[group].entry(i, j, self.order))

    def parameter(self, row: Row) -> Jet:
        if row.free < 0:
            return self.jet(row.fixed)
        centring, value, slope = (
            self._coordinates.centring,
            self.theta[:, row.free],
            self._coordinates.transform[row.free],
        )
        if row.free not in centring.followers:
            return Jet.linear(value, slope, self.order)
        correction = self.once(("corrections",), lambda: centring.corrections(self.parameter))[row.free]
        return Jet.linear(value - correction.value, slope, self.order) + correction

    def shift(self, variable: str, group: int) -> Any:
        centring = self._coordinates.centring
        return centring.shifts(self.parameter)[variable, group] if (variable, group) in centring.factors else 0.0

    def jet(self, value: Any) -> Jet:
        """A constant becomes a jet whose derivatives are zero."""
        if isinstance(value, Jet):
            return value
        batch, size = self._points.shape
        return Jet.linear(np.full(batch, value, float), np.zeros(size), self.order)


def model_at(coordinates: Coordinates, points: Array, order: int) -> ModelAt:
    """The version of `ModelAt` that the model's kind has."""
    return coordinates.table.kind.version_of(ModelAt)(coordinates, points, order)
