"""Inference from a least-squares criterion, which has no likelihood and no information to lose."""

from functools import cached_property

import numpy as np

from fiml.information.missing_information import Variances
from fiml.information.solution import Solution
from fiml.information.uncertainty import Loss
from fiml.kinds.ordinal.uncertainty import OrdinalUncertainty
from fiml.numerics.arrays import Array


class LeastSquaresSolution(Solution):
    @property
    def loglik(self) -> Array:
        return np.full(len(self.point), np.nan)

    @cached_property
    def complete_cov(self) -> Array:
        return self.observed_cov

    @cached_property
    def model_cov(self) -> Array:
        return self.inverted(self.here.expected_information())


class LeastSquaresUncertainty(OrdinalUncertainty):
    def loss(self, variances: Variances, se: Array, gradients: Array) -> Loss:
        """With missing values there is no fmi, and the df allow for the share of the pairs that are missing."""
        solution = self.solution
        if solution.is_complete:
            return Loss(variances.fmi, variances.fmi, se**2)
        share = solution.here.missing_share(gradients @ solution.model_cov)  # type: ignore[attr-defined]
        return Loss(np.full(se.shape, np.nan), share, se**2)
