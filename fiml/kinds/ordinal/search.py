"""The search with ordinal variables: its starts, and full information on ever finer rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.common.words import counted
from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.search import Rough, Search, estimates_of
from fiml.information.solution import Solution, solution_of
from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood
from fiml.kinds.ordinal.likelihood.rule import Rule
from fiml.kinds.ordinal.likelihood.scheme import Schemes
from fiml.kinds.ordinal.start import Cuts, ordinal_start
from fiml.likelihood.interface import Drift, Likelihood
from fiml.likelihood.quasi_newton import approach
from fiml.likelihood.solver import Maximum, maximize
from fiml.model.coordinates import Coordinates
from fiml.numerics import normal
from fiml.numerics.arrays import Array, diagonal, outer, quadratic, raised_eigenvalues, unit_diagonal

DIGITS = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0, 12.0)  # the rules, from the coarsest; the last is only ever a check
ENOUGH_TO_APPROACH = 4.0
INSTANT, QUICK, SLOW = 5e6, 3e7, 1e9  # the work of a Hessian that takes about 0.01, 0.05 and 1.5 s
TOLERANCE = 1e-9  # Newton's last step is taken too, so what is left is far below any rule's error
MOST_SPENT = 4e11  # on one climb
# How far a finer rule may move an estimate, in standard errors, and the log-likelihood.
STILL, STILL_IF_SLOW = (5e-4, 5e-4), (0.01, 0.5)


@dataclass(frozen=True)
class OrdinalSearch(Search):
    @cached_property
    def rows(self) -> Sequence[RowStack]:
        return self.data.rows()

    @cached_property
    def _cuts(self) -> Cuts:
        """The normal quantiles of each item's cumulative shares. A group without the item uses all groups' answers."""
        table, found = self.specification.table, {}
        for name, group in table.categories:
            place = table.position[name]
            stacks = [self.rows[group]] if self.rows[group].present[0, :, place].any() else self.rows
            answers = np.concatenate([stack.values[0, :, place] for stack in stacks]).astype(int)
            weights = np.concatenate([stack.weights[0] * stack.present[0, :, place] for stack in stacks])
            totals = np.bincount(answers, weights, len(table.categories[name, group])) + (len(stacks) > 1)
            found[name, group] = special.ndtri(np.cumsum(totals)[:-1] / totals.sum())
        return found

    def start(self, rough: Rough, jitter: np.random.Generator | None = None) -> Array:
        """Starting values, from the codes' correlations corrected for the attenuation that categorizing causes."""
        table, (means, covs) = self.specification.table, rough
        means, sds, kept = means.copy(), np.sqrt(diagonal(covs)), np.ones(means.shape)
        for (name, group), cuts in self._cuts.items():
            where, variance = (group, table.position[name] - 1), normal.variance_of_count(cuts)
            means[where], sds[where], kept[where] = 0, 1, normal.pdf(cuts).sum() / np.sqrt(variance)
        raised = np.where(np.eye(means.shape[1]), 1, np.clip(unit_diagonal(covs) / outer(kept, kept), -0.95, 0.95))
        correlations = unit_diagonal(raised_eigenvalues(raised, 0.05))
        return ordinal_start(table, means, correlations * outer(sds, sds), self._cuts, jitter)

    def refit(self, likelihood: Likelihood, start: Array, constraints: ModelConstraints, cold: bool = False) -> Maximum:
        return maximize(likelihood, start, constraints, tolerance=TOLERANCE, most_evaluations=100, cold=cold)

    def maximized(
        self, likelihood: Likelihood, coordinates: Coordinates, tolerance: float, most: int, cold: bool, start: Array
    ) -> Solution:
        constraints = ModelConstraints(coordinates)
        maximum = maximize(likelihood, start, constraints, tolerance=tolerance, most_evaluations=most, cold=cold)
        return solution_of(coordinates, likelihood, maximum, self.data.rows, self.errors)


@dataclass(frozen=True)
class FullInformationSearch(OrdinalSearch):
    @cached_property
    def _schemes(self) -> list[Schemes]:
        table = self.specification.table
        return [Schemes(table, group) for group in range(len(table.blocks))]

    def likelihood(self, coordinates: Coordinates) -> OrdinalLikelihood:
        """The likelihood on the coarsest integration rule, built at the origin of the coordinates."""
        inputs = [group.array[0] for group in coordinates.inputs(np.zeros((1, len(coordinates.origin))))]
        return OrdinalLikelihood.of(coordinates, Rule(self._schemes, inputs, DIGITS[0]), self.rows)

    def state_of(self, solution: Solution) -> dict[str, Any]:
        """The rule's digits, and how far the next finer rule would have moved the results."""
        assert isinstance(solution.likelihood, OrdinalLikelihood)
        return {"digits": solution.likelihood.rule.digits, "drift": list(solution.likelihood.drift)}

    def restored(self, origin: Array, state: Mapping[str, Any]) -> tuple[Coordinates, Likelihood]:
        drift = Drift(*np.array(state["drift"], float).tolist())  # null stands for NaN
        problem = self._at(origin).on(min(float(state["digits"]), DIGITS[-1]))
        return problem.coordinates, problem.with_drift(drift)

    def _at(self, theta: Array) -> OrdinalLikelihood:
        return self.likelihood(self.specification.coordinates(theta, self.data.units))

    def climb(self, theta: Array, most_evaluations: int = 250, rough: Rough | None = None) -> Solution:
        """Maximize on finer and finer integration rules, until the estimates settle or the cost is too high.

        Each rule is built at the estimates from the last one. A slow model first gets close on a coarse rule.
        """
        problem, cold, cov = self._at(theta), rough is not None, None
        _refuse_beyond_reach(problem.on(DIGITS[1]))
        if most_evaluations > 1 and problem.on(DIGITS[-2]).work > INSTANT:
            near = self._climbed(problem.on(_finest(problem, QUICK, ENOUGH_TO_APPROACH)), most_evaluations, cold, 0.01)
            if not np.isfinite(near.maximum.loglik[0]):
                return near
            problem, cold, cov = self._at(estimates_of(near)), False, _cov_of_theta(near)
            _refuse_beyond_reach(problem.on(DIGITS[1]))
        level = max(DIGITS.index(_finest(problem, QUICK if most_evaluations > 1 else SLOW, DIGITS[-2])), 1)
        for rounds_left in reversed(range(2 * len(DIGITS))):
            used, finer = problem.on(DIGITS[level]), problem.on(DIGITS[level + 1])
            solution = self._climbed(used, most_evaluations, cold, TOLERANCE if used.work < QUICK else 1e-6, cov)
            if not solution.maximum.converged[0]:
                return solution
            drift = _drift(solution, finer)
            still = np.less(drift, STILL if finer.work < SLOW else STILL_IF_SLOW).all()
            suits = used.suits(solution.point)
            if (still and suits) or (suits and level + 2 == len(DIGITS)) or not finer.is_affordable or not rounds_left:
                break
            problem, cold, cov = self._at(estimates_of(solution)), False, _cov_of_theta(solution)
            level += suits and not still
        return replace(solution, likelihood=used.with_drift(drift))

    def _climbed(
        self, problem: OrdinalLikelihood, most: int, cold: bool, tolerance: float, cov: Array | None = None
    ) -> Solution:
        """Maximize on one rule. Given the parameters' `cov` from the last rule, most steps need only gradients."""
        coordinates, start = problem.coordinates, np.zeros((1, len(problem.coordinates.origin)))
        if cov is not None and problem.work > QUICK and np.isfinite(cov).all():
            inward = coordinates.jacobians(start)[1]
            start = approach(
                problem, start, inward @ cov @ inward.T[None], ModelConstraints(coordinates), tolerance / 10
            ).point
        affordable = int(np.clip(MOST_SPENT / problem.work, 10, 100))
        return self.maximized(problem, coordinates, tolerance, min(most, affordable), cold, start)


def _cov_of_theta(solution: Solution) -> Array:
    return solution.jacobians[0] @ solution.nearby_cov[0] @ solution.jacobians[0].T


def _finest(problem: OrdinalLikelihood, work: float, most: float) -> float:
    """The finest rule's digits that this much work allows."""
    return next((digits for digits in DIGITS[::-1] if digits <= most and problem.on(digits).work < work), DIGITS[0])


def _drift(solution: Solution, finer: OrdinalLikelihood) -> Drift:
    """How far a finer rule would move the estimates, by one Newton step on it, and the log-likelihood."""
    there, cov, of_theta = finer.evaluate(solution.maximum.point), solution.observed_cov[0], solution.jacobians[0]
    pull = there.gradient[0] + solution.maximum.multipliers[0] @ solution.maximum.normals[0]
    moves, se = of_theta @ (cov @ pull - solution.maximum.remainder[0]), np.sqrt(np.abs(quadratic(of_theta, cov)))
    varies = ~solution.freedom.pinned(of_theta[None])[0] & (se > 0)
    rise = float(there.loglik[0] - solution.maximum.loglik[0])
    return Drift(float(np.abs(moves[varies] / se[varies]).max(initial=0)), abs(rise))


def _refuse_beyond_reach(problem: OrdinalLikelihood) -> None:
    if not problem.is_affordable:
        dimensions = max(len(grid.points) for grid, _ in problem.grids())
        cause = "one for each factor, residual covariance or missing predictor that items share"
        if problem.coordinates.table.auxiliary:
            cause += ". Auxiliary variables link all items' residuals; as predictors they would not"
        raise FimlError(
            "Full information is beyond reach for this model: each row needs an integral in "
            f'{counted(dimensions, "dimension")}, {cause}. Use WLSMV, with estimator="wlsmv", or fit a smaller model.'
        )
