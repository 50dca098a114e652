"""Profile limits where the likelihood has its highest value at infinity.

An estimate that is infinite has one finite limit, and a likelihood-ratio test. The limits of the others come from the
usual search, which stays on the ridge; with missing values a refit may do better elsewhere, so they are checked.
"""

import numpy as np
from scipy import special

from fiml.estimands.estimand import evaluate
from fiml.information.estimates import Estimates
from fiml.information.notes import add_note
from fiml.information.running_off import ANY_VALUE, INFINITE, LinearFunctions, are_linear
from fiml.information.solution import Solution
from fiml.intervals.records import Limits, Options
from fiml.numerics.arrays import Array, dot

MOST_STEPS = 40
CLOSE = 1e-4  # in units of the root
INSIDE, ENDLESS = 1e-7, 1e3  # from a bound, and from the first value; in standard errors of a single row
BETTER = 1e-3  # in log-likelihood
NO_R_STAR = "r* is not defined there, so the profile is used instead"
_OFF_THE_RIDGE = "r*'s correction breaks down, as other parameters run off, so the profile is used where it is wider"
_TOO_FAR_OUT = "approximate: in a small sample, the finite limit tends to lie too far out"
_UNCHECKED = "approximate: the parameters that run off were held"
_LOST = "limit not found: the constrained fit did not converge"


@np.errstate(all="ignore")
def add_ridge_limits(limits: Limits, solution: Solution, estimates: Estimates, options: Options) -> None:
    """Complete the limits and tests that the usual search found."""
    free, infinite = estimates.note == ANY_VALUE, estimates.note == INFINITE
    limits.lower[free], limits.upper[free], limits.statistic[free], limits.p_value[free] = -np.inf, np.inf, 0, 1
    add_note(limits.note, (free | infinite) & (options.interval == "rstar"), NO_R_STAR)
    if infinite.any():
        _add_one_sided(limits, solution, estimates, options, infinite)
    # On complete rows without factors, the rows that are told without error stay so in every refit.
    if not solution.is_complete or solution.table.latent:
        beside = (estimates.se > 0) & np.array([[ridge is not None] for ridge in solution.likelihood.ridges])
        linear = are_linear(solution, estimates.estimands, estimates.gradient)
        add_note(limits.note, beside & ~linear, _UNCHECKED)
        widened = _widen(limits, solution, estimates, options, beside & linear)
        add_note(limits.note, widened & (options.interval == "rstar"), _OFF_THE_RIDGE)


def _add_one_sided(limits: Limits, solution: Solution, estimates: Estimates, options: Options, cells: Array) -> None:
    functions, side = _functions_of(solution, estimates, cells), np.sign(estimates.estimate[cells])
    (problem, place), homes = np.nonzero(cells), functions.homes
    bounds = _bounds(estimates, place, side)
    limit = _searched(functions, side, functions.values_at(homes), homes, bounds, options.level)
    limits.lower[cells], limits.upper[cells] = np.where(side > 0, limit, -np.inf), np.where(side > 0, np.inf, limit)
    notes = [((limit == bounds) & np.isfinite(limit), "its finite limit is at a bound"), (np.isnan(limit), _LOST)]
    notes.append((np.isfinite(limit) & (limit != bounds), _TOO_FAR_OUT))
    if options.p_values:
        root = functions.highest_at(estimates.nulls[place], homes).root
        limits.statistic[cells], limits.p_value[cells] = side * root, 2 * special.ndtr(-root)
        notes.append((np.isnan(root), "no p-value: the fit at the null value did not converge"))
    for which, note in notes:
        add_note(limits.note, (problem[which], place[which]), note)


def _widen(limits: Limits, solution: Solution, estimates: Estimates, options: Options, cells: Array) -> Array:
    """Move the limits and p-values at which a refit from moderate values beats the ridge. Flags those estimands."""
    widened, nulls = np.zeros(cells.shape, bool), np.where(np.isnan(limits.p_value), np.nan, estimates.nulls)
    for side, values in ((1, limits.lower), (-1, limits.upper), (0, nulls)):
        if not (chosen := cells & np.isfinite(values)).any():
            continue
        functions, at = _functions_of(solution, estimates, chosen), values[chosen]
        stayed, left = functions.held_at(at, solution.point[functions.problem]), functions.held_at(at, functions.homes)
        better = left.drop < stayed.drop - BETTER - 4 * solution.likelihood.error
        where = tuple(index[better] for index in np.nonzero(chosen))
        widened[where] = True
        if side and better.any():
            sides = np.full(better.sum(), side)
            bounds = _bounds(estimates, where[1], sides)
            found = _searched(functions.take(better), sides, at[better], left.point[better], bounds, options.level)
            values[where] = side * np.minimum(side * found, side * at[better])
            add_note(limits.note, tuple(index[np.isnan(found)] for index in where), _LOST)
        elif better.any():
            root = np.minimum(left.root[better], np.abs(limits.statistic[where]))
            limits.statistic[where], limits.p_value[where] = (
                np.copysign(root, limits.statistic[where]),
                2 * special.ndtr(-root),
            )
    return widened


def _functions_of(solution: Solution, estimates: Estimates, cells: Array) -> LinearFunctions:
    problem, gradient = np.nonzero(cells)[0], estimates.gradient[cells]
    values = evaluate(estimates.estimands, solution.coordinates, solution.point, order=0)[0][cells]
    return LinearFunctions(solution, problem, gradient, values - dot(gradient, solution.point[problem]))


def _bounds(estimates: Estimates, places: Array, side: Array) -> Array:
    """The model's lower bound on each of these estimands, or its upper bound where `side` is -1."""
    rows = (estimates.estimands[place].row for place in places.tolist())
    bounds = np.array([row and (row.lower if up else row.upper) for row, up in zip(rows, side > 0, strict=True)], float)
    return np.where(np.isnan(bounds), -side * np.inf, bounds)


def _searched(
    functions: LinearFunctions, side: Array, first: Array, start: Array, bounds: Array, level: float
) -> Array:
    """Each function's lower limit, or its upper one where `side` is -1, by Newton's method within a bracket.

    The search is on `side` times the value, in which the likelihood root falls.
    """
    pairs = zip(functions.gradient, functions.ridges, strict=True)
    target, unit = special.ndtri((1 + level) / 2), np.array([np.linalg.norm(own @ ridge.axes) for own, ridge in pairs])
    points, lowest = start.copy(), side * bounds + INSIDE * unit
    first = np.maximum(side * first, lowest)
    value, last, found = first.copy(), first.copy(), np.full(len(side), np.nan)
    below, above, tasks = np.full(len(side), -np.inf), np.full(len(side), np.inf), np.arange(len(side))
    for _ in range(MOST_STEPS):
        here, sign = value[tasks], side[tasks]
        held = functions.take(tasks).highest_at(sign * here, points[tasks])
        excess, failed = held.root - target, np.isnan(held.root)
        below[tasks[excess > 0]], above[tasks[excess < 0]] = here[excess > 0], here[excess < 0]
        longest, fall = 2 * np.maximum(np.abs(here - first[tasks]), unit[tasks]), -sign * held.slope / held.root
        step = np.where(fall > 0, np.clip(excess / fall, -longest, longest), np.sign(excess) * longest)
        close = (np.abs(excess) < CLOSE) | ((above - below)[tasks] < INSIDE * unit[tasks])
        at_end = (excess < 0) & (here <= np.maximum(lowest, first - ENDLESS * unit)[tasks])
        found[tasks[close]] = (here + step * ((fall > 0) & (np.abs(excess) < CLOSE)))[close]
        found[tasks[at_end]] = (side * bounds)[tasks[at_end]]
        middle, outside = (below + above)[tasks] / 2, (here + step <= below[tasks]) | (here + step >= above[tasks])
        value[tasks] = np.maximum(np.where(outside, middle, here + step), lowest[tasks])
        # A refit that failed is tried again closer to the last value that served.
        value[tasks[failed]], last[tasks[~failed]] = (here + last[tasks])[failed] / 2, here[~failed]
        points[tasks[~failed]] = held.point[~failed]
        hopeless = failed & (np.abs(here - last[tasks]) < unit[tasks] / 100)
        if not len(tasks := tasks[~(close | at_end | hopeless)]):
            break
    return side * found
