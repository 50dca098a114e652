"""Rows in clusters, drawn from a two-level model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.model.blocks import Block
from fiml.model.path_coordinates import raw_moments
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, inverse, unit_diagonal
from fiml.numerics.batches import Streams


@dataclass(frozen=True)
class ClusterSource:
    """Generates one group's clustered rows, at given values of the parameter table's rows."""

    variables: ClusterVariables
    values: Array
    first: Sequence[str] = ()  # further variables to come first

    @classmethod
    def each(cls, table: ParameterTable, values: Array) -> list[ClusterSource]:
        return [cls(ClusterVariables.of(table, group), values) for group in range(len(table.group_names))]

    @cached_property
    def levels(self) -> list[tuple[list[int], Array, Array]]:
        """Each level's variables, their means, and a root of their covariances. The slopes' predictors come first."""
        table, found = self.variables.table, []
        for block in self.variables.blocks:
            names = table.present(dict.fromkeys([*self.variables.predictors, *self.first, *table.observed]), block)
            places, (mean, cov) = self.variables.places(names), raw_moments(table, self.values, block)
            found.append((places, mean[places], _root(cov[np.ix_(places, places)], table.blocks[block])))
        return found

    def rows(self, within: Array, between: Array, cluster: Array) -> Array:
        """Build data (batch, rows, columns) from each level's uncorrelated noise of variance 1."""
        pairs = zip(self.levels, (within, between), strict=True)
        return self.rows_of([noise @ root.T for (_, _, root), noise in pairs], cluster)

    def rows_of(self, deviations: Sequence[Array], cluster: Array) -> Array:
        """Build data (batch, rows, columns) from each level's deviations from its means."""
        table, block = self.variables.table, self.variables.within
        parts = []
        for (places, mean, _), of_level in zip(self.levels, deviations, strict=True):
            parts.append(np.zeros((*of_level.shape[:2], len(table.observed))))
            parts[-1][..., places] = mean + of_level
        of_clusters, size = parts[1][:, cluster], len(table.columns)
        total = (parts[0] + of_clusters)[..., :size]
        reach = inverse(np.eye(len(table.position)) - table.matrices(self.values, block)[0])[1 : size + 1]
        for row in (row for row in table.random_paths if row.group == block):
            x, slope = self.variables.places([row.rhs, row.slope])
            total += (of_clusters[..., slope] * parts[0][..., x])[..., None] * reach[:, table.position[row.lhs]]
        return total

    @property
    def widths(self) -> list[int]:
        return [len(places) for places, _, _ in self.levels]


def _root(cov: Array, block: Block) -> Array:
    """A lower triangular root of a covariance matrix that may be singular."""
    sd = np.sqrt(np.abs(np.diag(cov)))
    values, vectors = np.linalg.eigh(unit_diagonal(cov))
    if values[0] < -1e-6 and np.linalg.eigvalsh(cov)[0] < -1e-12 * sd.max() ** 2 - 1e-14:
        raise FimlError(
            f"No data can be drawn from these values: the covariances{block.where} are not those of any population. "
            "Bound the variances with lower(0)*, or fix one at 0."
        )
    return sd[:, None] * np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="reduced")[1].T


def standardized_rows(coordinates: TwoLevelCoordinates, group: int, values: Array, cluster: Array) -> RowStack:
    """Standardize drawn values (batch, rows, columns). As in a fit, rows lacking a slope's predictor are left out."""
    variables, units = coordinates.variables[group], coordinates.data_units
    block = np.full(values.shape[2], variables.within)
    block[variables.places(variables.of_clusters)] = variables.between
    columns = np.arange(len(block))
    values = (values - units.center[block, columns]) / units.scale[block, columns]
    values[np.isnan(values[..., variables.places(variables.predictors)]).any(axis=2)] = np.nan
    return replace(RowStack.of(values), cluster=cluster)


@dataclass(frozen=True)
class ClusterDraws:
    """Normal data from a fit's estimates, with its own clusters and patterns."""

    coordinates: TwoLevelCoordinates
    sources: Sequence[ClusterSource]
    stacks: Sequence[RowStack]

    @classmethod
    def of(cls, likelihood: TwoLevelLikelihood, point: Array, stacks: Sequence[RowStack]) -> ClusterDraws:
        coordinates = likelihood.coordinates
        values = coordinates.table.values(coordinates.theta(point)[0])
        return cls(coordinates, ClusterSource.each(coordinates.table, values), stacks)

    @property
    def cells(self) -> int:
        return 4 * sum(stack.values.size for stack in self.stacks)

    def __call__(self, streams: Streams) -> TwoLevelLikelihood:
        drawn = []
        for group, (source, stack) in enumerate(zip(self.sources, self.stacks, strict=True)):
            cluster, (within, between) = stack.cluster_places, source.widths
            values = source.rows(
                streams.normal(len(cluster), within), streams.normal(cluster.max() + 1, between), cluster
            )
            values[:, ~stack.present[0, :, 1:]] = np.nan
            drawn.append(standardized_rows(self.coordinates, group, values, cluster))
        return TwoLevelLikelihood.of(self.coordinates, drawn)
