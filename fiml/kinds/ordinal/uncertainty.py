"""Which interval holds with ordinal variables, and for which thresholds none does."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.estimand import Estimand
from fiml.information.solution import Solution
from fiml.information.uncertainty import Uncertainty
from fiml.numerics.arrays import Array

SPARSE = "approximate: fewer than 5 rows lie above, or below, this threshold"
FEWEST_BEYOND = 5


class OrdinalUncertainty(Uncertainty):
    trusted_interval = "profile"

    def cautions(self, estimands: Sequence[Estimand], interval: str) -> Iterator[tuple[Array, str]]:
        yield _is_in_a_thin_tail(self.solution, estimands), SPARSE

    def drawn_rows(self) -> list[RowStack]:
        from fiml.kinds.ordinal.likelihood.draws import drawn_like

        solution = self.solution
        groups = enumerate(zip(solution.coordinates.inputs(solution.point), solution.rows, strict=True))
        return [drawn_like(solution.table, group, inputs.array[0], rows) for group, (inputs, rows) in groups]


def _is_in_a_thin_tail(solution: Solution, estimands: Sequence[Estimand]) -> Array:
    table, thin = solution.table, set()
    for (name, group), rows in table.thresholds.items():
        stack, place = solution.rows[group], table.position[name]
        below = np.cumsum(
            np.bincount(stack.values[0, stack.present[0, :, place], place].astype(int), minlength=len(rows) + 1)
        )
        fewest = np.minimum(below, below[-1] - below)
        thin |= {
            (name, "|", row.rhs, table.blocks[group])
            for row in compress(rows, (fewest < FEWEST_BEYOND) & (below[-1] > 0))
        }
    return np.array([estimand[:4] in thin for estimand in estimands], bool)
