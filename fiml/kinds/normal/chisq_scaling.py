"""Scaling factors of the chi-square: for non-normal or clustered rows, and for missing values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.common.limits import TESTED_MOMENTS
from fiml.information.solution import Solution
from fiml.kinds.normal.reference_fits import ReferenceFits
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.satorra_bentler import unrestricted_trace
from fiml.likelihood.scores import score_products
from fiml.numerics.arrays import Array, inverse, lower_triangle


def misfit_trace(solution: Solution) -> Array:
    """The scaling factor times the df. For MLR it lacks the saturated model's share, which all models have alike."""
    if solution.errors == "satorra_bentler":
        return unrestricted_trace(solution.normal, solution.rows) - solution.effective_parameters
    return -solution.effective_parameters


@dataclass(frozen=True)
class _Unstructured:
    """One group's saturated fit, in the moments that its data determine."""

    information: Array
    inverse: Array
    score_products: Array


@dataclass(frozen=True)
class ChisqScaling:
    fits: ReferenceFits

    @property
    def feasible(self) -> bool:
        return len(self.fits.informative[0]) <= TESTED_MOMENTS or self.fits.solution.errors == "satorra_bentler"

    @cached_property
    def _groups(self) -> list[_Unstructured]:
        found = []
        for group, (here, kept) in enumerate(zip(self.fits.at_saturated, self.fits.informative, strict=True)):
            information = here.information[0][np.ix_(kept, kept)]
            products = information  # their expectation, if the rows are independent and normal
            if self.fits.solution.is_robust:
                products = score_products(here, [self.fits.solution.rows[group]])[0][np.ix_(kept, kept)]
            found.append(_Unstructured(information, inverse(information), products))
        return found

    def robust_factor(self, solution: Solution) -> float:
        """Yuan and Bentler's (2000) factor as a difference of traces, as for MLR; or Satorra and Bentler's."""
        trace, df = misfit_trace(solution)[0], self.fits.df(solution)
        if solution.errors != "satorra_bentler":
            trace += sum((group.inverse * group.score_products).sum() for group in self._groups)
        return float(trace) / df if df > 0 else np.nan

    @cached_property
    def _completed(self) -> list[ClosedForms]:
        """The saturated model, had its own estimates been the moments of complete data."""
        return [
            here.on([Patterns.complete(here.implied[0].moments * here.groups[0].n)]) for here in self.fits.at_saturated
        ]

    def scaled_chisq(self, solution: Solution) -> tuple[float, float]:
        """The chi-square, and its expectation by the scaling factor."""
        chisq = 2 * (self.fits.saturated_loglik - float(solution.maximum.loglik[0]))
        return chisq, self.robust_factor(solution) * self.fits.df(solution)

    def completed_chisq(self, solution: Solution) -> tuple[float, float]:
        """The chi-square on those complete data, and its expectation if the model is right (Zhang and Savalei 2023).

        The expectation is tr(C R G R'): C is the complete-data information of the moments, G their
        covariance, and R takes a change in the saturated moments to the change in the residuals.
        """
        complete = [completed.groups[0] for completed in self._completed]
        chisq = 2 * (sum(completed.loglik[0] for completed in self._completed) - solution.normal.on(complete).loglik[0])
        total, cross, spread, curvature, weight = (np.zeros(()) for _ in range(5))
        for group, (unstructured, kept) in enumerate(zip(self._groups, self.fits.informative, strict=True)):
            jacobian = self._jacobian(solution, group)[kept]
            information = self._completed[group].information[0][np.ix_(kept, kept)]
            mixed = information @ unstructured.inverse @ unstructured.score_products
            total = total + (mixed * unstructured.inverse).sum()
            cross = cross + jacobian.T @ mixed @ jacobian
            spread = spread + jacobian.T @ unstructured.score_products @ jacobian
            curvature = curvature + jacobian.T @ unstructured.information @ jacobian
            weight = weight + jacobian.T @ information @ jacobian
        cov = solution.freedom.invert(curvature[None])[0]
        return max(float(chisq), 0.0), float(total - 2 * (cross * cov).sum() + np.trace(weight @ cov @ spread @ cov))

    def _jacobian(self, solution: Solution, group: int) -> Array:
        """The Jacobian of the model's means and covariances, as changes in the moments about the saturated means."""
        implied = solution.normal.implied[group]
        shift = self.fits.saturated[group].moments[0, 0] - implied.moments[0, 0]
        left, right = (side[0] + side[0, :, :1] * shift for side in (implied.tangents.left, implied.tangents.right))
        i, j = (index[1:] for index in lower_triangle(len(shift)))
        basis = implied.tangents.basis
        return (left[:, i] * right[:, j] + left[:, j] * right[:, i]).T @ (basis[0] if basis.ndim == 3 else basis)
