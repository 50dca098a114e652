"""Estimands that have a least or a greatest value, as a square has at 0. Their gradient vanishes there."""

from dataclasses import replace

import numpy as np

from fiml.estimands.model_at import model_at
from fiml.information.estimates import Estimates
from fiml.information.solution import Solution
from fiml.intervals.roots import Profiles
from fiml.numerics.arrays import Array, dot, quadratic

ROUNDS, LENGTHS = (
    8,
    np.append(0, np.geomspace(1e-8, 0.3, 40)),
)  # of the search for a turn, and the steps that each tries
LEVEL = 1e-3  # a standard error, as a share of what the curvature gives at one standard error's distance
MINOR = 0.01  # an eigenvalue, as a share of the largest


def _bends(solution: Solution, problem: int, matrix: Array) -> tuple[Array, Array]:
    """A quadratic form's eigenvalues, by rising size, and its axes, each of which is one standard error long."""
    variances, axes = np.linalg.eigh(np.nan_to_num(solution.observed_cov[problem]))
    root = axes * np.sqrt(np.maximum(variances, 0))
    values, vectors = np.linalg.eigh(root.T @ np.nan_to_num(matrix) @ root)
    order = np.argsort(np.abs(values))
    return values[order], (root @ vectors).T[order]


@np.errstate(all="ignore")
def off_the_turn(solution: Solution, estimates: Estimates) -> tuple[Estimates, Array]:
    """Prepare for profiling the estimates that lie at their estimand's least or greatest value.

    Their gradient and standard error are replaced by those one standard error away, for the profile to start from.

    The second result is 1 where the estimate is the least value, -1 where it is the greatest, and elsewhere 0.
    """
    gradient, se, turn = estimates.gradient.copy(), estimates.se.copy(), np.zeros(estimates.se.shape, int)
    for place in [
        place for place, estimand in enumerate(estimates.estimands) if estimand.op == ":=" and not estimand.row
    ]:
        model = model_at(solution.coordinates, solution.point, 2)
        hessians = np.asarray(model.jet(estimates.estimands[place].function(model)).hessian)
        bent = hessians @ solution.observed_cov
        size = np.sqrt((bent * bent.swapaxes(1, 2)).sum(axis=(1, 2)))
        pinned = solution.freedom.pinned(gradient[:, [place]])[:, 0] & gradient[:, place].any(axis=1)
        for problem in np.flatnonzero((se[:, place] < LEVEL * size) & (size > 1e-12) & ~pinned).tolist():
            values, axes = _bends(solution, problem, hessians[problem])
            if (values / values[-1] > -MINOR).all():
                gradient[problem, place], turn[problem, place] = hessians[problem] @ axes[-1], np.sign(values[-1])
                se[problem, place] = np.sqrt(quadratic(gradient[problem, [place]], solution.observed_cov[problem]))[0]
    return replace(estimates, gradient=gradient, se=se), turn


@np.errstate(all="ignore")
def turning_values(profiles: Profiles, tasks: Array, points: Array, side: Array) -> Array:
    """The estimand's least value near these points, or on the upper side its greatest; NaN if it goes on past there.

    It is followed along its own gradient, and then along the gradient wherever that line was best.
    """
    for _ in range(ROUNDS):
        value, gradient, _ = profiles.estimands_at(tasks, points, order=1)
        direction = np.nan_to_num(side[:, None] * gradient / np.sqrt(dot(gradient, gradient))[:, None])
        trials = points[:, None] + LENGTHS[:, None] * direction[:, None]
        values = profiles.estimands_at(tasks.repeat(len(LENGTHS)), trials.reshape(-1, points.shape[1]), order=1)[0]
        best = np.nan_to_num(side[:, None] * values.reshape(len(tasks), -1), nan=-np.inf).argmax(axis=1)
        points = trials[np.arange(len(tasks)), best]
    last, se = profiles.estimands_at(tasks, points, order=1)[0], profiles.se[tasks]
    return np.where(np.abs(last - value) < 1e-6 * se, np.where(np.abs(last) < 1e-6 * se, 0.0, last), np.nan)
