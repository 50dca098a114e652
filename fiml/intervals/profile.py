"""Profile-likelihood and r* intervals, with their p-values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.estimands.wald_scales import SCALES
from fiml.information.estimates import AT_BOUND, Estimates, estimate
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.profile_search import LONGEST_STEP, Ends, Goals, Outcome, ProfileSearch
from fiml.intervals.records import Limits, Options
from fiml.intervals.ridge_profile import NO_R_STAR, add_ridge_limits
from fiml.intervals.roots import Profiles, refits_at_once
from fiml.intervals.turning_points import off_the_turn
from fiml.intervals.wald import wald_limits
from fiml.likelihood.solver import maximize
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner
from fiml.numerics.records import concatenated, put

LOWER, TEST, UPPER = -1, 0, 1
_NOTES = {
    Outcome.INFINITE: "{} limit is infinite",
    Outcome.AT_BOUND: "{} limit is at a bound",
    Outcome.RUNS_OFF: "{} limit is approximate: other parameters grow without limit there",
    Outcome.HIGHER: "{} limit not found: the likelihood rises above the fit's",
    Outcome.LOST: "{} limit not found: the constrained fit did not converge",
}
_BROKEN = "r*'s correction breaks down, as when a path's sign is not identified, so the profile is used instead"


def refuse_robust(solution: Solution, what: str) -> None:
    if solution.is_robust:
        kind = "clustered rows" if solution.errors == "cluster" else "robust standard errors or weights"
        raise FimlError(
            f"{what} takes the likelihood of independent, normal rows as true, so it has no sound meaning with "
            f'{kind}. Use interval="jackknife" or "t", or interval="bootstrap" with resampled rows.'
        )


def profile_limits(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    limits = _around_the_maximum(solution, estimates, options)
    if solution.has_ridge:
        add_ridge_limits(limits, solution, estimates, options)
    return limits


def _around_the_maximum(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    modified = options.interval == "rstar"
    solution.kind.require(Feature.R_STAR if modified else Feature.PROFILE)
    refuse_robust(solution, "r*" if modified else "The profile")
    limits, at_bound = Limits.missing(estimates), estimates.note == AT_BOUND
    estimates, turn = off_the_turn(solution, estimates)
    # An edge is the search's choice, unlike a bound, so there the profile stands in for r*.
    on_edge = at_bound & (solution.maximum.active & solution.constraints.is_edge).any(axis=1, keepdims=True)
    wanted = (estimates.se > 0) | (at_bound & (not modified)) | on_edge
    limits.lower[at_bound] = limits.upper[at_bound] = np.nan
    limits.note[at_bound & modified] = "r* is not defined there; use the profile"
    limits.note[on_edge & modified] = NO_R_STAR
    # R-squared is 0 only where all its slopes are, which is no test of one degree of freedom.
    tested = wanted & (estimates.scales != "share") & options.p_values
    tested &= ~_record_turns(limits, estimates, turn)
    problem, estimand, side = np.nonzero(np.stack([wanted & (turn <= 0), tested, wanted & (turn >= 0)], axis=2))
    if not len(problem):
        return limits
    work = _Tasks(solution, estimates, problem, estimand, side - 1, modified, options.level, turn != 0)
    ends = _searched(work, options)
    if modified and (broken := _broken(work, ends) | (on_edge | (turn != 0))[problem, estimand]).any():
        plain = replace(
            work, problem=problem[broken], estimand=estimand[broken], side=work.side[broken], modified=False
        )
        put(ends, broken, _searched(plain, options))
        marked = np.zeros(limits.note.shape, bool)
        marked[problem[broken], estimand[broken]] = True
        add_note(limits.note, marked & ~on_edge, _BROKEN)
    _record(limits, work, ends)
    higher = np.flatnonzero(ends.outcome == Outcome.HIGHER)
    if len(higher):
        problems, first = np.unique(problem[higher], return_index=True)
        limits.caveats.append(
            "A profile met a higher likelihood than the fit's, so the estimates are only a local maximum. "
            "Try other starting values."
        )
        if options.climbs:
            _about_higher_maxima(
                limits, solution.take(problems), problems, ends.point[higher[first]], estimates, options
            )
    return limits


@np.errstate(invalid="ignore")
def _record_turns(limits: Limits, estimates: Estimates, turn: Array) -> Array:
    """Where an estimate is its estimand's least or greatest value, record it as the limit on that side.

    Returns a mask of the tests that this settles too.
    """
    at_zero = np.abs(estimates.estimate) < 1e-6 * estimates.se
    for side, name, values in ((1, "lower", limits.lower), (-1, "upper", limits.upper)):
        values[turn == side] = np.where(at_zero, 0.0, estimates.estimate)[turn == side]
        add_note(limits.note, turn == side, _NOTES[Outcome.AT_BOUND].format(name))
    excess = estimates.estimate - estimates.nulls
    at_null = (np.abs(excess) < 1e-6 * estimates.se) & (turn != 0)
    beyond = (turn * excess > 0) & ~at_null
    limits.statistic[at_null], limits.p_value[at_null], limits.p_value[beyond] = 0, 1, 0
    return at_null | beyond


def _about_higher_maxima(
    limits: Limits, lesser: Solution, problems: Array, start: Array, estimates: Estimates, options: Options
) -> None:
    """Redo these problems' limits from the higher maximum that a profile met.

    Likelihood roots must be measured from the highest maximum.
    """
    better = replace(lesser, maximum=maximize(lesser.likelihood, start, lesser.constraints, most_evaluations=100))
    there = estimate(better, estimates.estimands, options.df_complete, options.df_rule)
    again = _around_the_maximum(better, there, replace(options, climbs=False))
    add_note(
        again.note,
        estimates.se[problems] > 0,
        "the limits are around a higher maximum than the estimate's, which the profile found",
    )
    found = better.maximum.converged
    for name in ("statistic", "p_value", "lower", "upper", "note"):
        getattr(limits, name)[problems[found]] = getattr(again, name)[found]


@dataclass(frozen=True)
class _Tasks:
    solution: Solution
    estimates: Estimates
    problem: Array
    estimand: Array
    side: Array
    modified: bool
    level: float
    on_turn: Array  # (batch, estimands)

    def __call__(self, batch: range) -> Ends:
        problem, estimand, side = self.problem[batch], self.estimand[batch], self.side[batch]
        profiles = profiles_of(self.solution, self.estimates, problem, estimand, self.modified)
        targets = np.where(side == TEST, np.nan, side * special.ndtri((1 + self.level) / 2))
        goals = goals_for(profiles, targets, np.where(side == TEST, self.estimates.nulls[estimand], np.nan))
        return ProfileSearch(profiles, goals, self.on_turn[problem, estimand]).run()


def _searched(tasks: _Tasks, options: Options) -> Ends:
    # A simulation's few slow profiles cost least in large batches; one fit's are split up for the progress bar.
    size = refits_at_once(tasks.solution) * (1 if len(tasks.solution.point) == 1 else 8)
    return concatenated(list(Runner(progress=options.progress).run(tasks, len(tasks.side), size, "Profiles")))


def _broken(tasks: _Tasks, ends: Ends) -> Array:
    """Flag the tasks where r* met a singular point, or where its two limits span under half of what r's would."""
    spanned, found = np.zeros(tasks.estimates.se.shape), (tasks.side != TEST) & (ends.outcome == Outcome.FOUND)
    np.add.at(spanned, (tasks.problem, tasks.estimand), np.where(found, tasks.side * (ends.root - ends.adjustment), 0))
    np.add.at(spanned, (tasks.problem, tasks.estimand), np.where((tasks.side != TEST) & ~found, np.inf, 0))
    short = spanned[tasks.problem, tasks.estimand] < special.ndtri((1 + tasks.level) / 2)
    return short | (ends.outcome == Outcome.SINGULAR)


def profiles_of(solution: Solution, estimates: Estimates, problem: Array, estimand: Array, modified: bool) -> Profiles:
    at_estimate = estimates.estimate[problem, estimand], estimates.gradient[problem, estimand]
    return Profiles(solution, estimates.estimands, problem, estimand, *at_estimate, modified)


def goals_for(profiles: Profiles, targets: Array, destinations: Array) -> Goals:
    """The goals of a profile search. The first value to try is a Wald limit, formed on the estimand's own scale."""
    scales = np.array([estimand.scale for estimand in profiles.estimands])[profiles.estimand]
    roots = np.where(np.isnan(targets), np.sign(destinations - profiles.estimate) * LONGEST_STEP, targets)
    steps = np.minimum(np.abs(roots), LONGEST_STEP) * profiles.se
    wald = wald_limits(profiles.estimate, steps, np.full(len(steps), np.inf), scales, special.erf(0.5**0.5))
    guess = np.clip(np.where(roots < 0, wald.lower, wald.upper), *(profiles.estimate + [[-2], [2]] * steps))
    # Near 0 the cube root would creep, although a residual variance may well pass through.
    creeping = np.abs(guess - profiles.estimate) < steps / 4
    guess = np.where(
        creeping & np.char.endswith(scales, "variance"), profiles.estimate + np.sign(roots) * steps / 4, guess
    )
    lowest, highest = np.array([(SCALES[name].lowest, SCALES[name].highest) for name in scales]).T
    return Goals(targets, destinations, guess, lowest, highest)


def _record(limits: Limits, tasks: _Tasks, ends: Ends) -> None:
    for side, name, values in ((LOWER, "lower", limits.lower), (UPPER, "upper", limits.upper)):
        on_side = tasks.side == side
        values[tasks.problem[on_side], tasks.estimand[on_side]] = ends.value[on_side]
        for outcome, note in _NOTES.items():
            _note(limits, tasks, on_side & (ends.outcome == outcome), note.format(name))
    test = tasks.side == TEST
    reached = test & np.isin(ends.outcome, (Outcome.FOUND, Outcome.AT_BOUND, Outcome.RUNS_OFF))
    where = tasks.problem[reached], tasks.estimand[reached]
    limits.statistic[where], limits.p_value[where] = -ends.root[reached], 2 * special.ndtr(-np.abs(ends.root[reached]))
    beyond = test & (ends.outcome == Outcome.BEYOND)
    limits.p_value[tasks.problem[beyond], tasks.estimand[beyond]] = 0
    lost, nulls = test & ~reached & ~beyond, tasks.estimates.nulls[tasks.estimand]
    for null in np.unique(nulls[lost]):
        _note(limits, tasks, lost & (nulls == null), f"no p-value: the fit with this at {null:g} did not converge")
    if tasks.modified:
        changed = ~test & ends.bounded & (ends.outcome == Outcome.FOUND)
        _note(
            limits, tasks, changed, "r* is only approximate: other bounds are active at a limit than at the estimates"
        )


def _note(limits: Limits, tasks: _Tasks, which: Array, text: str) -> None:
    if which.any():
        add_note(limits.note, (tasks.problem[which], tasks.estimand[which]), text)


def root_curves(solution: Solution, estimates: Estimates, level: float, points: int) -> tuple[Array, list[Array]]:
    """Values of one estimand that span its interval, with r at each; and with r* too, if the kind offers it."""
    solution.kind.require(Feature.PROFILE)
    refuse_robust(solution, "The profile")
    kinds = (False, True) if Feature.R_STAR in solution.kind.offers else (False,)
    zeros, nothing = np.zeros(2, int), np.full(2, np.nan)
    reach = np.array([-1, 1]) * (special.ndtri((1 + level) / 2) + 0.5)
    spans = []
    for modified in kinds:
        profiles = profiles_of(solution, estimates, zeros, zeros, modified)
        spans.append(ProfileSearch(profiles, goals_for(profiles, reach, nothing)).run().value)
    widest = profiles.estimate + np.array([-10, 10]) * profiles.se
    span = np.where(np.isfinite(spans), spans, profiles.estimate + 1.5 * reach * profiles.se)
    values = np.linspace(max(span[:, 0].min(), widest[0]), min(span[:, 1].max(), widest[1]), points)
    zeros, curves = np.zeros(points, int), []
    for modified in kinds:
        profiles = profiles_of(solution, estimates, zeros, zeros, modified)
        ends = ProfileSearch(profiles, goals_for(profiles, np.full(points, np.nan), values)).run()
        curves.append(np.where(ends.outcome == Outcome.FOUND, -ends.root, np.nan))
    return values, curves
