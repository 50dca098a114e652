"""What becomes of each estimand where the likelihood has its highest value at infinity.

A linear function of the parameters that changes along the ridge is either infinite, or can take any value at no cost
while others run off. One refit, with the function held at a moderate value, tells the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fiml.estimands.estimand import Estimand, evaluate
from fiml.information.solution import Solution
from fiml.likelihood.framed import maximize_along
from fiml.likelihood.ridge import Ridge
from fiml.likelihood.step import Restrictions
from fiml.numerics.arrays import Array, dot

INFINITE = "the likelihood rises as it runs off"
ANY_VALUE = "not determined: any value fits as well, as others run off"
DEPENDS = "no estimate: it depends on parameters that run off"
RUNNING_OFF = (INFINITE, ANY_VALUE, DEPENDS)
TOLERANCE = 1e-9
NO_COST = 1e-5  # in log-likelihood
MOST_EVALUATIONS = 80


class Held(NamedTuple):
    """The highest likelihood with a function held at a value. Arrays lead with the tasks."""

    drop: Array  # below the fit's log-likelihood; NaN where the refit failed
    slope: Array  # the derivative of the drop with respect to the value
    point: Array

    @property
    def root(self) -> Array:
        return np.sqrt(2 * np.maximum(self.drop, 0))


@dataclass(frozen=True)
class LinearFunctions:
    """Tasks, each of which is a linear function of the coordinates in one problem that has a ridge."""

    solution: Solution
    problem: Array  # (tasks,)
    gradient: Array  # (tasks, coordinates)
    constant: Array  # (tasks,)

    @property
    def ridges(self) -> list[Ridge]:
        return [ridge for problem in self.problem.tolist() if (ridge := self.solution.likelihood.ridges[problem])]

    @property
    def homes(self) -> Array:
        return np.array([ridge.home for ridge in self.ridges])

    def values_at(self, points: Array) -> Array:
        return self.constant + dot(self.gradient, points)

    def take(self, which: Array) -> "LinearFunctions":
        return LinearFunctions(self.solution, self.problem[which], self.gradient[which], self.constant[which])

    def held_at(self, values: Array, start: Array) -> Held:
        solution, held = self.solution, partial(self._restrictions, values)
        likelihood = solution.likelihood.take(self.problem)
        axes, options = np.array([ridge.axes for ridge in self.ridges]), {"most_evaluations": MOST_EVALUATIONS}
        found = maximize_along(axes, likelihood, self.homes, start, held, tolerance=TOLERANCE, **options)
        # A refit may have a ridge of its own, on which it gains no more and yet does not stop.
        reached = found.converged | (found.distance < max(NO_COST / 10, likelihood.roughness))
        gap = dot(found.multipliers * found.active, held(found.point, np.arange(len(start))).value)
        drop = solution.maximum.loglik[self.problem] - found.loglik - gap
        return Held(np.where(reached, drop, np.nan), found.multipliers[:, -1], found.point)

    def highest_at(self, values: Array, start: Array) -> Held:
        """The better of the refits from `start` and from the moderate point. Missing values can make them differ."""
        found = self.held_at(values, start)
        if self.solution.is_complete and not np.isnan(found.drop).any():
            return found
        other = found if np.array_equal(start, self.homes) else self.held_at(values, self.homes)
        better = np.flatnonzero((other.drop < found.drop) | np.isnan(found.drop))
        for ours, theirs in zip(found, other, strict=True):
            ours[better] = theirs[better]
        return found

    def _restrictions(self, values: Array, points: Array, which: Array) -> Restrictions:
        gaps = self.take(which).values_at(points) - values[which]
        last = Restrictions(gaps[:, None], self.gradient[which, None], np.empty(0), np.ones(1, bool))
        return self.solution.constraints(points).joined(last)


def mark_running_off(
    solution: Solution, estimands: Sequence[Estimand], values: Array, gradients: Array, note: Array
) -> Array:
    """Flag the estimands that change along a ridge. In place, each gets a note, and its limit or NaN as its value."""
    # Far out, a function such as a probability is level too, and yet it is no better known than its parameters.
    moving = solution.running_off(gradients) | solution.running_off(_gradients_at_home(solution, estimands))
    values[moving], note[moving] = np.nan, DEPENDS
    problem, place = np.nonzero(moving & are_linear(solution, estimands, gradients))
    ends = ends_of(LinearFunctions(solution, problem, gradients[problem, place], np.zeros(len(place))))
    for cell, end in zip(zip(problem, place, strict=True), ends, strict=True):
        if end is not None:
            values[cell], note[cell] = end, ANY_VALUE if np.isnan(end) else INFINITE
    return moving


def are_linear(solution: Solution, estimands: Sequence[Estimand], gradients: Array) -> Array:
    """Flag the estimands whose gradients at the estimates are those at the moderate point too."""
    changes = np.abs(_gradients_at_home(solution, estimands) - gradients)
    return changes.max(axis=2) <= 1e-12 * np.abs(gradients).max(axis=2)


def _gradients_at_home(solution: Solution, estimands: Sequence[Estimand]) -> Array:
    pairs = zip(solution.likelihood.ridges, solution.point, strict=True)
    homes = np.array([ridge.home if ridge else point for ridge, point in pairs])
    return evaluate(estimands, solution.coordinates, homes, order=1)[1]


def ends_of(functions: LinearFunctions) -> list[float | None]:
    """Where each function runs to: plus or minus infinity, NaN if it can take any value, or None if that is unknown."""
    pairs, solution = list(zip(functions.ridges, functions.gradient, strict=True)), functions.solution
    for ridge, gradient in pairs:
        if len(ridge.directions) == 1:
            ridge.ends[gradient.tobytes()] = float(np.copysign(np.inf, gradient @ ridge.heading))
    if len(new := np.flatnonzero([gradient.tobytes() not in ridge.ends for ridge, gradient in pairs])):
        tasks = functions.take(new)
        moderate = tasks.values_at(tasks.homes)
        drops, far = tasks.held_at(moderate, tasks.homes).drop, tasks.values_at(solution.point[tasks.problem])
        ends = np.where(drops > NO_COST + 4 * solution.likelihood.error, np.copysign(np.inf, far - moderate), np.nan)
        for ridge, gradient, drop, end in zip(tasks.ridges, tasks.gradient, drops, ends.tolist(), strict=True):
            ridge.ends[gradient.tobytes()] = None if np.isnan(drop) else end
    return [ridge.ends[gradient.tobytes()] for ridge, gradient in pairs]


def parameter_ends(solution: Solution) -> dict[int, float]:
    """The first problem's parameters that change along its ridge, by their places: each is infinite, or NaN."""
    gradients = solution.jacobians[0]
    places = np.flatnonzero(solution.running_off(gradients[None])[0])
    ends = ends_of(LinearFunctions(solution, 0 * places, gradients[places], np.zeros(len(places))))
    return {place: np.nan if end is None else end for place, end in zip(places.tolist(), ends, strict=True)}
