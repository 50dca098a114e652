"""`interval="auto"`: each row's limits by the method that was chosen for it, or by the next if that gives none."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fiml.information.estimates import Estimates
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.choice import chosen_methods, units_if_any
from fiml.intervals.records import SHORT_NAMES, Limits, Options
from fiml.numerics.arrays import Array

Methods = Mapping[str, Callable[[Solution, Estimates, Options], Limits]]


def automatic_limits(methods: Methods, solution: Solution, estimates: Estimates, options: Options) -> Limits:
    units = units_if_any(solution)
    chosen = chosen_methods(solution, estimates, units, options.level)
    found = replace(Limits.missing(estimates), se=estimates.se.copy(), df=estimates.df.copy(), method=chosen.copy())

    def fill(method: str, wanted: Array, must_succeed: bool = False) -> None:
        if wanted.any():
            _fill(found, wanted, must_succeed, methods, solution, estimates, replace(options, interval=method))

    for method in ("t", "rstar", "profile", "jackknife"):
        fill(method, chosen == method)
    by_likelihood = uncertainty_of(solution).best_likelihood_interval
    for method in filter(None, [by_likelihood, "jackknife" if units else "", "t"]):
        lacking = np.isnan(found.lower) | np.isnan(found.upper)
        fill(method, lacking & (estimates.se > 0) & (chosen != "t") & (chosen != method), must_succeed=True)
    for method in set(chosen[chosen != found.method].tolist()):
        stood_in = (chosen == method) & (found.method != method)
        add_note(found.note, stood_in, f"approximate: {SHORT_NAMES[method]} would be better, but found no limit")
    found.details["rows_checked"] = units is not None
    return found


def _fill(
    found: Limits,
    wanted: Array,
    must_succeed: bool,
    methods: Methods,
    solution: Solution,
    estimates: Estimates,
    options: Options,
) -> None:
    """Enter one method's figures where they are wanted; if it `must_succeed`, only where it finds both limits."""
    problems, places = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
    part, taken = estimates.among(problems, places), wanted[np.ix_(problems, places)]
    part.se[~taken], part.note[~taken] = np.nan, ""  # so that no profile is followed for them
    limits = methods[options.interval](solution.take(problems), part, options)
    if must_succeed:
        taken = taken & (limits.lower <= limits.upper)
    problem, place = np.nonzero(taken)
    where = problems[problem], places[place]
    for name in ("statistic", "p_value", "lower", "upper", "note", "se", "df"):
        if (figures := getattr(limits, name)) is not None:
            getattr(found, name)[where] = figures[taken]
    if taken.any() and found.method is not None:
        found.method[where] = options.interval
        found.details.update(limits.details)
        found.caveats.extend(caveat for caveat in limits.caveats if caveat not in found.caveats)
