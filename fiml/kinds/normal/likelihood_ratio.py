"""The likelihood-ratio chi-square of each problem in a batch, and when its p-value cannot be taken at its word."""

import numpy as np
from scipy import special

from fiml.assessment.indices import TOLERATED_SIZE
from fiml.data.stacks import cluster_count
from fiml.information.solution import Solution
from fiml.kinds.normal.chisq_scaling import misfit_trace
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.saturated import FreeMoments, fit_saturated
from fiml.likelihood.scores import score_products
from fiml.numerics.arrays import Array, diagonal, inverse


def chi_squares(solution: Solution) -> Array:
    """Each problem's chi-square against the saturated model, or NaN where either fit failed.

    With robust errors it is scaled, as by `ChisqScaling.robust_factor`.
    """
    saturated = [fit_saturated(patterns) for patterns in solution.normal.groups]
    usable = solution.maximum.converged & np.all([group.converged for group in saturated], axis=0)
    chisq = np.where(usable, 2 * (sum(group.loglik for group in saturated) - solution.maximum.loglik), np.nan)
    if not solution.is_robust:
        return chisq
    structure = FreeMoments(len(solution.table.observed) + 1)
    trace = misfit_trace(solution)
    if solution.errors == "satorra_bentler":
        return chisq * batch_df(solution) / np.where(trace > 0, trace, np.nan)
    for patterns, unrestricted, stack in zip(solution.normal.groups, saturated, solution.rows, strict=True):
        here = ClosedForms(structure, structure.point(unrestricted.moments), [patterns])
        unseen = (np.abs(diagonal(here.information)) < 1e-12)[..., None] * np.eye(here.gradient.shape[1])
        trace += (inverse(here.information + unseen) * score_products(here, [stack])).sum(axis=(1, 2))
    return chisq * batch_df(solution) / np.where(trace > 0, trace, np.nan)


def batch_df(solution: Solution) -> Array:
    """Each problem's df: the number of moments that the data inform, less the number of free parameters."""
    moments = sum((np.tril(group.pair_counts) > 0).sum(axis=(1, 2)) - 1 for group in solution.normal.groups)
    return moments - solution.free_parameters


def rejects_too_often(solution: Solution, df: float) -> bool:
    """Whether a chi-square test on these df would reject too often.

    It is judged by Yuan's (2015) correction, with the number of rows that a typical pair of variables has.
    """
    rows = [
        1 / np.mean(1 / pairs[pairs > 0])
        for pairs in (group.pair_counts[0, 1:, 1:] for group in solution.normal.groups)
    ]
    units = min(min(rows), cluster_count(solution.rows)) if solution.errors == "cluster" else np.mean(rows)
    factor = 1 - (2.381 + 0.361 * len(solution.table.observed)) / units
    return bool(df > 0 and special.chdtrc(df, max(factor, 0) * special.chdtri(df, 0.05)) > TOLERATED_SIZE)
