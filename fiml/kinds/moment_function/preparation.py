"""Bringing a `MomentModel` and its data together."""

from collections.abc import Sequence
from dataclasses import dataclass

from fiml.fitting.prepare import FunctionPreparation
from fiml.kinds.moment_function.model import FunctionCoordinates, MomentModel, check_at_start
from fiml.model.coordinates import Coordinates, Units
from fiml.model.specification import FunctionSpecification, Specification
from fiml.numerics.arrays import Array


class MomentPreparation(FunctionPreparation):
    def specify(self, groups: Sequence[str], dummies: dict[str, list[str]]) -> Specification:
        general = super().specify(groups, dummies)
        assert isinstance(self.model, MomentModel)
        check_at_start(self.model)
        return MomentSpecification(**vars(general))


@dataclass(frozen=True)
class MomentSpecification(FunctionSpecification):
    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        assert isinstance(self.function, MomentModel)
        return FunctionCoordinates(self.function, self.table, theta, observed, self.autodiff)
