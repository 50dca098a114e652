"""What can go wrong with a user's density: it is no density, or its integrals do not settle."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics
from fiml.fitting.search import estimates_of
from fiml.information.solution import Solution
from fiml.kinds.density.integral.likelihood import integrated
from fiml.kinds.density.normalization import check_normalization
from fiml.kinds.density.ridge_words import no_maximum

MOST_DRIFT = 0.02  # standard errors
MOST_LOGLIK_DRIFT = 0.2
_CAUSES = (
    "That happens when a predictor separates an outcome's values, or when a variance that is written as a logarithm "
    "is 0."
)


class DensityDiagnostics(Diagnostics):
    @cached_property
    def _not_normalized(self) -> str:
        solution, likelihood = self.solution, integrated(self.solution.likelihood)
        converged = solution.maximum.converged[0] and not solution.has_ridge
        theta = estimates_of(solution) if converged else np.array([row.start for row in solution.table.rows])
        when = "the estimates" if converged else "the starting values"
        return check_normalization(
            likelihood.integrand, likelihood.groups, theta[: likelihood.integrand.parameters], when
        ).caveat

    def unbounded(self, collapsing: list[str]) -> str:
        if self.solution.has_ridge:
            return no_maximum(self.solution, _CAUSES)
        if not collapsing:
            return ""
        return (
            f"The likelihood has no maximum, so the figures are not estimates: it levels off in {listing(collapsing)}, "
            f"which can move on without limit. {_CAUSES} {self._not_normalized}"
        ).strip()

    def way_to_converge(self) -> str:
        advice = "The data may be too few for it, or the density not smooth in its parameters. Try other starts."
        return f"{advice} {self._not_normalized}".strip()

    def way_to_identify(self, names: list[str]) -> str:
        return "Check that the density uses each parameter, and that no two of them do the same job."

    def caveats(self) -> Iterator[str]:
        if self._not_normalized:
            yield self._not_normalized
        yield from unsettled_integrals(self.solution)


def unsettled_integrals(solution: Solution) -> Iterator[str]:
    drift = integrated(solution.likelihood).drift
    if np.isnan(drift.estimates):
        yield "No finer rule of integration was within reach, so the accuracy of the estimates was not checked."
    elif drift.estimates > MOST_DRIFT or drift.loglik > MOST_LOGLIK_DRIFT:
        yield (
            "The integrals did not settle: a finer rule, which is beyond reach, would move an estimate by "
            f"{drift.estimates:.2g} standard errors, and the log-likelihood by {drift.loglik:.2g}. The usual cause "
            "is a density that jumps, or has several peaks, in a variable that is missing or latent."
        )
