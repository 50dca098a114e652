"""A density's degrees of freedom, and the rows over which its r* takes expectations."""

from collections.abc import Iterator, Sequence

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.estimand import Estimand
from fiml.information.complete_df import Counts, Reach, row_counts
from fiml.information.uncertainty import Uncertainty
from fiml.kinds.density.diagnosis import integrated
from fiml.kinds.density.draws import drawn_like
from fiml.numerics.arrays import Array

# Rows for each parameter: with the first, the sample's own do as well as draws; under the second, they do poorly.
PLENTY, FEW = 100, 5
FROM_FEW_ROWS = "approximate: r* rests on the sample's own rows, which are few for so many parameters"


class DensityUncertainty(Uncertainty):
    trusted_interval = "rstar"

    def counts(self, reach: Reach, gradients: Array) -> Counts:
        """k is the number of the density's parameters, in each group that the estimand depends on."""
        parameters = integrated(self.solution.likelihood).integrand.parameters
        return row_counts(self.solution, reach._replace(k=reach.k * parameters))

    @property
    def _rows_for_a_parameter(self) -> float:
        likelihood = integrated(self.solution.likelihood)
        return float(likelihood.seen[0][likelihood.seen[0] > 0.5].min()) / likelihood.integrand.parameters

    def drawn_rows(self) -> list[RowStack] | None:
        if self._rows_for_a_parameter >= PLENTY:
            return None
        likelihood, found = integrated(self.solution.likelihood), []
        for one in likelihood.integrals_at(self.solution.point):
            if (rows := drawn_like(one.integrand, one.units, one.weights[0], one.thetas[0])) is None:
                return None
            found.append(rows)
        return found

    def cautions(self, estimands: Sequence[Estimand], interval: str) -> Iterator[tuple[Array, str]]:
        if interval == "rstar" and self._rows_for_a_parameter < FEW and self.drawn_rows() is None:
            yield np.ones(len(estimands), bool), FROM_FEW_ROWS
