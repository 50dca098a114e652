"""The generic step: any estimands' standard errors, missing information and degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fiml.estimands.estimand import Estimand, evaluate
from fiml.estimands.wald_scales import edges
from fiml.information.complete_df import complete_counts
from fiml.information.missing_information import degrees_of_freedom, fraction_missing
from fiml.information.notes import blank_notes
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, quadratic

NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "not estimable"
AT_BOUND = "at a bound"
NO_FMI = "no fmi, and the df do not allow for it: complete clusters have no information at these estimates"


@dataclass(frozen=True)
class Estimates:
    """Arrays are (batch, estimands)."""

    estimands: Sequence[Estimand]
    estimate: Array
    se: Array  # 0 for a constant, and NaN where there is none
    fmi: Array
    df: Array
    note: Array
    gradient: Array  # (batch, estimands, coordinates)
    edge: Array  # of its scale; see `wald_scales`
    rows: Array  # that inform it: n (1 - fmi)
    k: Array  # the coefficients in its equation

    @property
    def scales(self) -> Array:
        return np.array([estimand.scale for estimand in self.estimands], str)

    def part(self, places: slice) -> Estimates:
        return Estimates(self.estimands[places], *(getattr(self, field.name)[:, places] for field in fields(self)[1:]))


@np.errstate(all="ignore")
def estimate(
    solution: Solution, estimands: Sequence[Estimand], df_complete: float | None = None, df_rule: str = "general"
) -> Estimates:
    values, gradients = evaluate(estimands, solution.coordinates, solution.point, order=1)
    observed, complete = quadratic(gradients, solution.observed_cov), quadratic(gradients, solution.complete_cov)
    fmi = fraction_missing(observed, complete)
    se = np.sqrt(observed if solution.errors == "observed" else quadratic(gradients, solution.cov))
    rows, k, df = complete_counts(solution, estimands, gradients)
    if df_complete is not None:
        df = np.full(values.shape, float(df_complete))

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
    fmi[~(se > 0)] = np.nan
    lost = fmi
    if solution.likelihood.is_least_squares and not solution.is_complete:
        lost = solution.here.missing_share(gradients @ solution.model_cov)  # type: ignore[attr-defined]
    if solution.table.has_levels:
        # A between variance below 0 may suit the clusters as observed, and yet not the larger complete ones.
        note[(unknown := (se > 0) & np.isnan(complete)) & (note == "")] = NO_FMI
        lost, complete = np.where(unknown, 0, fmi), np.where(unknown, observed, complete)
    df = np.where(se > 0, degrees_of_freedom(df_rule, lost, df, 1 if solution.errors == "cluster" else k), np.nan)
    if solution.likelihood.is_least_squares:
        # Its criterion has no information to lose, nor to measure an edge by.
        fmi, complete = fmi if solution.is_complete else np.full(fmi.shape, np.nan), se**2
    edge = edges(np.array([estimand.scale for estimand in estimands], str), values, np.sqrt(complete), rows)
    counts = rows * (1 - np.nan_to_num(lost)), np.broadcast_to(k, values.shape)
    return Estimates(estimands, values, se, fmi, df, note, gradients, edge, *counts)
