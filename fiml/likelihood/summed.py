"""A likelihood that is a weighted sum of one JAX density over its units, so that `Autodiff` can differentiate it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Density, Likelihood, Summands
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array


class SummedLikelihood(Likelihood):
    @property
    @abstractmethod
    def density(self) -> Density: ...

    def density_of(self, group: int) -> Density:
        return self.density

    @property
    @abstractmethod
    def summands(self) -> Sequence[Summands]: ...

    def complete_summands(self, points: Array) -> Sequence[Summands]:
        """The units as the complete density takes them, which may include draws made at these fitted points."""
        return self.summands

    @abstractmethod
    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        """The data arrays that the density takes, with each of these rows as a unit of its own."""

    def traced(self, kind: str, coordinates: Coordinates, point: Array) -> Callable[[int, Any], Any]:
        from fiml.likelihood.unit_sums import sum_in_blocks

        fitted = [inputs.array[0] for inputs in coordinates.inputs(point)]
        summands = self.summands if kind == "observed" else self.complete_summands(point)
        return lambda group, here: sum_in_blocks(
            self.density_of(group), kind, here, fitted[group], summands[group], point.size
        )

    @property
    def cells(self) -> int:
        return sum(array[0].size for group in self.summands for array in group.data)

    @property
    def filled_cells(self) -> Array:
        return np.sum([(weights > 0).sum(axis=1) * data[-1][0, 0].size for weights, data, _ in self.summands], axis=0)
