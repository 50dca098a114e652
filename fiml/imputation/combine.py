"""Pooled estimates of any estimands, from the fits of one model to many completed data sets."""

from collections.abc import Sequence

import numpy as np

from fiml.arrays import Array
from fiml.imputation.rules import rubin, within_between
from fiml.inference.complete_df import complete_counts
from fiml.inference.estimands import Estimand
from fiml.inference.estimates import estimate
from fiml.inference.records import Estimates, Options
from fiml.inference.solution import Solution


def combine(
    solution: Solution, estimands: Sequence[Estimand], options: Options, method: str, m: int, floor: bool = True
) -> Estimates:
    """Each run of `m` problems in the solution holds the imputations of one data set."""
    each = estimate(solution, estimands, options)

    def runs(array: Array) -> Array:
        return array.reshape(len(array) // m, m, *array.shape[1:])

    df = options.df_complete or complete_counts(solution, estimands, each.gradient).df[::m]
    gradient = runs(each.gradient).mean(axis=1)
    if method == "ml":
        pooled = within_between(runs(each.estimate), gradient, runs(solution.point), runs(solution.cov), np.asarray(df))
    else:
        pooled = rubin(runs(each.estimate), runs(each.se) ** 2, np.asarray(df), floor)
    constant, lacking = runs(each.se == 0).all(axis=1), runs(np.isnan(each.se)).any(axis=1)
    se = np.where(constant, 0.0, np.where(lacking, np.nan, pooled.se))
    fmi, df = (np.where(se > 0, own, np.nan) for own in (pooled.fmi, pooled.df))
    note = np.where(se > 0, "", runs(each.note).max(axis=1))
    edge, rows = runs(each.edge).mean(axis=1), each.rows[::m] * (1 - np.nan_to_num(fmi))
    return Estimates(estimands, pooled.estimate, se, fmi, df, note, gradient, edge, rows, each.k[::m])
