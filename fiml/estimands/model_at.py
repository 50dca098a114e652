"""The building blocks of estimands: parameters, implied moments and effects, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.kinds.ordinal.delta_moments import DeltaMoments
from fiml.model.blocks import other_level, where
from fiml.model.coordinates import Coordinates, ImpliedMoments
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
        mean = mean - self.shift(variable, number)
        for path, reach in self._reaching(variable, number):
            mean = mean + reach * self._mean_slope(path) * self.mean(path.rhs, self.table.groups[number])
        return mean

    def cov(self, first: str, second: str, group: object = None) -> Any:
        """At level 1 it includes what random slopes add, about their predictors' means."""
        number, i, j = self._places(group, first, second)
        if not self.table.random_paths:
            return self._cov(number, i, j)
        return self.once(("with slopes", number, i, j), lambda: self._cov_with_slopes(number, first, second))

    def _cov(self, group: int, i: int, j: int) -> Any:
        def compute() -> Jet:
            centred = self._entry(group, i, j) - self._entry(group, 0, i) * self._entry(group, 0, j)
            return centred * (self.scale(group, i) * self.scale(group, j))

        return self.once(("cov", group, min(i, j), max(i, j)), compute)

    def _cov_with_slopes(self, group: int, first: str, second: str) -> Any:
        def plain(one: str, other: str, block: int = group) -> Any:
            return self._cov(block, self.table.position[one], self.table.position[other])

        total = plain(first, second)
        for one, other in ((first, second), (second, first)):
            for path, reach in self._reaching(one, group):
                total = total + reach * self._mean_slope(path) * plain(path.rhs, other)
        for (path, reach), (twin, onward) in product(self._reaching(first, group), self._reaching(second, group)):
            slopes = self._mean_slope(path) * self._mean_slope(twin) + plain(path.slope, twin.slope, other_level(group))
            total = total + reach * onward * slopes * plain(path.rhs, twin.rhs)
        return total

    def _reaching(self, variable: str, group: int) -> list[tuple[Row, Any]]:
        """The block's random paths, each with the effect of its outcome on this variable."""
        paths = [row for row in self.table.random_paths if row.group == group]
        if any(row.rhs == variable for row in paths):
            return []
        return [(row, self._reach(group, row.lhs, variable)) for row in paths]

    def _mean_slope(self, path: Row) -> Any:
        return self.mean(path.slope, self.table.groups[other_level(path.group)])

    def path(self, row: Row) -> Any:
        """A parameter; or a random slope's mean."""
        return self._mean_slope(row) if row.slope else self.parameter(row)

    def variance_of_cluster_means(self, variable: str, within: str) -> Any:
        """Of the true ones, with random slopes' predictors at their means. `within` is a block of level 1."""
        number = self.table.group_number(within)
        between = self.table.groups[number + 1]
        parts = [(variable, 1.0)] if (variable, number + 1) not in self.table.absent else []
        parts += [(path.slope, reach * self.mean(path.rhs, within)) for path, reach in self._reaching(variable, number)]
        return sum(a * b * self.cov(one, other, between) for (one, a), (other, b) in product(parts, repeat=2))

    def var(self, variable: str, group: object = None) -> Any:
        return self.cov(variable, variable, group)

    def sd(self, variable: str, group: object = None) -> Any:
        return self.once(("sd", variable, group), lambda: self.var(variable, group) ** 0.5)

    def cor(self, first: str, second: str, group: object = None) -> Any:
        return self.cov(first, second, group) / (self.sd(first, group) * self.sd(second, group))

    def effect(self, source: str, target: str, group: object = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        number = self._places(group, source, target)[0]
        total = self._reach(number, source, target, less=source == target)
        for path, reach in self._reaching(target, number):
            if path.rhs == source:
                total = total + reach * self._mean_slope(path)
        return total

    def _reach(self, group: int, source: str, target: str, less: float = 0.0) -> Any:
        implied, j, i = self._implied[group], self.table.position[source], self.table.position[target]
        if not isinstance(implied, PathMoments):
            raise FimlError("A MomentModel has no paths, and so no effects.")
        return (implied.total_effect(i, j, self._order) - less) * (self.scale(group, i) / self.scale(group, j))

    def _places(self, group: object, *names: str) -> list[int]:
        """The group's number, and each variable's position."""
        number = self.table.group_number(group)
        if self.table.absent and (lacking := [name for name in names if (name, number) in self.table.absent]):
            block = self.table.groups[number]
            if self.table.has_levels:
                raise FimlError(f"The model does not have {lacking[0]!r}{where(block)}.")
            raise FimlError(f"The block of group {block!r} does not have {lacking[0]!r}.")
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
