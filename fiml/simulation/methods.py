"""What each method makes of a batch of replications. Every entry of INTERVALS is a method here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fiml.estimands.admissibility import admissible
from fiml.estimands.estimand import Estimand
from fiml.imputation.combine import pooled_limits
from fiml.information.estimates import estimate
from fiml.information.running_off import RUNNING_OFF
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Options
from fiml.intervals.reduced_bias import with_reduced_bias
from fiml.numerics.arrays import Array
from fiml.simulation.design import Replications

IMPUTATIONS = {"mi_ml": "ml", "mi_posterior": "posterior"}


@dataclass(frozen=True)
class Results:
    """One method's estimates and limits, as (batch, estimands), with NaN where a replication gave none."""

    estimate: Array
    lower: Array
    upper: Array
    inadmissible: Array  # (batch,)
    runs_off: Array  # where the fit has no finite estimate, and may yet have an interval


@dataclass(frozen=True)
class Analysis:
    estimands: Sequence[Estimand]
    methods: Sequence[str]
    options: Options
    m: int = 20
    prior_df: float = 2

    def results(self, replications: Replications) -> Iterator[Results]:
        options, estimates = replace(self.options, p_values=False, progress=False, seed_of=replications.seed_of), None
        for method in self.methods:
            if method in IMPUTATIONS:
                yield self._imputed(replications, IMPUTATIONS[method], options)
                continue
            solution = replications.solution
            converged = solution.maximum.converged
            if estimates is None:
                estimates = estimate(solution, self.estimands, options.df_complete, options.df_rule)
                shown = with_reduced_bias(solution, estimates, options) if options.reduce_bias else estimates
                improper = converged & ~admissible(solution.coordinates, solution.point)
            limits = INTERVALS[method](solution, estimates, replace(options, interval=method))
            values, lower, upper = np.where(converged[:, None], [shown.estimate, limits.lower, limits.upper], np.nan)
            yield Results(values, lower, upper, improper.copy(), np.isin(estimates.note, RUNNING_OFF))

    def _imputed(self, replications: Replications, method: str, options: Options) -> Results:
        completed, usable = replications.imputed(method, self.m, self.prior_df)
        figures, improper = np.full((3, len(usable), len(self.estimands)), np.nan), np.zeros(len(usable), bool)
        if usable.any():
            solution = replications.design.fit([group[usable].reshape(-1, *group.shape[2:]) for group in completed])
            pooled, limits = pooled_limits(solution, self.estimands, options, method, self.m)
            converged = solution.maximum.converged.reshape(-1, self.m).min(axis=1)
            figures[:, usable] = np.where(converged[:, None], [pooled.estimate, limits.lower, limits.upper], np.nan)
            improper[usable] = converged & ~admissible(solution.coordinates, solution.point).reshape(-1, self.m).all(
                axis=1
            )
        return Results(figures[0], figures[1], figures[2], improper, np.zeros(figures[0].shape, bool))
