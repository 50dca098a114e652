"""Fits to shifted data, whose standard errors keep the fit's own share of missing information.

Cro, Carpenter and Kenward (2019) call that information-anchored.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fiml.estimands.estimand import Estimand
from fiml.information.estimates import Estimates, estimate
from fiml.information.f_test import Sampling, from_fit
from fiml.information.solution import Solution, solution_of
from fiml.intervals.methods import wald_method
from fiml.intervals.records import Limits, Options
from fiml.likelihood.solver import maximize
from fiml.numerics.arrays import Array, outer
from fiml.numerics.batches import batch_size_for
from fiml.sensitivity.shifted_data import ShiftedData

TOLERANCE = 1e-12


class Shifted(NamedTuple):
    """One shift's figures, as those of a single problem."""

    estimates: Estimates
    limits: Limits
    converged: bool


@dataclass(frozen=True)
class Anchored:
    anchor: Solution
    shifted: Solution  # its first problem has no shift

    @classmethod
    def at(cls, anchor: Solution, data: ShiftedData, shifts: Array) -> Anchored:
        likelihood, start = data.likelihood_at(np.append(0, shifts)), np.repeat(anchor.point, 1 + len(shifts), axis=0)
        found = maximize(likelihood, start, anchor.constraints, tolerance=TOLERANCE, most_evaluations=100, cold=True)
        return cls(anchor, solution_of(anchor.coordinates, likelihood, found, anchor.load_rows))

    @np.errstate(all="ignore")
    def _both(self, estimands: Sequence[Estimand], options: Options) -> tuple[Estimates, Estimates, Array]:
        """The fit's figures, those of each shift, and the ratio of their standard errors."""
        at_fit = estimate(self.anchor, estimands, options.df_complete, options.df_rule)
        complete = estimate(self.shifted, estimands, df_complete=np.inf)
        ratio = np.where(complete.se[:1] > 0, complete.se / complete.se[:1], np.where(complete.se > 0, np.nan, 1))
        values = np.where(self.shifted.maximum.converged[:, None], complete.estimate, np.nan)
        kept: dict[str, Any] = {
            name: np.repeat(getattr(at_fit, name), len(values), axis=0) for name in ("fmi", "df", "rows", "k")
        }
        edge = at_fit.edge + complete.edge - complete.edge[:1]
        return at_fit, replace(complete, estimate=values, se=at_fit.se * ratio, edge=edge, **kept), ratio

    def _parts(self, estimands: Sequence[Estimand]) -> tuple[Estimates, Sampling]:
        at_fit, each, ratio = self._both(estimands, Options())
        sampling = from_fit(self.anchor, at_fit)
        return each, replace(sampling, cov=sampling.cov * outer(ratio, ratio))

    def limits(self, estimands: Sequence[Estimand], options: Options) -> tuple[Estimates, Limits]:
        """The estimates and the Wald limits at each shift. The first problem is the one with no shift."""
        each = self._both(estimands, options)[1]
        return each, wald_method(each, self._parts, options)


def at_shifts(
    anchor: Solution, data: ShiftedData, shifts: Array, estimands: Sequence[Estimand], options: Options
) -> Iterator[Shifted]:
    """The figures of each shift in turn. They are worked out in batches, so that many shifts take little memory."""
    size, is_wald = batch_size_for(anchor.cells), options.interval in ("t", "z")
    for first in range(0, len(shifts), size):
        anchored = Anchored.at(anchor, data, shifts[first : first + size])
        estimates, limits = anchored.limits(estimands, options if is_wald else replace(options, interval="t"))
        for problem in range(1, len(estimates.se)):
            yield Shifted(*_one_of(estimates, limits, problem), bool(anchored.shifted.maximum.converged[problem]))


def _one_of(estimates: Estimates, limits: Limits, problem: int) -> tuple[Estimates, Limits]:
    part = partial(np.take, indices=[problem], axis=0)
    figures = (part(getattr(estimates, field.name)) for field in fields(Estimates)[1:])
    ends = (part(getattr(limits, field.name)) for field in fields(Limits)[:5])
    return Estimates(estimates.estimands, *figures), Limits(*ends)
