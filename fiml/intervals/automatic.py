"""`interval="auto"`: each row's limits by the method that was chosen for it, or by the next if that gives none."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from fiml.information.estimates import Estimates
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.choice import choose, units_if_any
from fiml.intervals.doubts import lengthening
from fiml.intervals.records import SHORT_NAMES, Limits, Options
from fiml.numerics.arrays import Array

Methods = Mapping[str, Callable[[Solution, Estimates, Options], Limits]]


def automatic_limits(methods: Methods, solution: Solution, estimates: Estimates, options: Options) -> Limits:
    units, by_likelihood = units_if_any(solution), uncertainty_of(solution).best_likelihood_interval
    chosen, worth = choose(solution, estimates, units)
    found = replace(Limits.missing(estimates), se=estimates.se.copy(), df=estimates.df.copy(), method=chosen.copy())
    run = partial(_Run.of, methods, solution, estimates, options)

    for jackknife in run("jackknife", chosen == "jackknife"):
        too_long = jackknife.wanted & (lengthening(jackknife.estimates, jackknife.limits) > worth[jackknife.cells])
        chosen[jackknife.cells] = np.where(too_long, by_likelihood, chosen[jackknife.cells])
        jackknife.enter(found, ~too_long)
    for method in ("t", "rstar", "profile"):
        for other in run(method, chosen == method):
            other.enter(found)
    for method in filter(None, [by_likelihood, "jackknife" if units else "", "t"]):
        lacking = (np.isnan(found.lower) | np.isnan(found.upper)) & (estimates.se > 0)
        for other in run(method, lacking & (chosen != "t") & (chosen != method)):
            other.enter(found, other.limits.lower <= other.limits.upper)
    for method in set(chosen[chosen != found.method].tolist()):
        stood_in = (chosen == method) & (found.method != method)
        add_note(found.note, stood_in, f"approximate: {SHORT_NAMES[method]} would be better, but found no limit")
    found.details["rows_checked"] = units is not None
    return found


@dataclass(frozen=True)
class _Run:
    """One method's limits, for the fewest problems and estimands that hold all the cells where they are wanted."""

    method: str
    cells: tuple[Array, ...]  # the index of those problems and estimands among all
    wanted: Array
    estimates: Estimates
    limits: Limits

    @classmethod
    def of(
        cls, methods: Methods, solution: Solution, estimates: Estimates, options: Options, method: str, wanted: Array
    ) -> Iterator[Self]:
        """Yield the run, unless it is wanted nowhere."""
        problems, places = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
        if len(problems):
            cells, part = np.ix_(problems, places), estimates.among(problems, places)
            part.se[~wanted[cells]], part.note[~wanted[cells]] = np.nan, ""  # so that no profile is followed there
            # All of a table's limits must be around the same maximum.
            limits = methods[method](solution.take(problems), part, replace(options, interval=method, climbs=False))
            yield cls(method, cells, wanted[cells], part, limits)

    def enter(self, found: Limits, accepted: Array | bool = True) -> None:
        """Copy the figures of the cells that are wanted and accepted."""
        if not (taken := self.wanted & accepted).any():
            return
        where = tuple(np.broadcast_to(index, taken.shape)[taken] for index in self.cells)
        own = replace(self.limits, method=np.full(taken.shape, self.method, object))
        for name in ("statistic", "p_value", "lower", "upper", "note", "se", "df", "method"):
            if (figures := getattr(own, name)) is not None:
                getattr(found, name)[where] = figures[taken]
        found.details.update(own.details)
        found.caveats.extend(caveat for caveat in own.caveats if caveat not in found.caveats)
