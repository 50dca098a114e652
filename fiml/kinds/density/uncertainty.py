"""A density's degrees of freedom, and the rows over which its r* takes expectations."""

from collections.abc import Iterator, Sequence

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.estimand import Estimand
from fiml.information.complete_df import Counts, Reach, row_counts
from fiml.information.uncertainty import Uncertainty
from fiml.kinds.density.draws import drawn_like
from fiml.kinds.density.integral import own_rows
from fiml.kinds.density.integral.likelihood import integrated
from fiml.numerics.arrays import Array

FROM_FEW_ROWS = "approximate: r* rests on the sample's own rows, which are few for so many parameters"


class DensityUncertainty(Uncertainty):
    trusted_interval = "rstar"

    def counts(self, reach: Reach, gradients: Array) -> Counts:
        """k is the number of the density's parameters, in each group that the estimand depends on."""
        parameters = integrated(self.solution.likelihood).integrand.parameters
        return row_counts(self.solution, reach._replace(k=reach.k * parameters))

    def jointly(self, rows: Array, k: Array, fmi: Array) -> Array:
        """k counts every parameter, most of which an estimand hardly depends on, so it shrinks with the rows."""
        return (rows + k * fmi).mean(axis=1)

    def drawn_rows(self) -> list[RowStack] | None:
        likelihood, found = integrated(self.solution.likelihood), []
        modelled = np.array([kind is not None for kind in likelihood.integrand.ranges[: likelihood.integrand.columns]])
        if own_rows.are_better(self.solution, modelled):
            return None
        for one in likelihood.integrals_at(self.solution.point):
            if (rows := drawn_like(one.integrand, one.units, one.weights[0], one.thetas[0])) is None:
                return None
            found.append(rows)
        return found

    def cautions(self, estimands: Sequence[Estimand], interval: str) -> Iterator[tuple[Array, str]]:
        if interval == "rstar" and not own_rows.are_enough(self.solution) and self.drawn_rows() is None:
            yield np.ones(len(estimands), bool), FROM_FEW_ROWS
