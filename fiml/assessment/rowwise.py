"""Results for each row of the data, under the data's own index."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.sample import Sample
from fiml.estimands.model_at import model_at
from fiml.information.residuals import Residuals
from fiml.information.solution import Solution
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Rowwise:
    solution: Solution
    sample: Sample

    def logliks(self) -> pd.Series:
        """Each row's log-likelihood. A row that the fit leaves out adds nothing, and so has 0."""
        solution, sample = self.solution, self.sample
        solution.kind.require(Feature.ROW_LOGLIK)
        rows = sample.rows
        values, size = np.zeros(len(rows.values)), len(solution.table.observed)
        for group, stack in enumerate(solution.rows):
            scale = solution.coordinates.units.scale[group, :size]
            change_of_units = stack.present[0, :, 1:] @ np.log(scale) * stack.weights[0]
            values[rows.used & (rows.group == group)] = solution.here.row_logliks(group, stack)[0] - change_of_units
        return pd.Series(values, rows.index, name="loglik")

    def scores(self) -> pd.DataFrame:
        solution, sample = self.solution, self.sample
        solution.kind.require(Feature.ROW_SCORES)
        rows = sample.rows
        values = np.zeros((len(rows.values), solution.point.shape[1]))
        for group, stack in enumerate(solution.rows):
            places = np.flatnonzero(rows.used & (rows.group == group))
            for part, block in solution.here.row_scores(group, stack):
                values[places[part]] = block[0] @ solution.jacobians[1]
        return pd.DataFrame(values, rows.index, solution.table.names)

    def factor_scores(self) -> pd.DataFrame:
        if not self.solution.table.latent:
            raise FimlError("The model has no latent variables, and so no factor scores.")
        return self.predictions(self.solution.table.latent)

    def predictions(self, names: Sequence[str]) -> pd.DataFrame:
        """Each variable's conditional mean given the row's observed values, and then its conditional SD."""
        solution, sample = self.solution, self.sample
        table, units, size = solution.table, solution.coordinates.units, len(solution.table.observed)
        solution.check_predictable()
        rows, places = sample.rows, np.array([table.position[name] for name in names])
        model = model_at(solution.coordinates, solution.point, 0)
        means, sds = np.full((2, len(rows.values), len(names)), np.nan)
        for group in range(len(table.blocks)):
            members, center, scale = rows.group == group, units.center[group], units.scale[group]
            if members.any():
                values = sample.numbered((rows.values[members] - center[:size]) / scale[:size], group)
                if set(names) <= set(table.latent):
                    # Their covariances with the factors are 0 only to identify the model, and would distort scores.
                    values[:, np.isin(table.observed, table.auxiliary)] = np.nan
                mean, variance = self.conditional(group, values, places)
                shifts = [model.jet(model.shift(name, group)).value[0] for name in names]
                means[members] = center[places - 1] - shifts + mean * scale[places - 1]
                sds[members] = np.sqrt(np.where(variance < -1e-9, np.nan, np.maximum(variance, 0))) * scale[places - 1]
        for column, place in enumerate(places):
            if place <= size:
                seen = ~np.isnan(rows.values[:, place - 1])
                means[seen, column], sds[seen, column] = rows.values[seen, place - 1], 0
        for name, group in table.absent:
            if name in names:
                means[rows.group == group, names.index(name)] = sds[rows.group == group, names.index(name)] = np.nan
        return pd.DataFrame(np.hstack([means, sds]), rows.index, [*names, *(f"{name}_se" for name in names)])

    def conditional(self, group: int, values: Array, places: Array) -> tuple[Array, Array]:
        """The means and variances of the variables at these places, given each row's standardized values."""
        raise self.solution.kind.refusal(Feature.PREDICT_MISSING)

    def cluster_effects(self) -> pd.DataFrame:
        raise self.solution.kind.refusal(Feature.CLUSTER_EFFECTS)

    def residuals(self) -> Iterable[Residuals]:
        """The residuals that the likelihood takes to be normal, so that the report's advice can check them."""
        return ()


def rowwise_of(solution: Solution, sample: Sample) -> Rowwise:
    return solution.kind.version_of(Rowwise)(solution, sample)
