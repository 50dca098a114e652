"""A model of any kind, ready to be fitted."""

from dataclasses import dataclass, field

import numpy as np

from fiml.model.coordinates import Coordinates, Units
from fiml.model.defaults import Defaults
from fiml.model.function_model import FunctionModel, ParameterCoordinates
from fiml.model.path_coordinates import PathCoordinates
from fiml.model.start import start_values
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Specification:
    """A path model's parameter table, with its starting values and coordinates.

    A kind of model that needs other coordinates or starting values has a subclass.
    """

    table: ParameterTable
    function: FunctionModel | None = None
    autodiff: bool = False
    defaults: Defaults = field(default_factory=Defaults)  # that the table was built with
    syntax: Syntax | None = None  # with its dummy variables

    def start(self, means: Array, covs: Array, jitter: np.random.Generator | None = None) -> Array:
        return start_values(self.table, means, covs, jitter)

    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        return PathCoordinates(self.table, theta, observed, self.autodiff)


@dataclass(frozen=True)
class FunctionSpecification(Specification):
    """The specification of a model whose parameters are only names, each with its starting value."""

    def start(self, means: Array, covs: Array, jitter: np.random.Generator | None = None) -> Array:
        given = np.array([row.start for row in self.table.rows], float)
        return given * jitter.lognormal(0, 0.5, len(given)) if jitter else given

    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        return ParameterCoordinates(self.table, theta, observed)
