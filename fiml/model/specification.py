"""A model of any kind, ready to be fitted."""

from dataclasses import dataclass, field

import numpy as np

from fiml.kinds.density.model import DensityCoordinates, DensityModel
from fiml.kinds.moment_function.model import FunctionCoordinates, MomentModel
from fiml.kinds.ordinal.coordinates import OrdinalCoordinates
from fiml.kinds.ordinal.table_rules import Responses
from fiml.model.coordinates import Coordinates, Units
from fiml.model.defaults import Defaults
from fiml.model.function_model import FunctionModel
from fiml.model.path_coordinates import PathCoordinates
from fiml.model.start import start_values
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Specification:
    table: ParameterTable
    function: FunctionModel | None = None
    autodiff: bool = False
    defaults: Defaults = field(default_factory=Defaults)  # that the table was built with
    responses: Responses = field(default_factory=Responses)  # and so were these
    estimator: str = "ml"
    syntax: Syntax | None = None  # with its dummy variables
    kept_proper: bool = False  # whether level 2 is held admissible

    def start(self, means: Array, covs: Array, jitter: np.random.Generator | None = None) -> Array:
        if self.function is None:
            return start_values(self.table, means, covs, jitter)
        given = np.array([row.start for row in self.table.rows], float)
        return given * jitter.lognormal(0, 0.5, len(given)) if jitter else given

    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        if isinstance(self.function, MomentModel):
            return FunctionCoordinates(self.function, self.table, theta, observed, self.autodiff)
        if isinstance(self.function, DensityModel):
            return DensityCoordinates(self.table, theta, observed)
        if self.table.has_levels:
            from fiml.kinds.two_level.coordinates import TwoLevelCoordinates

            return TwoLevelCoordinates(self.table, theta, observed, self.autodiff, self.kept_proper)
        if self.table.ordered:
            return OrdinalCoordinates(self.table, theta, observed, self.autodiff, kept_proper=self.estimator == "ml")
        return PathCoordinates(self.table, theta, observed, self.autodiff)

    @property
    def is_normal(self) -> bool:
        return not isinstance(self.function, DensityModel) and not self.table.ordered and not self.table.has_levels
