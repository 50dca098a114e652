"""The likelihood ratio's p-value by the parametric bootstrap."""

from dataclasses import dataclass

import numpy as np

from fiml.assessment.indices import Figures
from fiml.assessment.measures import Measures
from fiml.information.solution import Solution
from fiml.intervals.bootstrap import Refits, normal_draws
from fiml.intervals.profile import refuse_robust
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.saturated import fit_saturated
from fiml.likelihood.solver import maximize
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner, batch_size_for


def bootstrap_test(measures: Measures, draws: int, seed: int, runner: Runner) -> Figures:
    """How often normal data from the fitted model, with the same patterns, give a larger chi-square."""
    measures.solution.refuse_ordinal("The bootstrap test of fit (bootstrap=)")
    refuse_robust(measures.solution, "The parametric bootstrap")
    if measures.failure or measures.likelihood["df"] <= 0:
        return {"pvalue.bootstrap": np.nan, "bootstrap.failed": np.nan}
    work = _ChiSquares(Refits.of(measures.solution, normal_draws(measures.solution), seed))
    moments = measures.solution.table.moment_count // len(measures.solution.table.group_names)
    size = batch_size_for(measures.solution.cells + moments**2, most=250)
    chisq = np.concatenate(list(runner.run(work, draws, size, "Bootstrap")))
    usable = chisq[np.isfinite(chisq)]
    share = (1 + (usable >= measures.standard["chisq"]).sum()) / (1 + len(usable))
    return {"pvalue.bootstrap": share if len(usable) else np.nan, "bootstrap.failed": draws - len(usable)}


@dataclass(frozen=True)
class _ChiSquares:
    refits: Refits

    def __call__(self, batch: range) -> Array:
        likelihood, found = self.refits.refit(batch)
        if not isinstance(likelihood, NormalLikelihood):
            from fiml.kinds.two_level.reference_fits import LevelReferences

            maximum = maximize(
                likelihood, np.where(found.converged[:, None], found.point, 0), most_evaluations=2, tolerance=1e-6
            )
            references = LevelReferences(Solution(self.refits.coordinates, likelihood, maximum, list))
            return 2 * (references.saturated_loglik - found.loglik)
        saturated = [fit_saturated(patterns) for patterns in likelihood.groups]
        return 2 * (
            np.sum([np.where(group.converged, group.loglik, np.nan) for group in saturated], axis=0) - found.loglik
        )
