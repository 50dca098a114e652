"""The search for the maximum: one good start, and others if it ends badly or the model's form invites local maxima."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fiml.common.errors import FimlError
from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.unit_variables import UnitVariables, stacked_rows
from fiml.information.solution import Solution, solution_of
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.solver import Maximum, Status, maximize
from fiml.model.coordinates import Coordinates, Units
from fiml.model.kind import Feature
from fiml.model.local_maxima import invites_local_maxima
from fiml.model.specification import Specification
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array

Rough = tuple[Array, Array]

TOLERANCE_PER_ROW = 1e-15  # so that the last step is about 3e-8 standard deviations
FEW_ROWS = 60
TOLERANCE_WITH_FEW_ROWS = 1e-19  # their information changes fastest, and their wide intervals magnify its error
AGREEING_STARTS, MOST_STARTS = 8, 30  # where the form invites local maxima: until so many agree, or else up to so many
SAME_HEIGHT = 1e-3  # in log-likelihood
LARGE = 1_000_000  # cells in one evaluation, past which a restart takes seconds


@dataclass(frozen=True)
class Found:
    solution: Solution
    collapsing: list[str] = field(default_factory=list)  # variables along which the likelihood is unbounded
    higher: float = 0.0  # how far a search that did not converge rose above this one
    rivals: int = 0  # how many lesser maxima other starts reached


@dataclass(frozen=True)
class Search:
    specification: Specification
    data: UnitVariables
    errors: str = "observed"
    standardizes: ClassVar[bool] = True  # whether the likelihood takes centred and scaled variables
    random_starts: ClassVar[int] = 8  # that are tried if the first start ends badly

    def likelihood(self, coordinates: Coordinates) -> Likelihood:
        """Build the likelihood in these coordinates. This is the one method that every kind of model must implement."""
        raise NotImplementedError

    def start(self, rough: Rough, jitter: np.random.Generator | None = None) -> Array:
        return self.specification.start(*rough, jitter)

    @property
    def units(self) -> Units:
        return self.data.units

    @property
    def tolerance(self) -> float:
        return TOLERANCE_PER_ROW * n if (n := self.data.sample.n) >= FEW_ROWS else TOLERANCE_WITH_FEW_ROWS

    def climb(self, theta: Array, most_evaluations: int = 250, rough: Rough | None = None) -> Solution:
        """Maximize the likelihood from the parameters `theta`.

        If `theta` is only a guess, `rough` holds the means and covariances that it was guessed from.
        """
        coordinates = self.specification.coordinates(theta, self.units)
        likelihood, constraints = self.likelihood(coordinates), ModelConstraints(coordinates)
        start, cold = self.head_start(coordinates, likelihood, rough)
        maximum = maximize(
            likelihood, start, constraints, tolerance=self.tolerance, most_evaluations=most_evaluations, cold=cold
        )
        return solution_of(coordinates, likelihood, maximum, self.data.rows, self.errors)

    def head_start(self, coordinates: Coordinates, likelihood: Likelihood, rough: Rough | None) -> tuple[Array, bool]:
        """The point from which to climb, and whether it is still far from the maximum."""
        return np.zeros((1, len(coordinates.origin))), rough is not None

    def state_of(self, solution: Solution) -> dict[str, Any]:
        """What the search chose on its way to a solution, such as an integration rule, as values that JSON can hold."""
        return {}

    def restored(self, origin: Array, state: Mapping[str, Any]) -> tuple[Coordinates, Likelihood]:
        """The coordinates and the likelihood of a saved solution, from its coordinates' origin and its `state_of`."""
        coordinates = self.specification.coordinates(origin, self.units)
        return coordinates, self.likelihood(coordinates)

    def cheaper(self, first: Solution, rough: Rough) -> "Search | None":
        """A search on simpler data whose maxima lie near this one's, if there is such a one and it is needed."""
        return None

    def has_gone_far(self, solution: Solution) -> bool:
        """Whether to climb again in new coordinates, since they suit only the point where they were laid out."""
        return bool(np.abs(solution.point).max(initial=0) > 20) or self.specification.function is not None

    @property
    def explores(self) -> bool:
        """Whether the model's form invites local maxima, so that many starts are tried even if the first ends well."""
        return invites_local_maxima(self.specification.table) and not self.specification.table.surplus

    def could_start(self, solution: Solution) -> bool:
        return bool(solution.maximum.status[0] != Status.BAD_START)

    def collapsing(self, solution: Solution) -> list[str]:
        """The variables along which the likelihood grows without limit, if that is why the search failed."""
        return []

    def on_each(self, first: Solution, each: Sequence[UnitVariables]) -> Likelihood:
        """The likelihood of `first` for a batch of data sets that have the same rows, such as imputations."""
        return first.likelihood.on_rows(stacked_rows(each))

    def refit(self, likelihood: Likelihood, start: Array, constraints: ModelConstraints, cold: bool = False) -> Maximum:
        """Maximize a batch of likelihoods, such as `on_each` returns."""
        return maximize(likelihood, start, constraints, cold=cold)

    def _attempt(self, rough: Rough, jitter: np.random.Generator | None = None) -> Solution:
        solution = self.climb(self.start(rough, jitter), rough=None if jitter else rough)
        if self.has_gone_far(solution) and np.isfinite(solution.maximum.loglik[0]):
            again = self.climb(estimates_of(solution), 250 if self.specification.function else 30)
            if again.maximum.converged[0] or not solution.maximum.converged[0]:
                return again if np.isfinite(again.maximum.loglik[0]) else solution
        return solution

    def _further_attempts(self, count: int) -> Iterator[Solution]:
        rough, jitter = self.data.em_moments(), np.random.default_rng(0)
        yield self.climb(self.start(rough))
        for _ in range(count):
            yield self._attempt(rough, jitter)

    def _explored(self, first: Solution) -> list[Solution]:
        """The solutions reached from many seeded random starts, tried first on simpler data if there are any."""
        rough, jitter, found = self.data.em_moments(), np.random.default_rng(1), list[Solution]()
        cheaper = self.cheaper(first, rough)
        for _ in range(2 if first.cells > LARGE and not cheaper else MOST_STARTS):
            found.append((cheaper or self)._attempt(rough, jitter))
            maxima = _distinct_maxima(found if cheaper else [first, *found])
            if len(maxima) == 1 and sum(tried.maximum.converged[0] for tried in found) >= AGREEING_STARTS:
                break
        return [self.climb(estimates_of(near)) for near in maxima[:3]] if cheaper else found

    def run(self) -> Found:
        first = self._attempt(self.data.pairwise_moments())
        explores = self.explores
        if _is_sound(first) and not explores:
            return Found(self._oriented(first))
        if first.table.surplus and self.could_start(first):  # no other start can make it identified
            return Found(self._oriented(first))
        attempts, collapsing = [first], self.collapsing(first)
        count = 1 if first.cells > LARGE or collapsing else self.random_starts
        for attempt in () if _is_sound(first) else self._further_attempts(count):
            attempts.append(attempt)
            if len(attempts) > self.random_starts // 2 and any(tried.maximum.converged[0] for tried in attempts):
                break
        if explores and not collapsing and any(map(self.could_start, attempts)):
            attempts += self._explored(first)
        if not any(map(self.could_start, attempts)):
            if Feature.MOMENTS not in first.kind.offers:
                raise FimlError(
                    "The model cannot be started: its log-likelihood is not finite. Try other values in start."
                )
            raise FimlError(
                "The model cannot be started: its implied covariance matrix is not positive definite, or a "
                "constraint is not defined. Check fixed values (a variance of 0, say, as auto= may leave) and starts."
            )
        height = np.array([np.nan_to_num(tried.maximum.loglik[0], nan=-np.inf) for tried in attempts])
        converged = np.array([tried.maximum.converged[0] for tried in attempts])
        if not converged.any():
            return Found(first if collapsing else attempts[int(height.argmax())], collapsing)
        tie = 1e-7 + 4 * max(tried.likelihood.error for tried in attempts)
        best = int(np.argmax(converged & (height > height[converged].max() - tie)))
        # With constraints, a search that stops short of them may stand higher for that reason alone.
        higher = 0.0 if first.constraints.texts else float(height.max() - height[best] - tie)
        return Found(self._oriented(attempts[best]), collapsing, higher, len(_distinct_maxima(attempts)) - 1)

    def _oriented(self, solution: Solution) -> Solution:
        """Where a factor's sign is arbitrary, make its first loading positive."""
        if not solution.table.latent:
            return solution
        theta = estimates_of(solution)
        flipped = _with_positive_first_loadings(solution.table, theta)
        if (flipped == theta).all():
            return solution
        mirror = self.climb(flipped, most_evaluations=10)
        same = mirror.maximum.converged[0] and mirror.maximum.loglik[0] > solution.maximum.loglik[0] - 1e-7
        return mirror if same else solution


def estimates_of(solution: Solution) -> Array:
    return solution.coordinates.theta(solution.point)[0]


def _distinct_maxima(attempts: list[Solution]) -> list[Solution]:
    """One attempt for each height at which some converged, from the highest down."""
    found: list[Solution] = []
    for tried in sorted((one for one in attempts if one.maximum.converged[0]), key=lambda one: -one.maximum.loglik[0]):
        if (
            not found
            or found[-1].maximum.loglik[0] - tried.maximum.loglik[0] > SAME_HEIGHT + 4 * tried.likelihood.error
        ):
            found.append(tried)
    return found


def _is_sound(solution: Solution) -> bool:
    return bool(solution.maximum.converged[0]) and not solution.improper


def _with_positive_first_loadings(table: ParameterTable, theta: Array) -> Array:
    cells, values = table.cells, table.values(theta)
    first = {(row.lhs, row.group): place for place, row in reversed(list(enumerate(table.rows))) if row.op == "=~"}
    anchored = {(row.lhs, row.group) for row in table.rows if row.op == "=~" and (row.fixed or row.start)}
    first = {key: place for key, place in first.items() if key not in anchored}
    # Turning a factor also turns its loading on a higher one, so several rounds may be needed.
    for _ in range(len(table.latent)):
        sign = np.ones((len(table.blocks), len(table.position)))
        for (factor, group), place in first.items():
            sign[group, table.position[factor]] = -1 if values[place] < 0 else 1
        if (sign > 0).all():
            break
        values = values * sign[cells.group, cells.target] * sign[cells.group, cells.source]
    flipped = theta.copy()
    flipped[cells.free[cells.free >= 0]] = values[cells.free >= 0]
    return flipped
