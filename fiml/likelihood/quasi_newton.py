"""BFGS for refits that start near their maximum, with a nearby fit's information as the first curvature estimate.

It takes gradients alone, and gives up at the first difficulty. Newton's method, in `solver`, has the rest.
"""

from dataclasses import dataclass

import numpy as np

from fiml.likelihood.interface import Likelihood
from fiml.likelihood.solver import Constraints, maximize
from fiml.numerics.arrays import Array, dot, inverse, times, transpose
from fiml.numerics.records import put, take

FEWEST_COORDINATES = 20  # with fewer, a Hessian costs little more than a gradient
MOST_EVALUATIONS = 30
FINISHING_STEPS = 6
TRUSTED_REACH = 0.5  # in standard deviations; a refit that goes further may have several maxima to choose from
NEAR = 1.0  # the next step's squared length, in standard errors
SHORTEST_STEP = 0.05


@dataclass(frozen=True)
class Refitted:
    point: Array  # (batch, coordinates)
    loglik: Array  # NaN where no maximum was reached
    last_multiplier: Array  # of the last equality, which in a profile holds the estimand

    @property
    def converged(self) -> Array:
        return ~np.isnan(self.loglik)


@dataclass(frozen=True)
class _Iterate:
    point: Array
    loglik: Array
    gradient: Array
    gaps: Array  # (batch, equalities)
    normals: Array  # (batch, equalities, coordinates)

    def slope(self, multipliers: Array) -> Array:
        """The Lagrangian's gradient."""
        return self.gradient + times(transpose(self.normals), multipliers)

    def merit(self, multipliers: Array, penalty: Array) -> Array:
        return self.loglik + dot(multipliers - times(penalty, self.gaps), self.gaps)


def refit(
    likelihood: Likelihood,
    start: Array,
    cov: Array,
    constraints: Constraints,
    tolerance: float,
    most_evaluations: int,
    cold: bool = False,
) -> Refitted:
    """Find each problem's maximum, without its information matrix; a failure gives NaN.

    BFGS is tried first, and Newton's method takes over where it stops short.
    """
    found = approach(likelihood, start, cov, constraints, tolerance / 10, reach=TRUSTED_REACH)
    nearer = found.point.copy()
    attempts = [((nearer != start).any(axis=1), nearer, FINISHING_STEPS, False), (True, start, most_evaluations, cold)]
    for chosen, points, most, from_cold in attempts:
        if len(rest := np.flatnonzero(chosen & ~found.converged)):
            newton = maximize(
                likelihood.take(rest),
                points[rest],
                constraints,
                tolerance=tolerance,
                most_evaluations=most,
                cold=from_cold,
            )
            found.point[rest] = np.where(newton.converged[:, None], newton.point + newton.remainder, np.nan)
            found.loglik[rest] = np.where(newton.converged, newton.loglik, np.nan)
    return found


@np.errstate(all="ignore")
def approach(
    likelihood: Likelihood, start: Array, cov: Array, constraints: Constraints, tolerance: float, reach: float = np.inf
) -> Refitted:
    """Run BFGS from `start`. A problem that does not converge gets a point near its maximum, or else its start.

    `cov` is the nearby fit's inverse information (batch, coordinates, coordinates), with no constraint applied.
    """
    found = Refitted(start.copy(), *np.full((2, len(start)), np.nan))
    if start.shape[1] < FEWEST_COORDINATES:
        return found
    running, length = np.arange(len(start)), np.ones(len(start))
    here, cov = (
        _evaluated(likelihood, start.copy(), constraints, running),
        np.broadcast_to(cov, (len(start), *cov.shape[1:])).copy(),
    )
    for _ in range(MOST_EVALUATIONS):
        direction, multipliers, penalty = _step(here, cov)
        distance = dot(direction, here.slope(multipliers))
        strayed = np.abs(here.point - start[running]).max(axis=1) > reach
        found.point[running[strayed]], distance[strayed] = start[running[strayed]], np.nan
        near = (distance >= 0) & (distance < NEAR) & np.isfinite(here.loglik)
        arrived = near & (distance < tolerance)
        found.point[running[near]] = (here.point + direction * arrived[:, None])[near]
        height = here.merit(multipliers, penalty)
        found.loglik[running[arrived]] = height[arrived]
        if multipliers.shape[1]:
            found.last_multiplier[running] = multipliers[:, -1]
        going = np.flatnonzero(~arrived & (distance > 0) & np.isfinite(here.loglik) & (length > SHORTEST_STEP))
        if not len(going):
            break
        if len(going) < len(running):
            likelihood, here = likelihood.take(going), take(here, going)
            running, length, cov, height = running[going], length[going], cov[going], height[going]
            direction, multipliers, penalty = direction[going], multipliers[going], penalty[going]
        stride = (np.abs(direction) / (1 + np.abs(here.point))).max(axis=1)
        move = direction * (length * np.minimum(1, 1 / stride))[:, None]
        trial = _evaluated(likelihood, here.point + move, constraints, running)
        _update(cov, move, here.slope(multipliers) - trial.slope(multipliers))
        better = trial.merit(multipliers, penalty) >= height - 1e-13 * np.abs(height) - 1e-11
        put(here, better, take(trial, better))
        length = np.where(better, 1, 0.4 * length)
    return found


def _evaluated(likelihood: Likelihood, points: Array, constraints: Constraints, which: Array) -> _Iterate:
    """Evaluate the likelihood and the equalities. The log-likelihood is NaN where an inequality is violated."""
    evaluation, limits = likelihood.evaluate(points), constraints(points, which)
    loglik = np.where((limits.value[:, ~limits.equality] < 0).any(axis=1), np.nan, evaluation.loglik)
    return _Iterate(
        points, loglik, evaluation.gradient, limits.value[:, limits.equality], limits.gradient[:, limits.equality]
    )


def _step(here: _Iterate, cov: Array) -> tuple[Array, Array, Array]:
    """The step's direction, the equalities' Lagrange multipliers, and the penalty weights on their violations."""
    free = times(cov, here.gradient)
    if not here.gaps.shape[1]:
        return free, here.gaps, np.zeros((len(free), 0, 0))
    moves = cov @ transpose(here.normals)
    penalty = inverse(here.normals @ moves)
    multipliers = -times(penalty, here.gaps + times(here.normals, free))
    return free + times(moves, multipliers), multipliers, penalty


def _update(cov: Array, move: Array, fall: Array) -> None:
    """Apply the BFGS update to `cov`, in place.

    A problem is updated only if its slope fell along the move, which keeps its matrix positive definite.
    """
    curvature = dot(move, fall)
    usable = (curvature > 0)[:, None]
    scaled, fall = np.where(usable, move / curvature[:, None], 0), np.where(usable, fall, 0)
    through = times(cov, fall)
    other = (dot(fall, through) / 2)[:, None] * scaled + move / 2 - through
    cov += np.stack([scaled, other], axis=2) @ np.stack([other, scaled], axis=1)
