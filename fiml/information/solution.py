"""A batch of maxima of one model, and the covariance matrices that belong to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.estimands.admissibility import improper_estimates
from fiml.estimands.constraints import ModelConstraints
from fiml.information.freedom import Freedom
from fiml.likelihood.interface import Evaluation, Likelihood
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.scores import score_products
from fiml.likelihood.solver import Maximum
from fiml.likelihood.step import Restrictions
from fiml.model.coordinates import Coordinates
from fiml.model.kind import Kind
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, inverse, outer
from fiml.numerics.records import take

ROBUST = ("robust", "cluster", "satorra_bentler")  # the kinds of standard error that do not assume normal rows
RowLoader = Callable[[], Sequence[RowStack]]


@dataclass(frozen=True)
class Solution:
    """One fit, or many replications. Matrices are in the solver's coordinates. `solution_of` makes one."""

    coordinates: Coordinates
    likelihood: Likelihood
    maximum: Maximum
    load_rows: RowLoader  # each group's standardized rows, for the few methods that need them
    errors: str = "observed"  # or "expected", or one of ROBUST

    @property
    def table(self) -> ParameterTable:
        return self.coordinates.table

    @cached_property
    def point(self) -> Array:
        return self.maximum.point + self.maximum.remainder

    @property
    def cells(self) -> int:
        """Roughly how many numbers one evaluation of one problem holds."""
        return 2 * self.point.shape[1] ** 2 + self.likelihood.cells

    @cached_property
    def rows(self) -> Sequence[RowStack]:
        return self.load_rows()

    def take(self, which: Array) -> Solution:
        if len(which) == len(self.point):
            return self
        rows = partial(_some_rows, self, which)
        return replace(self, likelihood=self.likelihood.take(which), maximum=take(self.maximum, which), load_rows=rows)

    @cached_property
    def group_sizes(self) -> Array:
        return np.broadcast_to(self.likelihood.seen[..., 0], (len(self.point), len(self.table.blocks)))

    @cached_property
    def unit_shift(self) -> Array:
        """What standardizing the variables added to the log-likelihood."""
        scales = np.log(self.coordinates.units.scale[:, : len(self.table.observed)])
        return (self.likelihood.seen[..., 1:] * scales).sum(axis=(1, 2))

    @property
    def loglik(self) -> Array:
        return self.maximum.loglik - self.unit_shift

    @cached_property
    def here(self) -> Evaluation:
        return self.likelihood.at(self.maximum.point)

    @property
    def is_robust(self) -> bool:
        return self.errors in ROBUST

    @property
    def is_clustered(self) -> bool:
        return self.errors == "cluster"

    @property
    def kind(self) -> Kind:
        return self.table.kind

    @property
    def row_count(self) -> float:
        """The number of rows in the first problem, summed over groups."""
        return float(self.group_sizes[0].sum())

    def check_predictable(self) -> None:
        if not self.maximum.converged[0]:
            raise FimlError("There are no predictions, because the fit did not converge.")
        if self.has_no_maximum:
            raise FimlError("There are no predictions, because some parameters run off to infinity.")
        if self.freedom.flat.shape[1] > self._ridge_directions.shape[1]:
            raise FimlError("There are no predictions, because the model is not identified.")

    @cached_property
    def normal(self) -> ClosedForms:
        """The implied moments and the patterns, for all that has a meaning only in the normal model."""
        raise FimlError(f"This needs normal means and covariances, and the fit has {self.kind.title}.")

    @cached_property
    def jacobians(self) -> tuple[Array, Array]:
        """The Jacobian of the parameters with respect to the coordinates, and that of the reverse map.

        Both are taken at the first problem's estimates.
        """
        return self.coordinates.jacobians(self.point[:1])

    @cached_property
    def undetermined(self) -> Array:
        """Which free parameters of the first problem the data do not determine, other than by running off."""
        gradients = self.jacobians[0][None]
        return (self.freedom.undetermined(gradients) & ~self.running_off(gradients))[0] & self.maximum.converged[0]

    @property
    def has_ridge(self) -> bool:
        """Whether some problem's likelihood has its highest value at infinity."""
        return any(self.likelihood.ridges)

    @property
    def has_no_maximum(self) -> bool:
        """Whether a parameter that the first problem's table shows changes along a ridge."""
        shown = [not rows[0].hidden for rows in self.table.parameters]
        return self.has_ridge and bool(self.running_off(self.jacobians[0][None])[0, shown].any())

    @cached_property
    def _ridge_directions(self) -> Array:
        """The directions that are level at infinity (batch, count, coordinates). Spare rows are zero."""
        ridges = {problem: ridge.directions for problem, ridge in enumerate(self.likelihood.ridges) if ridge}
        found = np.zeros((len(self.point), max(map(len, ridges.values()), default=0), self.point.shape[1]))
        for problem, directions in ridges.items():
            found[problem, : len(directions)] = directions
        return found

    def running_off(self, gradients: Array) -> Array:
        """Flag the estimands that change along a ridge, from their gradients (batch, estimands, coordinates)."""
        count = self._ridge_directions.shape[1]
        return replace(self.freedom, flat=self.freedom.flat[:, :count]).undetermined(gradients)

    @cached_property
    def improper(self) -> list[str]:
        """What is not admissible about the first problem's estimates."""
        return improper_estimates(self.coordinates, self.point[:1])

    @cached_property
    def constraints(self) -> ModelConstraints:
        return ModelConstraints(self.coordinates)

    @cached_property
    def restrictions(self) -> Restrictions:
        return self.constraints(self.point)

    @cached_property
    def observed_information(self) -> Array:
        return self.restrictions.lagrangian(self.maximum.information, -self.maximum.multipliers)

    @cached_property
    def complete_information(self) -> Array:
        return self.observed_information if self.is_complete else self.here.complete_information()

    @property
    def is_complete(self) -> bool:
        return bool((self.likelihood.seen == self.likelihood.seen_if_complete).all())

    @cached_property
    def freedom(self) -> Freedom:
        return self.freedom_under(self.maximum.active)

    def freedom_under(self, active: Array) -> Freedom:
        def expected(which: Array) -> Array:
            return self.likelihood.take(which).at(self.point[which]).expected_information()

        known = self.maximum.information, self.maximum.normals * active[..., None], expected
        return Freedom.beside(self._ridge_directions, *known) if self.has_ridge else Freedom.of(*known)

    @cached_property
    def freedom_of_equalities(self) -> Freedom:
        equalities = np.broadcast_to(self.constraints.equality, self.maximum.active.shape)
        return self.freedom if (self.maximum.active == equalities).all() else self.freedom_under(equalities)

    @cached_property
    def free_parameters(self) -> Array:
        """The number of parameters that the equalities leave free and the data determine.

        As in lavaan, an inequality takes none away. Nor does a ridge.
        """
        return self.freedom_of_equalities.dimension + self._ridge_directions.any(axis=2).sum(axis=1)

    @cached_property
    def free_directions(self) -> Array:
        """Columns that span the first problem's free parameters, each about one standard error long."""
        freedom = self.freedom_of_equalities
        columns = freedom.inverse_root(np.eye(freedom.scale.shape[1]) * freedom.scale[..., None] ** 2)[0]
        return columns[:, columns.any(axis=0)]

    def inverted(self, information: Array, freedom: Freedom | None = None) -> Array:
        cov = (freedom or self.freedom).invert(information)
        cov[~self.maximum.converged] = np.nan
        return cov

    def _on_the_constraints(self, information: Array) -> Array:
        """Add the constraints' curvature to an information matrix.

        Along their surface, the result is the information of the same model written without constraints.
        """
        return self.restrictions.lagrangian(information, self.maximum.multipliers)

    @cached_property
    def observed_cov(self) -> Array:
        return self.inverted(self._on_the_constraints(self.observed_information))

    @cached_property
    def nearby_cov(self) -> Array:
        """The inverse information that refits start from, made nonsingular in constrained and flat directions."""
        if not self.maximum.normals.shape[1] and not self.freedom.flat.shape[1]:
            return self.observed_cov
        return inverse(self.freedom.restrict(self.maximum.information)) / outer(self.freedom.scale, self.freedom.scale)

    @cached_property
    def complete_cov(self) -> Array:
        information = self._on_the_constraints(self.complete_information)
        return self.inverted(information, self.freedom.given(information))

    @cached_property
    def model_cov(self) -> Array:
        """The inverse of the information that the standard errors start from."""
        if self.errors in ("expected", "satorra_bentler"):
            return self.inverted(self.here.expected_information())
        return self.observed_cov

    @cached_property
    def score_products(self) -> Array:
        return score_products(self.here, self.rows)

    @property
    def effective_parameters(self) -> Array:
        """tr(information^-1 score products), which is the number of parameters when the likelihood is true."""
        return (self.model_cov * self.score_products).sum(axis=(1, 2))

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix behind the standard errors: an inverse information, or a sandwich."""
        return self.model_cov @ self.score_products @ self.model_cov if self.is_robust else self.model_cov


def solution_of(
    coordinates: Coordinates, likelihood: Likelihood, maximum: Maximum, load_rows: RowLoader, errors: str = "observed"
) -> Solution:
    """The version of `Solution` that the model's kind has."""
    return coordinates.table.kind.version_of(Solution)(coordinates, likelihood, maximum, load_rows, errors)


def _some_rows(solution: Solution, which: Array) -> list[RowStack]:
    return [stack.take(which) for stack in solution.rows]
