"""Telling a likelihood that rises for ever, towards a limit, from one that has a maximum.

On such a ridge the solver stops where the curvature is lost in rounding. A direction is level there if a move as large
as the way travelled would cost nothing. It is a ridge if the way back costs something, and the way on does not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fiml.estimands.constraints import ModelConstraints
from fiml.information.solution import Solution
from fiml.kinds.density.integral.level_directions import Home
from fiml.kinds.density.integral.likelihood import IntegratedLikelihood, integrated
from fiml.kinds.density.integral.refinement import refined
from fiml.kinds.density.integral.steps import is_settled, step_heading
from fiml.likelihood.ridge import Ridge
from fiml.likelihood.solver import Constraints, Maximum, Status, maximize
from fiml.likelihood.step import Restrictions
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array, unit_diagonal
from fiml.numerics.records import put

NEAR = 0.1  # a squared distance from the maximum, in standard errors
LEVELLED = 0.05  # the most that is left of the curvature, after steps that gain nothing, where there is no maximum
DOUBTFUL, LEVEL = 1e-2, 1e-5  # the curvature over a move as large as the parameters
COLLINEAR = 1e-8  # an eigenvalue of an information matrix with a unit diagonal
NO_LOSS, LITTLE_LOSS, SOME_LOSS = 1e-8, 1e-4, 1e-3  # in log-likelihood
MOST_EVALUATIONS, FEW_EVALUATIONS = 40, 8
DOUBLINGS = 4


def has_levelled(before: Array, after: Maximum, height: float) -> bool:
    """Whether a search from the origin, where the information was `before`, gained little and lost its curvature."""
    move = after.point[0] + after.remainder[0]
    curvatures = move @ after.information[0] @ move, move @ before @ move
    return bool(after.loglik[0] - height < NEAR / 2 and 0 <= curvatures[0] < LEVELLED * curvatures[1])


def judged(
    solution: Solution,
    levelled: bool,
    start: Callable[[], Array],
    laid_out: Callable[[Array, Array], Coordinates],
    equations: Sequence[Array],
) -> Solution:
    """A single fit as it is if it has a maximum, and otherwise with its ridge or, failing that, marked as stalled.

    `start` gives moderate values of the parameters, and `laid_out` coordinates from an origin and units. For
    `equations`, see `step_heading`.
    """
    likelihood = integrated(solution.likelihood)
    if not (levelled or _may_run_off(likelihood, solution.maximum)[0]):
        return solution
    # The search's own units were measured on the ridge, where a standard error has no limit.
    theta, origin = solution.coordinates.theta(solution.point), start()
    home = Home.of(replace(likelihood, coordinates=laid_out(origin, np.ones(len(origin)))), 0 * origin)
    unit = np.where(home.metric.diagonal() > 1e-30, home.metric.diagonal() / home.rows, 1) ** -0.5
    coordinates, home = laid_out(origin, unit), replace(home, metric=home.metric * unit * unit[:, None])
    likelihood, most = replace(likelihood, coordinates=coordinates), MOST_EVALUATIONS
    most = most if levelled or solution.maximum.distance[0] < NEAR else 1
    maximum = home.climb(likelihood, coordinates.point(theta), ModelConstraints(coordinates), most)
    if not (found := _any_ridge(likelihood, maximum, home, equations)):
        return _stalled(solution) if levelled and not is_settled(likelihood, maximum)[0] else solution
    likelihood = replace(likelihood, ridges=[found[1]])
    solution = replace(solution, coordinates=coordinates, likelihood=likelihood, maximum=found[0])
    # The rules were checked with standard errors along the ridge too, which mean nothing.
    drift = refined(likelihood, solution.point, solution.observed_cov[0]).drift
    return replace(solution, likelihood=replace(likelihood, drift=likelihood.drift._replace(estimates=drift.estimates)))


def with_ridges(
    likelihood: IntegratedLikelihood, maximum: Maximum, start: Array, equations: Sequence[Array]
) -> IntegratedLikelihood:
    """A batch's likelihood with its problems' ridges. In place, those problems' maxima move out along them."""
    ridges, constraints = list[Ridge | None]([None] * len(maximum.point)), ModelConstraints(likelihood.coordinates)
    for one in np.flatnonzero(_may_run_off(likelihood, maximum) & (maximum.distance < NEAR))[:, None]:
        alone = likelihood.take(one)
        home = Home.of(alone, start)
        if found := _any_ridge(
            alone, home.climb(alone, maximum.point[one], constraints, FEW_EVALUATIONS), home, equations
        ):
            put(maximum, one, found[0])
            ridges[one[0]] = found[1]
    return replace(likelihood, ridges=ridges) if any(ridges) else likelihood


@np.errstate(all="ignore")
def _may_run_off(likelihood: IntegratedLikelihood, maximum: Maximum) -> Array:
    """Flag the problems that deserve a closer look. This takes no evaluation of the likelihood."""
    coordinates = likelihood.coordinates
    sizes = np.maximum(np.abs(coordinates.theta(maximum.point) / coordinates.transform.diagonal()), 1)
    scaled = maximum.information * sizes[:, None] * sizes[..., None], unit_diagonal(maximum.information)
    least = [np.abs(np.linalg.eigvalsh(np.nan_to_num(one, posinf=0, neginf=0))).min(axis=1) for one in scaled]
    is_level = (least[0] < DOUBTFUL) | (least[1] < COLLINEAR)
    return (is_level | ~is_settled(likelihood, maximum)) & np.isfinite(maximum.loglik)


@np.errstate(all="ignore")
def _any_ridge(
    likelihood: IntegratedLikelihood, maximum: Maximum, home: Home, equations: Sequence[Array]
) -> tuple[Maximum, Ridge] | None:
    """A single problem's ridge, with a point far out on it; or None if the search did not end on one."""
    constraints = ModelConstraints(likelihood.coordinates)
    if (found := _smooth_ridge(likelihood, constraints, maximum, home)) or likelihood.is_exact:
        return found
    if is_settled(likelihood, maximum)[0] or not (heading := step_heading(likelihood, maximum, equations)).any():
        return None
    directions, count = np.eye(len(heading))[heading != 0], len(constraints.texts)

    def held(points: Array, which: Array) -> Restrictions:
        normals = np.broadcast_to(directions, (len(points), *directions.shape))
        steps = Restrictions((points - maximum.point) @ directions.T, normals, np.empty(0), directions.any(axis=1))
        return constraints(points).joined(steps)

    rest = maximize(likelihood, maximum.point, held, tolerance=NO_LOSS, most_evaluations=MOST_EVALUATIONS)
    if found := _smooth_ridge(likelihood, held, rest, home):
        rest, heading, directions = found[0], heading + found[1].heading, np.vstack([directions, found[1].directions])
    if not rest.distance[0] < max(SOME_LOSS, likelihood.roughness):
        return None
    rest.status[:] = Status.CONVERGED
    own = {name: getattr(rest, name)[:, :count] for name in ("normals", "multipliers", "active")}
    return replace(rest, **own), Ridge(directions, heading, home.point, home.axes)


def _smooth_ridge(
    likelihood: IntegratedLikelihood, constraints: Constraints, maximum: Maximum, home: Home
) -> tuple[Maximum, Ridge] | None:
    """As `_any_ridge`, for a ridge on which the likelihood reaches its limit to within rounding."""
    if not maximum.distance[0] < max(SOME_LOSS, likelihood.roughness):
        return None
    found = None
    for _ in range(DOUBLINGS):
        # A slope that is steep but finite may be doubtful too, and then only the level directions lead on.
        steps = (_doubled(likelihood, constraints, maximum, home, most) for most in (DOUBTFUL, LEVEL))
        if not (further := next(filter(None, steps), None)):
            break
        maximum, directions = further, home.level_directions(further, LEVEL)
        if len(directions) and maximum.distance[0] < max(LEVEL, likelihood.roughness):
            maximum.status[:], maximum.remainder[:] = Status.CONVERGED, 0
            found = maximum, Ridge(directions, home.heading(maximum.point[0], directions), home.point, home.axes)
            if len(directions) == len(home.level_directions(maximum, DOUBTFUL)):
                break
    return found


def _doubled(
    likelihood: IntegratedLikelihood, constraints: Constraints, maximum: Maximum, home: Home, most: float
) -> Maximum | None:
    """The maximum twice as far out in the directions with less than `most` curvature, if they form a ridge."""
    if not len(directions := home.level_directions(maximum, most)):
        return None
    heading, height = home.heading(maximum.point[0], directions), maximum.loglik[0] - likelihood.roughness
    back, onward = (likelihood.evaluate(maximum.point + side * heading).loglik[0] for side in (-1, 1))
    if back > height - SOME_LOSS or not onward > height - LITTLE_LOSS:
        return None
    further = home.climb(likelihood, maximum.point + heading, constraints, FEW_EVALUATIONS)
    return further if further.loglik[0] > height - NO_LOSS - 1e-12 * abs(height) else None


def _stalled(solution: Solution) -> Solution:
    """Mark a search that levelled off without reaching a limit, with the parameters that were still moving."""
    moved = np.abs(solution.point[0])
    solution.maximum.status[:] = Status.STALLED
    running_off = np.flatnonzero(moved > moved.max() / 5).tolist()
    return replace(solution, likelihood=replace(integrated(solution.likelihood), running_off=running_off))
