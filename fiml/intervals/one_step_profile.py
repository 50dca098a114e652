"""Whether t agrees with the likelihood's own interval, judged without a refit."""

import numpy as np
from scipy import special

from fiml.estimands.estimand import values_at
from fiml.information.estimates import Estimates
from fiml.information.solution import Solution
from fiml.intervals.wald import wald_limits
from fiml.numerics.arrays import Array, dot, times
from fiml.numerics.batches import batch_size_for

LEVEL = 0.95  # whatever the table's, so that a row's method and its p-value do not depend on that


@np.errstate(all="ignore")
def expected_adjustment(estimates: Estimates, rows: Array) -> Array:
    """Roughly how far estimating k coefficients moves a limit, in standard errors, as it does in a regression.

    It makes a variance's estimate too small by k / rows, and so another estimand's standard error by half of that.
    """
    is_variance = np.char.endswith(estimates.scales, "variance") | (estimates.scales == "share")
    return np.where(is_variance, (estimates.k + 2 / 3) / np.sqrt(2 * rows), (estimates.k + 2) / rows)


@np.errstate(all="ignore")
def gap_to_profile(solution: Solution, estimates: Estimates, wanted: Array) -> Array:
    """How far the Wald statistic is from the likelihood root, at whichever 95% limit it is farther.

    Each limit's constrained maximum is taken from one Newton step. The gap is NaN where that leaves the model's range.
    """
    problem, place = (np.tile(index, 2) for index in np.nonzero(wanted))
    gap = np.full(wanted.shape, np.nan)
    if not len(problem):
        return gap
    sides = np.repeat([-1, 1], len(problem) // 2) * special.ndtri((1 + LEVEL) / 2)
    directions = one_standard_error(solution, estimates)[problem, place]
    size = batch_size_for(solution.cells)
    parts = (slice(first, first + size) for first in range(0, len(problem), size))
    steps = [_stepped(solution, problem[part], directions[part], sides[part]) for part in parts]
    points, roots = (np.concatenate(pieces) for pieces in zip(*steps, strict=True))
    values = np.full(len(problem), np.nan)
    for one in np.unique(place[np.isfinite(roots)]).tolist():
        own = (place == one) & np.isfinite(roots)
        values[own] = values_at([estimates.estimands[one]], solution.coordinates, points[own])[:, 0]
    estimate, se, edge = (figure[problem, place] for figure in (estimates.estimate, estimates.se, estimates.edge))
    wald = wald_limits(estimate, se, np.full(len(se), np.inf), estimates.scales[place], LEVEL, edge, values).statistic
    gap[wanted] = np.abs(wald + np.sign(sides) * roots).reshape(2, -1).max(axis=0)
    return gap


def one_standard_error(solution: Solution, estimates: Estimates) -> Array:
    """The likeliest move that raises each estimand by one standard error: (batch, estimands, coordinates)."""
    moves = estimates.gradient @ solution.observed_cov
    return moves / np.sqrt(dot(moves, estimates.gradient))[..., None]


def _stepped(solution: Solution, problem: Array, directions: Array, lengths: Array) -> tuple[Array, Array]:
    """Move along each direction, and then take a Newton step across it. Returns the points and their roots."""
    points = solution.point[problem] + lengths[:, None] * directions
    there = solution.likelihood.take(problem).evaluate(points)
    across = times(solution.observed_cov[problem], there.gradient)
    across -= directions * dot(directions, there.gradient)[:, None]
    height = there.loglik + dot(across, there.gradient) / 2
    constraints = solution.constraints(points)
    height += dot(solution.maximum.multipliers[problem], constraints.value)
    height[((constraints.value < -1e-9) & ~constraints.equality).any(axis=1)] = np.nan
    return points + across, np.sqrt(2 * (solution.maximum.loglik[problem] - height))
