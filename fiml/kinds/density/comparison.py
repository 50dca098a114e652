"""Comparing densities, which may be conditional on different columns."""

from fiml.fitting.comparison import Comparison
from fiml.fitting.fitted import Fitted
from fiml.kinds.density.model import DensityModel


class DensityComparison(Comparison):
    way_to_nest = "Both densities must describe the same variables; only those in given= may differ."

    def described(self, fit: Fitted) -> list[str]:
        model = fit.search.specification.function
        assert isinstance(model, DensityModel)
        return list(model.ranges)
