"""Pooled estimates of any estimands, from the fits of one model to many completed data sets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fiml.estimands.estimand import Estimand, evaluate
from fiml.imputation.rules import rubin, total_cov, within_between
from fiml.information.estimates import Estimates, estimate
from fiml.information.f_test import Sampling, from_fit
from fiml.information.missing_information import observed_df
from fiml.information.solution import Solution
from fiml.information.uncertainty import complete_counts
from fiml.intervals.methods import wald_method
from fiml.intervals.records import Limits, Options
from fiml.numerics.arrays import Array, transpose


def pooled_limits(
    solution: Solution, estimands: Sequence[Estimand], options: Options, method: str, m: int, floor: bool = True
) -> tuple[Estimates, Limits]:
    """The pooled estimates and limits. Each run of `m` problems in the solution holds one data set's imputations."""
    estimates = _combine(solution, estimands, options, method, m, floor)
    return estimates, wald_method(estimates, partial(_pooled_parts, solution, method, m), options)


def _runs(m: int, array: Array) -> Array:
    return array.reshape(len(array) // m, m, *array.shape[1:])


def _combine(
    solution: Solution, estimands: Sequence[Estimand], options: Options, method: str, m: int, floor: bool = True
) -> Estimates:
    each, runs = estimate(solution, estimands, options.df_complete, options.df_rule), partial(_runs, m)
    df = options.df_complete or complete_counts(solution, estimands, each.gradient).df[::m]
    gradient = runs(each.gradient).mean(axis=1)
    if method == "ml":
        pooled = within_between(runs(each.estimate), gradient, runs(solution.point), runs(solution.cov), np.asarray(df))
    else:
        pooled = rubin(runs(each.estimate), runs(each.se) ** 2, np.asarray(df), floor)
    constant, lacking = runs(each.se == 0).all(axis=1), runs(np.isnan(each.se)).any(axis=1)
    se = np.where(constant, 0.0, np.where(lacking, np.nan, pooled.se))
    fmi, df = (np.where(se > 0, figure, np.nan) for figure in (pooled.fmi, pooled.df))
    note = np.where(se > 0, "", runs(each.note).max(axis=1))
    edge, rows = runs(each.edge).mean(axis=1), each.rows[::m] * (1 - np.nan_to_num(fmi))
    return Estimates(estimands, pooled.estimate, se, fmi, df, note, gradient, edge, rows, each.k[::m])


def _pooled_parts(solution: Solution, method: str, m: int, estimands: Sequence[Estimand]) -> tuple[Estimates, Sampling]:
    """The estimates and their sampling covariance, evaluated at the pooled parameters.

    They are not averaged over the imputations, since each imputation's own R-squared also holds the noise of its draws.
    """
    points, pooled = _runs(m, solution.point), _combine(solution, estimands, Options(), method, m)
    values, gradients = evaluate(estimands, solution.coordinates, points.mean(axis=1), order=1)
    cov = gradients @ total_cov(method, points, _runs(m, solution.cov)) @ transpose(gradients)
    each = estimate(solution, estimands)
    within, df_complete = from_fit(solution, each), complete_counts(solution, estimands, each.gradient).df[::m]
    noise = np.nan_to_num(np.maximum(1 / pooled.df - 1 / observed_df(pooled.fmi, df_complete), 0))

    def df_of(columns: Array, rank: Array) -> Array:
        """Combine the df due to the finite number of imputations with the df of each one's covariance matrix."""
        used, complete_df = columns.any(axis=2), within.df_of(columns.repeat(m, axis=0), rank.repeat(m))
        return 1 / ((noise * used).sum(axis=1) / used.sum(axis=1) + _runs(m, 1 / complete_df).mean(axis=1))

    pooled = replace(pooled, estimate=values, gradient=gradients)
    return pooled, Sampling(cov, df_of, within.clusters)
