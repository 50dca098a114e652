"""The likelihood root r and its modification r*, at the maximum with an estimand held at a value.

r* = r + log(q / r) / r is Barndorff-Nielsen's modified root, with Skovgaard's (1996) approximation to q.
Both are signed here so that they rise with the value, which is the opposite of the usual convention.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import model_at
from fiml.information.score_covariances import ScoreCovariances
from fiml.information.solution import Solution
from fiml.likelihood.quasi_newton import approach
from fiml.likelihood.solver import Maximum, maximize
from fiml.likelihood.step import Restrictions
from fiml.numerics.arrays import Array, diagonal, dot, orthonormal_rows, times, transpose
from fiml.numerics.batches import batch_size_for
from fiml.numerics.records import concatenated, put, take

NEAR_ZERO = 0.05  # within this of r = 0 the formula is 0/0, and is interpolated
TOLERANCE = 1e-10
NO_CURVATURE = 1e-4
MOST_EVALUATIONS = 50
FAR_OUT = 8  # a coordinate this many standard deviations from the estimates is running off
LEVEL = 0.03  # a ridge with less than this left to gain has reached its height
USUAL_ADJUSTMENT = 1.5  # what r* may add to r in any sample; a small one is allowed more


@dataclass(frozen=True)
class Roots:
    """The likelihood roots at constrained maxima, one for each task. `root` is NaN where no maximum was found."""

    value: Array
    point: Array
    root: Array
    slope: Array  # the derivative of the root with respect to the value
    adjustment: Array  # r* - r, or 0 for the plain profile
    gain: Array  # how far the constrained maximum lies above the fit's, which it should not
    bounded: Array  # whether the inequalities that bind differ from the fit's
    on_ridge: Array  # whether the likelihood only nears its highest value, as other parameters run off
    singular: Array  # whether the adjustment was out of all proportion to r, and so is given as 0


@dataclass(frozen=True)
class Profiles:
    """Tasks, each of which follows one estimand in one problem of a solution."""

    solution: Solution
    estimands: Sequence[Estimand]
    problem: Array  # (tasks,)
    estimand: Array  # (tasks,)
    estimate: Array  # (tasks,)
    gradient: Array  # (tasks, coordinates) at the estimate
    modified: bool

    @cached_property
    def _moves(self) -> Array:
        """The covariance of the coordinates with the estimand. Inequalities are let go: a profile may leave them."""
        solution, cov = self.solution, self.solution.observed_cov
        if (solution.maximum.active & ~solution.constraints.equality).any():
            freedom = solution.freedom_under(
                np.broadcast_to(solution.constraints.equality, solution.maximum.active.shape)
            )
            loose = freedom.invert(solution.maximum.information)
            cov = np.where(np.isnan(loose), freedom.invert(solution.here.expected_information()), loose)
        return times(cov[self.problem], self.gradient)

    @cached_property
    def se(self) -> Array:
        return np.sqrt(dot(self._moves, self.gradient))

    @property
    def first_direction(self) -> Array:
        """How the constrained maximum moves with the value, at the estimate."""
        return self._moves / self.se[:, None] ** 2

    def at(
        self, tasks: Array, values: Array, start: Array, passing: Array | bool = False, interpolate: bool = True
    ) -> Roots:
        """The roots with each task's estimand held at its value.

        Where a task is only `passing` that value on its way to another, r* may be left unadjusted.
        """
        size, adjusted = refits_at_once(self.solution), ~np.broadcast_to(passing, len(tasks)) & self.modified
        parts = (slice(first, first + size) for first in range(0, len(tasks), size))
        return concatenated(
            [self._at(tasks[part], values[part], start[part], adjusted[part], interpolate) for part in parts]
        )

    @np.errstate(all="ignore")
    def _at(self, tasks: Array, values: Array, start: Array, adjusted: Array, interpolate: bool) -> Roots:
        """The roots for one batch of tasks.

        BFGS is tried first, since r needs no Hessian; Newton's method follows where BFGS fails or r* is wanted.
        """
        solution, problems = self.solution, self.problem[tasks]
        held = partial(self._restrictions, tasks, values, order=1)
        near = approach(solution.likelihood.take(problems), start, solution.nearby_cov[problems], held, TOLERANCE / 10)
        rest = np.flatnonzero(adjusted | ~near.converged)
        if len(rest) == len(tasks):
            return self._by_newton(tasks, values, near.point, interpolate)
        root, slope, gain = self._root(tasks, values, near.loglik, near.last_multiplier)
        released = (solution.maximum.active[problems] & ~solution.constraints.equality).any(axis=1)
        roots = Roots(
            values.copy(),
            near.point,
            root,
            slope,
            np.zeros(len(tasks)),
            gain,
            released,
            *np.zeros((2, len(tasks)), bool),
        )
        if len(rest):
            put(roots, rest, self._by_newton(tasks[rest], values[rest], near.point[rest], interpolate))
        return roots

    def _root(self, tasks: Array, values: Array, height: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """The signed likelihood root, its derivative with respect to the value, and the gain.

        The gain is how far the constrained log-likelihood, `height`, lies above the fit's.
        """
        drop = self.solution.maximum.loglik[self.problem[tasks]] - height
        root = np.sign(values - self.estimate[tasks]) * np.sqrt(2 * np.maximum(drop, 0))
        return root, np.where(np.abs(root) > 1e-4, multiplier / root, 1 / self.se[tasks]), np.nan_to_num(-drop)

    def _by_newton(self, tasks: Array, values: Array, start: Array, interpolate: bool) -> Roots:
        solution, problems = self.solution, self.problem[tasks]
        held, likelihood = partial(self._restrictions, tasks, values), solution.likelihood.take(problems)
        found = maximize(likelihood, start, held, tolerance=TOLERANCE, most_evaluations=MOST_EVALUATIONS)
        on_ridge = ~found.converged & (found.distance < LEVEL) & self.far_out(tasks, found.point)
        # The solver stops just short of the constraint; the multiplier gives the rest to first order.
        gap = dot(found.multipliers * found.active, held(found.point, np.arange(len(tasks)), order=1).value)
        height = np.where(found.converged | on_ridge, found.loglik + gap + on_ridge * found.distance, np.nan)
        root, slope, gain = self._root(tasks, values, height, found.multipliers[:, -1])
        adjustment = np.zeros(len(tasks))
        if self.modified:
            near = (np.abs(root) < NEAR_ZERO) & (np.abs(values - self.estimate[tasks]) < self.se[tasks]) & interpolate
            if len(far := np.flatnonzero(found.converged & ~near)):
                log_q = self._log_q(tasks[far], take(found, far))
                adjustment[far] = (log_q - np.log(np.abs(root[far]))) / root[far]
            if near.any():
                adjustment[near] = self._interpolated(tasks[near], root[near])
        singular = np.isfinite(root) & ~on_ridge & self._out_of_proportion(tasks, root, adjustment)
        adjustment[singular] = 0
        binding = solution.maximum.active[problems]
        bounded = (found.active[:, : binding.shape[1]] != binding).any(axis=1)
        return Roots(values, found.point, root, slope, adjustment, gain, bounded, on_ridge, singular)

    def _out_of_proportion(self, tasks: Array, root: Array, adjustment: Array) -> Array:
        """Flag the r* adjustments that are too large to trust.

        The factor q is a ratio of determinants, which vanish where the moments' derivative in some parameter is 0.

        That is so at 0 for a path whose negative fits as well. A sound adjustment is of order sqrt(parameters / n).
        """
        allowed = np.maximum(self._largest_adjustment[self.problem[tasks]], np.abs(root) / 3)
        # Towards an R-squared of 0, r* rightly turns back without limit: many slopes share the blame.
        turning_back = (self._towards_no_slopes[tasks] * root > 0) & (adjustment * root < 0)
        return ~(np.abs(adjustment) <= allowed) & ~(turning_back & np.isfinite(adjustment))

    @cached_property
    def _largest_adjustment(self) -> Array:
        seen = self.solution.likelihood.seen
        fewest = np.where(seen > 0.5, seen, np.inf).min(axis=(1, 2))
        return USUAL_ADJUSTMENT + 2 * np.sqrt(self.solution.point.shape[1] / fewest)

    @cached_property
    def _towards_no_slopes(self) -> Array:
        sides = [0 if estimand.parts is None else -1 if estimand.scale == "share" else 1 for estimand in self.estimands]
        return np.array(sides)[self.estimand]

    def far_out(self, tasks: Array, points: Array) -> Array:
        return np.abs(points - self.solution.point[self.problem[tasks]]).max(axis=1) > FAR_OUT

    def defined_at(self, tasks: Array, points: Array) -> Array:
        return self.solution.likelihood.defined_at(self.problem[tasks], points)

    def _interpolated(self, tasks: Array, root: Array) -> Array:
        both = np.tile(tasks, 2)
        steps = np.repeat([-NEAR_ZERO, NEAR_ZERO], len(tasks)) * self.se[both]
        start = self.solution.point[self.problem[both]] + steps[:, None] * self.first_direction[both]
        sides = self.at(both, self.estimate[both] + steps, start, interpolate=False)
        below, above = np.where(sides.singular, np.nan, sides.adjustment).reshape(2, -1)
        left, right = sides.root.reshape(2, -1)
        return below + (above - below) * (root - left) / (right - left)

    def _restrictions(self, tasks: Array, values: Array, points: Array, which: Array, order: int = 2) -> Restrictions:
        """The constraints of a profile's refit.

        The model's own come first, then one for each unidentified direction, and last the one that holds the estimand
        at its value.
        """
        solution, tasks = self.solution, tasks[which]
        restrictions = solution.constraints(points)
        if solution.freedom.flat.shape[1]:
            problems = self.problem[tasks]
            flat = solution.freedom.flat[problems] * solution.freedom.scale[problems, None, :]
            moved = times(flat, points - solution.point[problems])
            restrictions = restrictions.joined(Restrictions(moved, flat, np.empty(0), np.ones(flat.shape[1], bool)))
        value, gradient, hessian = self.estimands_at(tasks, points, order)
        last = Restrictions((value - values[which])[:, None], gradient[:, None], hessian, np.ones(1, bool))
        return restrictions.joined(last) if len(restrictions.equality) else last

    @cached_property
    def linear(self) -> Array:
        """Which tasks follow a plain parameter."""
        bent = self.solution.coordinates.centring.followers
        return np.array([estimand.row is not None and estimand.row.free not in bent for estimand in self.estimands])[
            self.estimand
        ]

    def estimands_at(self, tasks: Array, points: Array, order: int) -> tuple[Array, Array, Array]:
        gradient = self.gradient[tasks]
        value = self.estimate[tasks] + dot(gradient, points - self.solution.point[self.problem[tasks]])
        curved = np.unique(self.estimand[tasks[~self.linear[tasks]]])
        hessian = np.zeros((len(tasks), 1, *[points.shape[1]] * 2)) if len(curved) and order > 1 else np.empty(0)
        for place in curved:
            following = self.estimand[tasks] == place
            jet = self.estimands[place].function(model_at(self.solution.coordinates, points[following], order))
            value[following], gradient[following] = jet.value, jet.gradient
            if order > 1:
                hessian[following, 0] = jet.hessian
        return value, gradient, hessian

    def _borders(self, problems: Array, normals: Array) -> Array:
        """Orthonormal rows that span these normals, leaving out the model's constraints that do not bind at the fit."""
        active = self.solution.maximum.active[problems]
        normals = normals.copy()
        normals[:, : active.shape[1]] *= active[..., None]
        return orthonormal_rows(normals)[0] if normals.shape[1] else normals

    @cached_property
    def _covariances(self) -> ScoreCovariances:
        return ScoreCovariances(self.solution)

    @cached_property
    def _at_estimate(self) -> tuple[Array, Array, Array]:
        """For each task: phi, the borders, and log(sqrt(det j) / det P)."""
        solution, (problems, of_task) = self.solution, np.unique(self.problem, return_inverse=True)
        flat, information = solution.freedom.flat * solution.freedom.scale[:, None, :], solution.maximum.information
        borders = self._borders(problems, np.concatenate([solution.maximum.normals, flat], axis=1)[problems])
        phi, expected = self._covariances.at_estimates(problems)
        log_j, log_p = (_log_det(matrix, borders, borders) for matrix in (information[problems], expected))
        # With no curvature at the maximum, j and P are both 0 but for where the solver happened to stop.
        level = (diagonal(information) < NO_CURVATURE) & (diagonal(solution.observed_cov) > 1 / NO_CURVATURE)
        constant = np.where(level[problems].any(axis=1), np.nan, log_j / 2 - log_p)
        return phi[of_task], borders[of_task], constant[of_task]

    def _log_q(self, tasks: Array, found: Maximum) -> Array:
        """log |q|, where q = a' P~^-1 (phi^ - phi~) det P~ / det P^ * sqrt(det j^ / (det j~ a' j~^-1 a)).

        Each product of a determinant and a form in an inverse is one bordered determinant.
        """
        problems = self.problem[tasks]
        phi, first_borders, constant = (part[tasks] for part in self._at_estimate)
        phi_there, expected = self._covariances.at(problems, found.point)
        borders = np.concatenate([self._borders(problems, found.normals[:, :-1]), found.normals[:, -1:]], axis=1)
        departure = np.concatenate([first_borders, (phi - phi_there)[:, None]], axis=1)
        numerator = _log_det(expected, departure, borders)
        return constant + numerator - _log_det(found.information, borders, borders) / 2


def refits_at_once(solution: Solution) -> int:
    return batch_size_for(solution.cells // 2, most=4096)


def _log_det(matrix: Array, right: Array, below: Array) -> Array:
    """log |det [[matrix, right'], [below, 0]]|, in which spare borders, being zero, take no part."""
    spare = dot(below, below) == 0
    corner = spare[..., None] * np.eye(spare.shape[1])
    return np.linalg.slogdet(np.block([[matrix, transpose(right)], [below, corner]]))[1]
