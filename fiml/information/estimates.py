"""The generic step: any estimands' standard errors, missing information and degrees of freedom."""

from collections.abc import Sequence

import numpy as np

from fiml.estimands.estimand import Estimand, evaluate
from fiml.estimands.wald_scales import edges
from fiml.information.complete_df import complete_counts
from fiml.information.missing_information import degrees_of_freedom, fraction_missing
from fiml.information.solution import Solution
from fiml.intervals.records import Estimates, Options, blank_notes
from fiml.numerics.arrays import quadratic

NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "not estimable"
AT_BOUND = "at a bound"


@np.errstate(all="ignore")
def estimate(solution: Solution, estimands: Sequence[Estimand], options: Options) -> Estimates:
    values, gradients = evaluate(estimands, solution.coordinates, solution.point, order=1)
    observed, complete = quadratic(gradients, solution.observed_cov), quadratic(gradients, solution.complete_cov)
    fmi = fraction_missing(observed, complete)
    se = np.sqrt(observed if solution.errors == "observed" else quadratic(gradients, solution.cov))
    rows, k, df_complete = complete_counts(solution, estimands, gradients)
    if options.df_complete is not None:
        df_complete = np.full(values.shape, float(options.df_complete))

    converged = solution.maximum.converged[:, None]
    constant, pinned = ~gradients.any(axis=2), solution.freedom.pinned(gradients) & converged
    undetermined = solution.freedom.undetermined(gradients) & converged
    note = blank_notes(values.shape)
    note[np.isnan(se)] = "the information is not positive definite"
    note[~np.isfinite(values + gradients.sum(axis=2))] = "not defined at these estimates"
    note[~converged[:, 0]] = NOT_CONVERGED
    note[constant | pinned] = ""
    if (solution.maximum.active & ~solution.constraints.equality).any():
        equalities = np.broadcast_to(solution.constraints.equality, solution.maximum.active.shape)
        note[pinned & ~solution.freedom_under(equalities).pinned(gradients)] = AT_BOUND
    note[undetermined] = NOT_ESTIMABLE
    se[constant | pinned] = 0
    values[undetermined] = se[undetermined | ~np.isfinite(values)] = np.nan
    fmi[~(se > 0)] = np.nan
    df = np.where(
        se > 0, degrees_of_freedom(options.df_rule, fmi, df_complete, 1 if solution.errors == "cluster" else k), np.nan
    )
    edge = edges(np.array([own.scale for own in estimands], str), values, np.sqrt(complete), rows)
    counts = rows * (1 - np.nan_to_num(fmi)), np.broadcast_to(k, values.shape)
    return Estimates(estimands, values, se, fmi, df, note, gradients, edge, *counts)
