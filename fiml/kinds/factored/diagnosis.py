"""What can go wrong with a factored model."""

from collections.abc import Iterator

import numpy as np

from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics
from fiml.kinds.density.diagnosis import unsettled_integrals
from fiml.kinds.density.ridge_words import no_maximum
from fiml.kinds.factored.uncertainty import integrand_of

_SEPARATION = "That is separation: the predictors tell some rows' outcomes without error."


FAR_FROM_ZERO = 50  # standard deviations


class FactoredDiagnostics(Diagnostics):
    def unbounded(self, collapsing: list[str]) -> str:
        if self.solution.has_ridge:
            return no_maximum(self.solution, _SEPARATION)
        if not collapsing:
            return ""
        return (
            f"The likelihood has no maximum, so the figures are not estimates: it levels off in {listing(collapsing)}, "
            "which can grow without limit. That happens when a predictor separates an outcome's values."
        )

    def way_to_converge(self) -> str:
        integrand = integrand_of(self.solution)
        variables, ratios = integrand.equations.variables, np.abs(integrand.centre) / integrand.spread
        if far := [one.name for one, ratio in zip(variables, ratios, strict=False) if ratio > FAR_FROM_ZERO]:
            return (
                f"The values of {listing(far)} lie far from 0 for their spread, so their slopes can hardly be told "
                "from the intercept. Centre them, by taking off a typical value."
            )
        return "The model may be too rich for these data, so simplify it."

    def caveats(self) -> Iterator[str]:
        return unsettled_integrals(self.solution)
