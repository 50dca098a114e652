"""A model whose parameters are only names, and get their meaning from a JAX function."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError, as_names
from fiml.model.blocks import Block
from fiml.model.coordinates import Coordinates, Units
from fiml.model.kind import Feature, Kind
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array


class FunctionModel:
    def __init__(self, variables: Iterable[str], start: Mapping[str, Any]) -> None:
        self.variables = as_names(variables)
        if not self.variables or len(set(self.variables)) < len(self.variables):
            raise FimlError(f"A {type(self).__name__} needs at least one variable, and each only once.")
        if not isinstance(start, Mapping) or not start:
            raise FimlError("start must map each parameter's name to its starting value.")
        self.start = {str(name): np.asarray(value, float) for name, value in start.items()}
        limits.check(len(self.variables), limits.OBSERVED_VARIABLES, "observed variables")
        limits.check(sum(value.size for value in self.start.values()), limits.FREE_PARAMETERS, "free parameters")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(variables={self.variables}, parameters={list(self.start)})"


def by_name(start: Mapping[str, Array], theta: Any) -> dict[str, Any]:
    """One group's parameters, shaped as their starting values."""
    ends = np.cumsum([value.size for value in start.values()])
    return {
        name: theta[end - value.size : end].reshape(value.shape)
        for (name, value), end in zip(start.items(), ends, strict=True)
    }


def function_table(model: FunctionModel, groups: Sequence[str], kind: Kind) -> ParameterTable:
    """Build the parameter table of a function model, in which each group has its own copy of every parameter."""
    entries = [
        (name + (str(list(index)).replace(" ", "") if index else ""), float(value[index]))
        for name, value in model.start.items()
        for index in np.ndindex(value.shape)
    ]
    rows = [
        Row(name, ":=", "", group, name if len(groups) == 1 else "", free=group * len(entries) + place, start=start)
        for group in range(len(groups))
        for place, (name, start) in enumerate(entries)
    ]
    return ParameterTable(rows, model.variables, blocks=list(map(Block, groups)), kind=kind, has_paths=False)


class ParameterCoordinates(Coordinates):
    """Coordinates for a function model.

    Each group's density takes that group's parameters, and the variables in their own units.
    """

    def __init__(self, table: ParameterTable, theta: Array, observed: Units, unit: Array | float = 1.0) -> None:
        self.table, self.origin, self.units = table, theta, observed
        self.transform, self.inverse_transform = np.eye(len(theta)) * unit, np.eye(len(theta)) / unit

    def implied(self, points: Array) -> NoReturn:
        raise self.table.kind.refusal(Feature.MOMENTS)

    def inputs(self, points: Array) -> list["LinearInputs"]:
        groups = len(self.table.blocks)
        pairs = zip(np.split(self.theta(points), groups, axis=1), np.split(self.transform, groups, axis=1), strict=True)
        return [
            LinearInputs(theta, np.broadcast_to(columns, (len(points), *columns.shape))) for theta, columns in pairs
        ]

    def traced_inputs(self, point: Any) -> list[Any]:
        return list((self.origin + self.transform @ point).reshape(len(self.table.blocks), -1))


@dataclass(frozen=True)
class LinearInputs:
    array: Array
    jacobian: Array

    def curvature(self, weight: Array) -> Array:
        return np.zeros(())
