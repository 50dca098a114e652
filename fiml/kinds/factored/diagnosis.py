"""What can go wrong with a factored model."""

from collections.abc import Iterator

from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics
from fiml.kinds.density.diagnosis import unsettled_integrals
from fiml.kinds.density.ridge_words import no_maximum

_SEPARATION = "That is separation: the predictors tell some rows' outcomes without error."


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
        return "The model may be too rich for these data, so simplify it."

    def caveats(self) -> Iterator[str]:
        return unsettled_integrals(self.solution)
