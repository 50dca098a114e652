"""What can go wrong with WLSMV in particular."""

from collections.abc import Iterator

from fiml.kinds.ordinal.diagnosis import OrdinalDiagnostics
from fiml.kinds.wlsmv.criterion.criterion import LeastSquares

NEARLY_ONE = 0.99


class LeastSquaresDiagnostics(OrdinalDiagnostics):
    def caveats(self) -> Iterator[str]:
        assert isinstance(self.solution.likelihood, LeastSquares)
        return _perfect_pairs(self.solution.likelihood)


def _perfect_pairs(criterion: LeastSquares) -> Iterator[str]:
    pairs = {
        f"{layout.names[j]!r} and {layout.names[k]!r}": None
        for layout, targets in zip(criterion.layouts, criterion.targets, strict=True)
        for (j, k), rho in zip(layout.pairs, targets[0, layout.margins[-1].stop :], strict=True)
        if max(j, k) < len(layout.counts) and abs(rho) > NEARLY_ONE
    }
    if pairs:
        yield (
            f"The polychoric correlation of {'; '.join([*pairs][:5])} is nearly perfect, so WLSMV's weights, errors "
            "and test cannot be trusted. Drop one of the two."
        )
