"""The likelihood ratio's p-value by the parametric bootstrap."""

from dataclasses import dataclass

import numpy as np

from fiml.assessment.indices import Figures
from fiml.assessment.measures import Measures, RatioMeasures
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.bootstrap import Refits
from fiml.intervals.profile import refuse_robust
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Runner, batch_size_for


def bootstrap_test(measures: Measures, draws: int, seed: int, runner: Runner) -> Figures:
    """How often normal data from the fitted model, with the same patterns, give a larger chi-square."""
    measures.solution.kind.require(Feature.BOOTSTRAP_TEST)
    assert isinstance(measures, RatioMeasures)
    refuse_robust(measures.solution, "The parametric bootstrap")
    if measures.failure or measures.likelihood["df"] <= 0:
        return {"pvalue.bootstrap": np.nan, "bootstrap.failed": np.nan}
    work = _ChiSquares(Refits.of(measures.solution, uncertainty_of(measures.solution).sampler(), seed), type(measures))
    moments = measures.solution.table.moment_count // len(measures.solution.table.group_names)
    size = batch_size_for(measures.solution.cells + moments**2, most=250)
    chisq = np.concatenate(list(runner.run(work, draws, size, "Bootstrap")))
    usable = chisq[np.isfinite(chisq)]
    share = (1 + (usable >= measures.standard["chisq"]).sum()) / (1 + len(usable))
    return {"pvalue.bootstrap": share if len(usable) else np.nan, "bootstrap.failed": draws - len(usable)}


@dataclass(frozen=True)
class _ChiSquares:
    refits: Refits
    measures: type[RatioMeasures]

    def __call__(self, batch: range) -> Array:
        likelihood, found = self.refits.refit(batch)
        return 2 * (self.measures.saturated_on(self.refits.coordinates, likelihood, found) - found.loglik)
