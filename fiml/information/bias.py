"""The first-order bias of any estimand, as Kosmidis and Lunardon's (2024) explicit correction estimates it.

With j the information, e the sum of the units' score products, and a and H the estimand's gradient and Hessian, it is

    tr(H j^-1 e j^-1) / 2  +  a' j^-1 grad(tr(j^-1 e)) / 2.

That is half the sum of the estimate's second derivatives in the units' weights. They vanish in all directions but those
that the scores span, so one second difference for each parameter gives the sum, from gradients alone.
"""

from collections.abc import Sequence

import numpy as np

from fiml.estimands.estimand import Estimand, values_at
from fiml.information.influence import SamplingUnits
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, times
from fiml.numerics.batches import Runner, batch_size_for

STEP = 0.02  # in the weights; it moves the estimates by about as many standard errors
ROUGH_STEP = 0.05  # for a likelihood that may jump between close points


@np.errstate(all="ignore")
def first_order_bias(units: SamplingUnits, estimands: Sequence[Estimand], runner: Runner) -> Array:
    """Each estimand's bias, as (batch, estimands). It is NaN where a fit is not at a regular maximum."""
    solution = units.solution
    step = ROUGH_STEP if solution.likelihood.roughness else STEP
    bias = np.full((len(solution.point), len(estimands)), np.nan)
    problems = np.flatnonzero(np.isfinite(units.moves).all(axis=(1, 2)))
    if len(problems) and solution.point.size:
        points = np.stack([_reweighted_estimates(units, problem, step, runner) for problem in problems.tolist()])
        values = values_at(estimands, solution.coordinates, np.concatenate(points)).reshape(*points.shape[:2], -1)
        bias[problems] = (values[:, 1:] - values[:, :1]).sum(axis=1) / (2 * step**2)
    return bias


def _reweighted_estimates(units: SamplingUnits, problem: int, step: float, runner: Runner) -> Array:
    """One problem's estimates under its own weights, and then with the weights moved either way in each direction.

    Each is one Newton step from its linear forecast, which makes it right to second order.
    """
    solution, which = units.solution, np.array([problem])
    directions, moves = np.linalg.qr(units.moves[problem])
    tilts = step * np.concatenate([np.zeros((1, len(directions))), directions.T, -directions.T])
    points = solution.point[problem] - step * np.concatenate([np.zeros_like(moves[:1]), moves, -moves])
    likelihood, stacks = solution.likelihood, solution.rows
    if len(solution.point) > 1:
        likelihood, stacks = likelihood.take(which), [stack.take(which) for stack in stacks]

    def gradients(batch: range) -> Array:
        weights = [1 + tilts[batch][:, of_rows] for of_rows in units.of_rows]
        return likelihood.reweighted(stacks, weights).evaluate(points[batch]).gradient

    size = batch_size_for(solution.cells + sum(map(len, units.of_rows)))
    slopes = np.concatenate(list(runner.run(gradients, len(points), size, "Bias")))
    return points + _newton_steps(solution, problem, points, slopes)


def _newton_steps(solution: Solution, problem: int, points: Array, slopes: Array) -> Array:
    """Steps by the fit's own information, which also return to the constraints that bind at the fit."""
    cov, maximum = solution.observed_cov[problem], solution.maximum
    if not (active := maximum.active[problem]).any():
        return slopes @ cov
    there = solution.constraints(points)
    normals = there.gradient[:, active]
    inverses = np.linalg.pinv(np.nan_to_num(normals))
    # The multipliers move with the weights, so each point's own normals are taken out of its slope.
    slopes, back = slopes - times(inverses @ normals, slopes), -times(inverses, there.value[:, active])
    return back + (slopes - back @ maximum.information[problem]) @ cov
