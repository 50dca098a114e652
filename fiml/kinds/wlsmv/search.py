"""The search for the minimum of the least-squares criterion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.search import Rough
from fiml.information.solution import Solution
from fiml.kinds.ordinal.search import OrdinalSearch
from fiml.kinds.wlsmv.criterion.criterion import LeastSquares
from fiml.kinds.wlsmv.criterion.statistics import Layout
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class LeastSquaresSearch(OrdinalSearch):
    @cached_property
    def _criterion(self) -> LeastSquares:
        table = self.specification.table
        layouts = [Layout.of(table, group, self.data.units) for group in range(len(table.blocks))]
        cells = self.data.sample.n * max(len(layout.structure[-1]) for layout in layouts)
        limits.check(cells, limits.RELOADED_CELLS, "rows times statistics for WLSMV")
        coordinates = self.specification.coordinates(self.start(self.data.pairwise_moments()), self.data.units)
        criterion = LeastSquares.of(coordinates, layouts, self.rows)
        for layout, (statistics,) in zip(layouts, criterion.statistics, strict=True):
            _check_statistics(layout, statistics.variances)
        return criterion

    def likelihood(self, coordinates: Coordinates) -> LeastSquares:
        return replace(self._criterion, coordinates=coordinates)

    def climb(self, theta: Array, most_evaluations: int = 250, rough: Rough | None = None) -> Solution:
        coordinates = self.specification.coordinates(theta, self.data.units)
        return self.maximized(
            self.likelihood(coordinates),
            coordinates,
            self.tolerance,
            most_evaluations,
            bool(rough),
            np.zeros((1, len(theta))),
        )


def _check_statistics(layout: Layout, variances: Array) -> None:
    lacking = ~np.isfinite(variances)
    if names := [name for name, margin in zip(layout.names, layout.margins, strict=True) if lacking[margin].any()]:
        raise FimlError(
            f"WLSMV cannot regress {listing(names)} on the predictors: they separate its categories perfectly, or are "
            "collinear in its rows. Merge categories, or drop a predictor."
        )
    if lacking.any():
        pair = (layout.names[j] for j in layout.pairs[lacking[layout.margins[-1].stop :].argmax()])
        raise FimlError(
            f'The rows that have both do not determine the correlation of {listing(pair)}. Use estimator="ml".'
        )
