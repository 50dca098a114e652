"""What a normal fit has besides what any has: implied moments, Satorra and Bentler's errors, and draws."""

from functools import cached_property

from fiml.information.solution import Solution
from fiml.information.uncertainty import Uncertainty
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.satorra_bentler import centred_products
from fiml.likelihood.resampling import Sampler
from fiml.numerics.arrays import Array


class NormalSolution(Solution):
    @cached_property
    def normal(self) -> ClosedForms:
        if isinstance(self.here, ClosedForms):
            return self.here
        assert isinstance(self.likelihood, NormalLikelihood)
        return ClosedForms(self.coordinates, self.maximum.point, self.likelihood.groups)

    @cached_property
    def score_products(self) -> Array:
        return centred_products(self.normal, self.rows) if self.errors == "satorra_bentler" else super().score_products


class NormalUncertainty(Uncertainty):
    trusted_interval = "rstar"

    def sampler(self) -> Sampler:
        from fiml.likelihood.normal.resampling import NormalDraws

        here = self.solution.normal
        return NormalDraws(self.solution.coordinates, [group.moments[0] for group in here.implied], here.groups)
