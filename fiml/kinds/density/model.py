"""A model given as the log-density of a row, in JAX. It need not be normal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fiml.common.errors import FimlError
from fiml.model.coordinates import Coordinates, Units
from fiml.model.function_model import FunctionModel, by_name
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array


class DensityModel(FunctionModel):
    """`observed(parameters, row, seen)` and `complete(parameters, fitted, row, seen)` are as in `Density`.

    Each argument is a dict by name. A missing value is 0 in `row`, and False in `seen`.
    """

    def __init__(
        self,
        variables: Iterable[str],
        observed: Callable[..., Any],
        complete: Callable[..., Any],
        start: Mapping[str, Any],
    ) -> None:
        super().__init__(variables, start)
        self._observed, self._complete = observed, complete

    def observed(self, theta: Any, values: Any, seen: Any) -> Any:
        return self._observed(by_name(self.start, theta), *self._row(values, seen))

    def complete(self, theta: Any, fitted: Any, values: Any, seen: Any) -> Any:
        return self._complete(by_name(self.start, theta), by_name(self.start, fitted), *self._row(values, seen))

    def _row(self, *arrays: Any) -> list[dict[str, Any]]:
        return [dict(zip(self.variables, array, strict=True)) for array in arrays]


class DensityCoordinates(Coordinates):
    """Each group's density takes that group's parameters, and the variables in their own units."""

    def __init__(self, table: ParameterTable, theta: Array, observed: Units) -> None:
        self.table, self.origin, self.units = table, theta, observed
        self.transform = self.inverse_transform = np.eye(len(theta))

    def implied(self, points: Array) -> NoReturn:
        raise FimlError("A DensityModel implies no means or covariances.")

    def inputs(self, points: Array) -> list[_Parameters]:
        groups = len(self.table.groups)
        pairs = zip(np.split(self.theta(points), groups, axis=1), np.split(self.transform, groups, axis=1), strict=True)
        return [_Parameters(theta, np.broadcast_to(columns, (len(points), *columns.shape))) for theta, columns in pairs]

    def traced_inputs(self, point: Any) -> list[Any]:
        return list((self.origin + point).reshape(len(self.table.groups), -1))


@dataclass(frozen=True)
class _Parameters:
    array: Array
    jacobian: Array

    def curvature(self, weight: Array) -> Array:
        return np.zeros(())
