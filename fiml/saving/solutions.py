"""A saved fit's estimates, and the solution that is rebuilt at them with no search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.search import Search, estimates_of
from fiml.information.solution import Solution, solution_of
from fiml.likelihood.solver import Maximum, Status
from fiml.likelihood.step import newton_step
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array
from fiml.saving.archive import require, texts

ROUNDING = 1e-10  # relative, in an estimate or a log-likelihood
SAME_HEIGHT = 1e-6  # in log-likelihood


def solution_document(search: Search, solution: Solution) -> dict[str, Any]:
    maximum, texts = solution.maximum, solution.constraints.texts
    return {
        "estimates": dict(zip(solution.table.names, estimates_of(solution).tolist(), strict=True)),
        "objective": objective_of(solution),
        "status": Status(maximum.status[0]).name.lower(),
        "iterations": int(maximum.iterations[0]),
        "binding": [text for text, binds in zip(texts, maximum.active[0], strict=True) if binds],
        "state": search.state_of(solution),
        "solver": np.stack([solution.coordinates.origin, maximum.point[0], maximum.remainder[0]]),
    }


def objective_of(solution: Solution) -> float:
    """What the search maximized: the log-likelihood or, for a fit that has none, its criterion."""
    return float(np.where(np.isnan(solution.loglik), solution.maximum.loglik, solution.loglik)[0])


@dataclass(frozen=True)
class SavedSolution:
    estimates: dict[str, float]
    objective: float
    status: Status
    iterations: int
    binding: list[str]
    state: Mapping[str, Any]
    # The origin of the solver's coordinates, its last point in them, and the short step from there to the estimates.
    solver: Array

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "SavedSolution":
        estimates = {name: float(value) for name, value in document["estimates"].items()}
        solver = np.asarray(document["solver"], float)
        require(solver.shape == (3, len(estimates)), "the solver's record does not match the estimates")
        require(np.isfinite([*solver, list(estimates.values())]).all(), "an estimate is not finite")
        return cls(
            estimates,
            float(document["objective"]),
            Status[document["status"].upper()],
            int(document["iterations"]),
            texts(document["binding"], "the binding constraints"),
            dict(document["state"]),
            solver,
        )

    @np.errstate(all="ignore")
    def rebuilt(self, search: Search) -> Solution | None:
        """The solution, from one evaluation of the likelihood; or None if that is not defined at the estimates.

        The solver's own record gives back every digit. Where it no longer leads to the estimates, as after a release
        that lays out its coordinates differently, the estimates alone are used.
        """
        places = {name: place for place, name in enumerate(self.estimates)}
        order = np.array([places[name] for name in search.specification.table.names], int)
        theta = np.array(list(self.estimates.values()))[order]
        origin, point, remainder = np.ascontiguousarray(self.solver[:, None, order])
        coordinates, likelihood = search.restored(origin[0], self.state)
        if not _leads_to(theta, coordinates, point + remainder):
            (coordinates, likelihood), point, remainder = search.restored(theta, self.state), 0 * point, 0 * remainder
        constraints, here = ModelConstraints(coordinates), likelihood.at(point)
        if not (np.isfinite(here.loglik).all() and np.isfinite(here.information).all()):
            return None
        binding = np.array([[text in self.binding for text in constraints.texts]], bool)
        limits = constraints(point)
        step = newton_step(here.gradient, here.information, limits, binding)
        maximum = Maximum(
            point=point,
            loglik=np.array(here.loglik),
            status=np.array([self.status.value]),
            iterations=np.array([self.iterations]),
            remainder=remainder,
            distance=step.decrement + step.violation,
            information=np.array(step.information),
            normals=limits.gradient,
            multipliers=step.multipliers,
            active=step.active,
        )
        return solution_of(coordinates, likelihood, maximum, search.data.rows, search.errors)

    def agrees_with(self, solution: Solution) -> bool:
        """Whether the solution's log-likelihood is the saved one, to within rounding and the error of any integral."""
        allowed = SAME_HEIGHT + ROUNDING * abs(self.objective) + 4 * solution.likelihood.error
        return abs(objective_of(solution) - self.objective) <= allowed


def _leads_to(theta: Array, coordinates: Coordinates, point: Array) -> bool:
    scale = np.abs(theta) + np.abs(coordinates.transform).sum(axis=1)
    return bool((np.abs(coordinates.theta(point)[0] - theta) <= ROUNDING * scale).all())
