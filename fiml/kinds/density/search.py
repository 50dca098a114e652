"""The likelihood of a `DensityModel`, for the general search."""

from fiml.fitting.search import Search
from fiml.kinds.density.model import DensityModel
from fiml.likelihood.interface import Density, Likelihood
from fiml.likelihood.rows import RowLikelihood
from fiml.model.coordinates import Coordinates


class DensitySearch(Search):
    standardizes = False

    def likelihood(self, coordinates: Coordinates) -> Likelihood:
        model = self.specification.function
        assert isinstance(model, DensityModel)
        return RowLikelihood.of(coordinates, Density(model.observed, model.complete), self.data.rows())
