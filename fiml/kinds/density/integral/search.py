"""The search on a likelihood with integrals: get close on the coarsest rules, and then refine them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.search import Rough, Search, estimates_of
from fiml.information.solution import Solution, solution_of
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.likelihood import Group, IntegratedLikelihood
from fiml.kinds.density.integral.refinement import refined
from fiml.kinds.density.integral.running_off import NEAR, has_levelled, judged
from fiml.kinds.density.integral.units import Shape
from fiml.likelihood.interface import Drift
from fiml.likelihood.ridge import Ridge
from fiml.likelihood.solver import Status, maximize
from fiml.model.coordinates import Coordinates
from fiml.model.function_model import ParameterCoordinates
from fiml.numerics.arrays import Array, diagonal, inverse, positive_definite, unit_diagonal

ROUNDS = 3
MOST_TO_APPROACH, MOST_TO_FINISH = 120, 60  # evaluations


@dataclass(frozen=True)
class IntegratedSearch(Search):
    standardizes = False
    random_starts = 3

    @property
    def integrand(self) -> Integrand:
        raise NotImplementedError

    @cached_property
    def rows(self) -> list[RowStack]:
        return self.data.rows()

    @cached_property
    def groups(self) -> list[Group]:
        return [Group.of(self.integrand, rows) for rows in self.rows]

    def likelihood(self, coordinates: Coordinates) -> IntegratedLikelihood:
        return IntegratedLikelihood.of(coordinates, self.integrand, self.groups)

    def laid_out(self, theta: Array, unit: Array) -> Coordinates:
        return ParameterCoordinates(self.specification.table, theta, self.units, unit)

    def climb(self, theta: Array, most_evaluations: int = 250, rough: Rough | None = None) -> Solution:
        """Maximize from `theta`, refining the rules as the search goes on, until the estimates stand still."""
        likelihood, origin = self.likelihood(self.laid_out(theta, np.fmax(np.abs(theta), 1))), np.zeros((1, len(theta)))
        quick = replace(likelihood, integrand=likelihood.integrand.quickly())
        here, point = quick.at(origin), origin
        information = here.information if np.isfinite(here.loglik[0]) else np.full((1, *[len(theta)] * 2), np.nan)
        if most_evaluations > 1 and not here.gradient[0] @ _cov(information) @ here.gradient[0] < NEAR:
            solution = self._maximized(quick, min(most_evaluations, MOST_TO_APPROACH), NEAR / 100)
            if solution.maximum.status[0] in (Status.BAD_START, Status.DIVERGED):
                return replace(solution, likelihood=likelihood)
            theta, point, information = estimates_of(solution), solution.maximum.point, solution.maximum.information
        for round_ in range(ROUNDS):
            # One unit of a coordinate becomes the standard error that a single row, with nothing unknown, would give.
            integrals = (likelihood if round_ else quick).integrals_at(point)
            groups = zip(likelihood.coordinates.inputs(point), integrals, strict=True)
            squares = sum(inputs.jacobian[0] ** 2 @ group.score_squares() for inputs, group in groups)
            of_a_row = np.fmax(squares, np.abs(diagonal(information)[0])) / self.data.sample.n
            stretch = np.where(of_a_row > 1e-30, of_a_row, 1) ** -0.5
            coordinates = self.laid_out(theta, likelihood.coordinates.transform.diagonal() * stretch)
            information = information * np.outer(stretch, stretch)
            likelihood = refined(replace(likelihood, coordinates=coordinates), origin, _cov(information))
            height = likelihood.at(origin).loglik[0]
            solution = self._maximized(likelihood, min(most_evaluations, MOST_TO_FINISH), self.tolerance)
            move, before = solution.point[0], information[0]
            theta, point, information = estimates_of(solution), solution.maximum.point, solution.maximum.information
            levelled = has_levelled(before, solution.maximum, height)
            if levelled or not solution.maximum.converged[0] or move @ information[0] @ move < NEAR:
                break
        return (
            judged(solution, levelled, self._home, self.laid_out, self.may_be_steps)
            if most_evaluations > 1
            else solution
        )

    @property
    def may_be_steps(self) -> list[Array]:
        """Sets of parameters, by their places, that make an outcome's probabilities steeper if they grow together."""
        return []

    def _home(self) -> Array:
        return self.start(self.data.pairwise_moments())

    def collapsing(self, solution: Solution) -> list[str]:
        assert isinstance(solution.likelihood, IntegratedLikelihood)
        return [solution.table.names[place] for place in solution.likelihood.running_off]

    def has_gone_far(self, solution: Solution) -> bool:
        """`climb` lays out new coordinates by itself, unless the maximum lay too far off in the first ones."""
        return bool(solution.maximum.status[0] == Status.DIVERGED)

    def _maximized(self, likelihood: IntegratedLikelihood, most_evaluations: int, tolerance: float) -> Solution:
        coordinates = likelihood.coordinates
        start, constraints = np.zeros((1, len(coordinates.origin))), ModelConstraints(coordinates)
        maximum = maximize(likelihood, start, constraints, tolerance=tolerance, most_evaluations=most_evaluations)
        return solution_of(coordinates, likelihood, maximum, self._rows, self.errors)

    def _rows(self) -> list[RowStack]:
        return self.rows

    def state_of(self, solution: Solution) -> dict[str, Any]:
        likelihood = solution.likelihood
        assert isinstance(likelihood, IntegratedLikelihood)
        ridges = [
            np.vstack([one.home, one.heading, one.axes, one.directions]).tolist() for one in likelihood.ridges if one
        ]
        return ({"ridges": ridges} if ridges else {}) | {
            "parameter_units": solution.coordinates.transform.diagonal().tolist(),
            "rules": [[*shape, level] for shape, level in likelihood.integrand.levels.items()],
            "drift": list(likelihood.drift),
        }

    def restored(self, origin: Array, state: Mapping[str, Any]) -> tuple[Coordinates, IntegratedLikelihood]:
        coordinates = self.laid_out(origin, np.array(state["parameter_units"], float))
        integrand = replace(self.integrand, levels={Shape(*rule[:2]): rule[2] for rule in state["rules"]})
        drift = Drift(*np.array(state["drift"], float).tolist())
        saved = (np.array(rows, float).reshape(-1, len(origin)) for rows in state.get("ridges", ()))
        ridges = [Ridge(rows[2 + len(origin) :], rows[1], rows[0], rows[2 : 2 + len(origin)]) for rows in saved]
        return coordinates, replace(self.likelihood(coordinates), integrand=integrand, drift=drift, ridges=ridges)


@np.errstate(all="ignore")
def _cov(information: Array) -> Array:
    """The inverse of a single information matrix (1, size, size), or NaN if it is not positive definite."""
    regular = np.isfinite(information).all() and positive_definite(unit_diagonal(information), 1e-12)[0]
    return inverse(information)[0] if regular else np.full(information.shape[1:], np.nan)
