"""The likelihood of any density whose units are the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Density, Evaluation, Summands
from fiml.likelihood.summed import SummedLikelihood
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class RowLikelihood(SummedLikelihood):
    """The likelihood of one data set. The problems of a batch share its rows, and differ in their weights."""

    coordinates: Coordinates
    row_density: Density  # a unit is a row's values, with 0 for those missing, and which are observed
    rows: Sequence[RowStack]
    weights: Sequence[Array]  # each group's (batch, rows)

    @classmethod
    def of(cls, coordinates: Coordinates, density: Density, rows: Sequence[RowStack]) -> Self:
        return cls(coordinates, density, rows, [stack.weights for stack in rows])

    @property
    def density(self) -> Density:
        return self.row_density

    @cached_property
    def summands(self) -> list[Summands]:
        return [Summands(weights, self.units_of(stack)) for stack, weights in zip(self.rows, self.weights, strict=True)]

    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        return rows.values[..., 1:], rows.present[..., 1:]

    @cached_property
    def seen(self) -> Array:
        return np.stack(
            [weights @ stack.present[0] for stack, weights in zip(self.rows, self.weights, strict=True)], axis=1
        )

    def take(self, which: Array) -> Self:
        return replace(self, weights=[weights if len(weights) == 1 else weights[which] for weights in self.weights])

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> Self:
        return replace(self, weights=[weight * stack.weights for weight, stack in zip(weights, rows, strict=True)])

    def evaluate(self, points: Array) -> Evaluation:
        from fiml.likelihood.autodiff import Autodiff

        return Autodiff(self, self.coordinates, points)
