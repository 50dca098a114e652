"""The warnings that differ for a two-level fit."""

from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics


class LevelDiagnostics(Diagnostics):
    def on_edges(self, edges: list[str]) -> str:
        return (
            "The likelihood has no maximum if the covariances between clusters may be inadmissible, so they were kept "
            f"admissible, as mixed-model programs keep them. The estimates lie on the edge, at {listing(edges)}."
        )

    def nonzero_intercepts(self, held: list[tuple[str, int]]) -> list[str]:
        """Report none: each level adds to a variable's mean, so the mean cannot judge one block's intercept."""
        return []
