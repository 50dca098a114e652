"""The normal responses behind a population's ordinal variables, whose categories are numbered from 0."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from fiml.common.errors import FimlError
from fiml.model.table import ParameterTable
from fiml.numerics import normal
from fiml.numerics.arrays import Array, diagonal, outer, unit_diagonal


@dataclass(frozen=True)
class CutResponses:
    means: Array  # (groups, variables), with the continuous variables
    covs: Array
    thresholds: list[dict[int, Array]]  # each group's, by the variable's place

    @classmethod
    def of(cls, table: ParameterTable, values: Array, means: Array, covs: Array) -> CutResponses:
        value = {id(row): number for row, number in zip(table.rows, values, strict=True)}
        found: list[dict[int, Array]] = [{} for _ in table.blocks]
        for (name, group), rows in table.thresholds.items():
            cuts = found[group][table.position[name] - 1] = np.array([value[id(row)] for row in rows])
            if not (np.diff(cuts) > 0).all():
                raise FimlError(f"The population's thresholds of {name!r} must rise, from t1 on.")
        return cls(means, covs, found)

    @property
    def sds(self) -> Array:
        return np.sqrt(diagonal(self.covs))

    def cut(self, group: int, standardized: Array) -> Array:
        """Convert standardized draws to original units, and those of ordinal variables to category numbers."""
        values = self.means[group] + self.sds[group] * standardized
        for place, cuts in self.thresholds[group].items():
            values[..., place] = np.searchsorted(cuts, values[..., place])
        return values

    def recorded_moments(self) -> tuple[Array, Array]:
        means, covs = self.means.copy(), self.covs.copy()
        for group, thresholds in enumerate(self.thresholds):
            rho, slopes = unit_diagonal(self.covs[group]), self.sds[group]
            z = {j: (cuts - means[group, j]) / slopes[j] for j, cuts in thresholds.items()}
            slopes[list(z)] = [normal.pdf(cuts).sum() for cuts in z.values()]
            covs[group] = rho * outer(slopes, slopes)
            for j, cuts in z.items():
                means[group, j], covs[group, j, j] = special.ndtr(-cuts).sum(), normal.variance_of_count(cuts)
            for j, k in combinations(z, 2):
                covs[group, j, k] = covs[group, k, j] = normal.covariance_of_counts(z[j], z[k], rho[j, k])
        return means, covs
