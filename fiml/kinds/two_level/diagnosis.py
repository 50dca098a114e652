"""What a two-level fit's caveats say differently."""

from fiml.common.words import listing
from fiml.fitting.diagnosis import Diagnostics


class LevelDiagnostics(Diagnostics):
    def on_edges(self, edges: list[str]) -> str:
        return (
            "The likelihood has no maximum if the covariances between clusters may be inadmissible, so they were kept "
            f"admissible, as mixed-model programs keep them. The estimates lie on the edge, at {listing(edges)}."
        )

    def nonzero_intercepts(self, held: list[tuple[str, int]]) -> list[str]:
        """Each level adds to a mean, so no one block's intercept can be judged by it."""
        return []
