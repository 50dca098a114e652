"""Newton's method with a line search, on a batch of problems, with or without constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fiml.likelihood.interface import Likelihood
from fiml.likelihood.step import Restrictions, Step, newton_step, shortfall
from fiml.numerics.arrays import Array, dot, times

# Evaluates the constraints, given points and the indices of the problems that they belong to.
Constraints = Callable[[Array, Array], Restrictions]

RUNAWAY = 1e6  # coordinates are in standard deviations, so no maximum lies this far from a start
SMALLEST_STEP = 1e-9
ROUNDING = 1e-8  # a decrement below this that no longer shrinks is rounding error


class Status(IntEnum):
    CONVERGED = 0
    UNFINISHED = 1
    STALLED = 2
    DIVERGED = 3
    BAD_START = 4


@dataclass(frozen=True)
class Maximum:
    """Where the solver stopped. Failure is a status, so that it spoils no other problem of the batch."""

    point: Array  # (batch, coordinates)
    loglik: Array
    status: Array
    iterations: Array
    remainder: Array  # (batch, coordinates) at convergence, the last step, which was too short to be worth evaluating
    distance: Array  # the squared length of the next step, in standard errors
    information: Array  # the negative Hessian of the Lagrangian; without constraints, of the log-likelihood
    normals: Array  # (batch, constraints, coordinates) the constraints' gradients
    multipliers: Array  # (batch, constraints)
    active: Array  # (batch, constraints)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def unconstrained(points: Array, which: Array) -> Restrictions:
    return Restrictions.none(points)


@np.errstate(all="ignore")
def maximize(
    likelihood: Likelihood,
    start: Array,
    constraints: Constraints = unconstrained,
    *,
    tolerance: float = 1e-15,
    most_evaluations: int = 400,
    cold: bool = False,
) -> Maximum:
    """Climb from each row of `start` until the next step is under sqrt(tolerance) standard errors.

    From a `cold` start the first step uses the expected information, which gets variances right at once.
    """
    running = np.arange(len(start))
    limits = constraints(start, running)
    search = _Search(start, limits, tolerance, likelihood.roughness)
    for evaluation in range(most_evaluations):
        trial = search.trial(running)
        here = likelihood.at(trial)
        if evaluation:
            limits = constraints(trial, running)
        better, scoring = search.improves(running, here.loglik, limits.value), cold and not evaluation
        if better.any():
            information = here.expected_information() if scoring else here.information
            better &= np.isfinite(information.sum(axis=(1, 2)) + limits.gradient.sum(axis=(1, 2)))
        if better.all():
            search.advance(running, trial, here.loglik, here.gradient, information, limits)
        elif len(part := np.flatnonzero(better)):
            derivatives = here.loglik[part], here.gradient[part], information[part]
            search.advance(running[part], trial[part], *derivatives, limits.take(part))
        if scoring:
            search.keep_going(running[better])
        if not better.all():
            search.retreat(running[~better])
        going = np.flatnonzero(search.best.status[running] == Status.UNFINISHED)
        if not len(going):
            break
        if len(going) < len(running):
            running, likelihood = running[going], likelihood.take(going)
    return search.best


class _Search:
    """Each problem's last accepted point, and the line search that leaves from it."""

    def __init__(self, start: Array, limits: Restrictions, tolerance: float, roughness: float) -> None:
        batch, size = start.shape
        self.start, self.tolerance, self.roughness = start, tolerance, roughness
        self.best = Maximum(
            point=np.array(start, float),
            loglik=np.full(batch, np.nan),
            status=np.full(batch, Status.UNFINISHED.value),
            iterations=np.zeros(batch, int),
            remainder=np.zeros((batch, size)),
            distance=np.full(batch, np.inf),
            information=np.zeros((batch, size, size)),
            normals=np.zeros(limits.gradient.shape),
            multipliers=np.zeros(limits.value.shape),
            active=limits.equality | (limits.value <= 0),
        )
        self.direction = np.zeros((batch, size))
        self.penalty = np.zeros(limits.value.shape)
        self.length = np.zeros(batch)
        self.merit = np.full(batch, -np.inf)
        self.slope = np.zeros(batch)
        self.settled = np.zeros(batch, bool)

    def trial(self, which: Array) -> Array:
        return self.best.point[which] + self.length[which, None] * self.direction[which]

    def _merit(self, which: Array, loglik: Array, values: Array) -> Array:
        """The line search's merit function, which is the augmented Lagrangian.

        Unlike an absolute penalty, it accepts full steps along a curved constraint.
        """
        if not values.shape[1]:
            return loglik
        gap = shortfall(values, self.best.active[which])
        return loglik + dot(self.best.multipliers[which] - self.penalty[which] * gap / 2, gap)

    def improves(self, which: Array, loglik: Array, values: Array) -> Array:
        merit = self._merit(which, loglik, values)
        rounding = 1e-13 * np.abs(merit) + 1e-11 + self.roughness
        wanted = self.merit[which] + 1e-4 * self.length[which] * self.slope[which] - rounding
        return np.isfinite(merit) & (merit >= wanted)

    def keep_going(self, which: Array) -> None:
        """Mark these problems as unfinished after a step that used the expected information.

        A maximum is recorded only with its observed information.
        """
        self.best.status[which], self.best.distance[which], self.settled[which] = Status.UNFINISHED, np.inf, False
        self.best.remainder[which] = 0

    def retreat(self, which: Array) -> None:
        self.length[which] *= 0.4
        status = self.best.status
        stuck = which[self.length[which] < SMALLEST_STEP]
        status[stuck] = np.where(self.settled[stuck], Status.CONVERGED, Status.STALLED)
        status[which[np.isinf(self.merit[which])]] = Status.BAD_START

    def advance(
        self, which: Array, point: Array, loglik: Array, gradient: Array, information: Array, limits: Restrictions
    ) -> None:
        best = self.best
        step = newton_step(gradient, information, limits, best.active[which])
        best.point[which], best.loglik[which], best.information[which] = point, loglik, step.information
        best.iterations[which] += 1
        slope = dot(gradient, step.direction)
        if len(limits.equality):
            best.normals[which], best.active[which] = limits.gradient, step.active
            best.multipliers[which], self.penalty[which] = step.multipliers, step.penalty
            gap = shortfall(limits.value, step.active)
            slope += dot(step.multipliers - step.penalty * gap, times(limits.gradient, step.direction))
        self.slope[which], self.merit[which] = np.maximum(slope, 0), self._merit(which, loglik, limits.value)
        self.direction[which] = step.direction
        stride = (np.abs(step.direction) / (1 + np.abs(point))).max(axis=1, initial=0)
        self.length[which] = np.minimum(1, 2 / stride)
        self._judge(which, step, stride)

    def _judge(self, which: Array, step: Step, stride: Array) -> None:
        distance = step.decrement + step.violation
        # On a ridge that rises for ever the gain shrinks but the step does not, so the step must be short too.
        noise = self.roughness / 10  # the search circles a maximum at a discontinuity, and never lands on it
        short = stride < max(1e-4, 10 * self.tolerance**0.5, noise**0.5)
        self.settled[which] = short & (distance < max(ROUNDING, self.tolerance, noise))
        done = self.settled[which] & ((distance < self.tolerance) | (distance > self.best.distance[which] / 2))
        self.best.distance[which] = distance
        strayed = np.abs(self.best.point[which] - self.start[which]) / (1 + np.abs(self.start[which]))
        self.best.status[which[~(strayed.max(axis=1, initial=0) < RUNAWAY)]] = Status.DIVERGED
        self.best.status[which[done]], self.best.remainder[which[done]] = Status.CONVERGED, step.direction[done]
