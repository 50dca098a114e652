"""The standard errors, fractions of missing information and degrees of freedom of any estimands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fiml.estimands.estimand import Estimand, evaluate
from fiml.estimands.wald_scales import edges
from fiml.information.missing_information import degrees_of_freedom, variances_of
from fiml.information.notes import blank_notes
from fiml.information.running_off import mark_running_off
from fiml.information.solution import Solution
from fiml.information.uncertainty import complete_counts, uncertainty_of
from fiml.numerics.arrays import Array, quadratic

NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "not estimable"
AT_BOUND = "at a bound"
NO_FMI = "no fmi, so the df ignore the missing values: the complete-data information is unusable here"


@dataclass(frozen=True)
class Estimates:
    """Estimates with their standard errors, fmi, degrees of freedom and notes. Arrays are (batch, estimands)."""

    estimands: Sequence[Estimand]
    estimate: Array
    se: Array  # 0 for a constant, and NaN where there is none
    fmi: Array
    df: Array
    note: Array
    gradient: Array  # (batch, estimands, coordinates)
    edge: Array  # the edge of the estimand's Wald scale; see `wald_scales`
    rows: Array  # the effective sample size, n (1 - fmi)
    k: Array  # the coefficients in its equation

    @property
    def scales(self) -> Array:
        return np.array([estimand.scale for estimand in self.estimands], str)

    @property
    def nulls(self) -> Array:
        return np.array([estimand.null for estimand in self.estimands], float)

    def among(self, problems: Array, places: Array) -> Estimates:
        """A copy that holds only these problems and these estimands."""
        figures = (getattr(self, field.name)[np.ix_(problems, places)] for field in fields(self)[1:])
        return Estimates([self.estimands[place] for place in places.tolist()], *figures)

    def part(self, places: slice) -> Estimates:
        return Estimates(self.estimands[places], *(getattr(self, field.name)[:, places] for field in fields(self)[1:]))


@np.errstate(all="ignore")
def estimate(
    solution: Solution, estimands: Sequence[Estimand], df_complete: float | None = None, df_rule: str = "general"
) -> Estimates:
    values, gradients = evaluate(estimands, solution.coordinates, solution.point, order=1)
    variances = variances_of(gradients, solution.observed_cov, solution.complete_cov)
    se = np.sqrt(variances.observed if solution.errors == "observed" else quadratic(gradients, solution.cov))
    note = _mark_exceptions(solution, values, se, gradients)
    if solution.has_ridge:
        se[mark_running_off(solution, estimands, values, gradients, note)] = np.nan
    variances.fmi[~(se > 0)] = np.nan
    loss = uncertainty_of(solution).loss(variances, se, gradients)
    note[loss.unknown & (note == "")] = NO_FMI

    rows, k, df = complete_counts(solution, estimands, gradients)
    if df_complete is not None:
        df = np.full(values.shape, float(df_complete))
    df = np.where(se > 0, degrees_of_freedom(df_rule, loss.share, df, 1 if solution.errors == "cluster" else k), np.nan)
    scales = np.array([estimand.scale for estimand in estimands], str)
    edge = edges(scales, values, np.sqrt(loss.complete_variance), rows)
    counts = rows * (1 - np.nan_to_num(loss.share)), np.broadcast_to(k, values.shape)
    return Estimates(estimands, values, se, loss.fmi, df, note, gradients, edge, *counts)


def _mark_exceptions(solution: Solution, values: Array, se: Array, gradients: Array) -> Array:
    """Each estimand's note. In place, a constant's standard error becomes 0, and what is not estimable becomes NaN."""
    converged = solution.maximum.converged[:, None]
    constant, pinned = ~gradients.any(axis=2), solution.freedom.pinned(gradients) & converged
    undetermined = solution.freedom.undetermined(gradients) & converged
    note = blank_notes(values.shape)
    note[np.isnan(se)] = "the information is not positive definite"
    note[~np.isfinite(values + gradients.sum(axis=2))] = "not defined at these estimates"
    note[~converged[:, 0]] = NOT_CONVERGED
    note[constant | pinned] = ""
    if (solution.maximum.active & ~solution.constraints.equality).any():
        note[pinned & ~solution.freedom_of_equalities.pinned(gradients)] = AT_BOUND
    note[undetermined] = NOT_ESTIMABLE
    se[constant | pinned] = 0
    values[undetermined] = se[undetermined | ~np.isfinite(values)] = np.nan
    return note
