"""The likelihood of rows in clusters, whose units are the clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.likelihood.clusters import Clusters, in_blocks
from fiml.kinds.two_level.likelihood.completion import completed
from fiml.kinds.two_level.likelihood.evaluation import TwoLevelEvaluation
from fiml.likelihood.interface import Density, Evaluation, Summands
from fiml.likelihood.summed import SummedLikelihood
from fiml.numerics.arrays import Array


def _named(rows: RowStack, columns: Sequence[str], names: Sequence[str]) -> Array:
    """The named columns, as (batch, rows, names), with NaN for missing values and for names that are not columns."""
    values = np.where(rows.present, rows.values, np.nan)
    values[..., 0] = np.nan
    return values[..., [columns.index(name) + 1 if name in columns else 0 for name in names]]


def values_of_rows(variables: ClusterVariables, rows: RowStack) -> Array:
    return _named(rows, variables.table.columns, variables.of_rows)


def clusters_of(variables: ClusterVariables, rows: RowStack) -> list[Clusters]:
    """The clusters' cross-products, in blocks. `rows` has the data's columns, standardized."""
    cluster = rows.cluster_places
    in_rows = _named(
        rows, variables.table.columns, ["" if name in variables.of_rows else name for name in variables.of_clusters]
    )
    of_clusters = np.full((len(in_rows), cluster.max() + 1, in_rows.shape[2]), np.nan)
    problem, row, column = np.nonzero(~np.isnan(in_rows))
    of_clusters[problem, cluster[row], column] = in_rows[problem, row, column]
    return list(in_blocks(variables.shape, values_of_rows(variables, rows), rows.values[..., 0], cluster, of_clusters))


@dataclass(frozen=True)
class TwoLevelLikelihood(SummedLikelihood):
    coordinates: TwoLevelCoordinates
    groups: Sequence[Sequence[Clusters]]  # each in blocks

    @classmethod
    def of(cls, coordinates: TwoLevelCoordinates, rows: Sequence[RowStack]) -> Self:
        return cls(coordinates, [clusters_of(*pair) for pair in zip(coordinates.variables, rows, strict=True)])

    def completed(self, points: Array) -> TwoLevelLikelihood:
        """The expected complete-data likelihood at these points. The last result is cached."""
        if (key := points.tobytes()) not in self._completions:
            here = self.at(points)
            groups = (here if isinstance(here, TwoLevelEvaluation) else TwoLevelEvaluation(self, points)).groups
            self._completions.clear()
            self._completions[key] = replace(self, groups=[list(map(completed, group.terms)) for group in groups])
        return self._completions[key]

    @cached_property
    def _completions(self) -> dict[bytes, TwoLevelLikelihood]:
        return {}

    @property
    def density(self) -> Density:
        return self.density_of(0)

    def density_of(self, group: int) -> Density:
        from fiml.kinds.two_level.likelihood.density import cluster_density

        return cluster_density(self.groups[group][0].shape)

    @cached_property
    def summands(self) -> list[Summands]:
        return [_as_units(blocks) for blocks in self.groups]

    def complete_summands(self, points: Array) -> list[Summands]:
        return self.completed(points).summands

    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        raise NotImplementedError("A row has no density of its own, and the clusters' scores are in closed form")

    @cached_property
    def seen(self) -> Array:
        """The counts of units and of observed values in each block: rows at level 1, and clusters at level 2."""
        table, batch = self.coordinates.table, max(len(block.weights) for blocks in self.groups for block in blocks)
        seen = np.zeros((batch, len(table.blocks), 1 + len(table.observed)))
        for variables, blocks in zip(self.coordinates.variables, self.groups, strict=True):
            within, between = seen[:, variables.within], seen[:, variables.between]
            for block in blocks:
                within[:, 0] += block.pattern_counts.sum(axis=1)
                between[:, 0] += block.weights.sum(axis=1)
                within[:, 1:][:, variables.places(variables.of_rows)] += (
                    block.pattern_counts[:, None] @ block.observed
                )[:, 0]
                between[:, 1:][:, variables.places(variables.of_clusters)] += (
                    block.weights[:, None] @ block.cluster_seen
                )[:, 0]
        return seen

    @property
    def seen_if_complete(self) -> Array:
        has = np.zeros(self.seen.shape[1:], bool)
        for variables in self.coordinates.variables:
            for block, names in ((variables.within, variables.of_rows), (variables.between, variables.of_clusters)):
                has[block, [0, *(1 + place for place in variables.places(names))]] = True
        return self.seen[..., :1] * has

    def take(self, which: Array) -> Self:
        return replace(self, groups=[[block.take(which) for block in blocks] for blocks in self.groups])

    def on_rows(self, rows: Sequence[RowStack]) -> Self:
        return self.of(self.coordinates, rows)

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> Self:
        """The likelihood with each cluster's weight multiplied by that of its first row."""
        groups = []
        for blocks, stack, of_rows in zip(self.groups, rows, weights, strict=True):
            ends = np.cumsum([block.weights.shape[1] for block in blocks])
            parts = zip(blocks, np.split(of_rows[:, stack.first_rows], ends[:-1], axis=1), strict=True)
            groups.append([replace(block, weights=block.weights * part) for block, part in parts])
        return replace(self, groups=groups)

    def evaluate(self, points: Array) -> Evaluation:
        if not self.coordinates.autodiff:
            return TwoLevelEvaluation(self, points)
        from fiml.kinds.two_level.likelihood.density import ClusterAutodiff

        return ClusterAutodiff(self, self.coordinates, points)

    @cached_property
    def cells(self) -> int:
        """Roughly how many numbers one problem needs. A Hessian holds a matrix for each cluster and coordinate."""
        count, total = len(self.coordinates.origin), int(self.seen[0, :, 0].sum())
        for block in (block for blocks in self.groups for block in blocks):
            effects = len(block.shape.kept) + block.shape.cluster_width
            total += block.squares[0].size + block.weights.shape[1] * count * effects**2
        return total

    @property
    def filled_cells(self) -> Array:
        return np.array([self.cells])


def _as_units(blocks: Sequence[Clusters]) -> Summands:
    """Lay the clusters out as units for autodiff, each with its own patterns first, padded with empty ones."""
    slots = max(int((block.counts > 0).sum(axis=2).max()) for block in blocks)
    columns, parts = max(block.sums.shape[2] for block in blocks), []
    for block in blocks:
        batch = max(len(block.sums), len(block.design))
        order = np.argsort(block.counts == 0, axis=2, kind="stable")[..., :slots]
        by_pattern = (
            block.observed[:, None],
            np.moveaxis(block.design, 4, 2),
            np.moveaxis(block.sums, 4, 2),
            block.squares,
        )
        observed, design, sums, squares = (
            _padded(np.take_along_axis(array, order.reshape(*order.shape, *[1] * (array.ndim - 3)), axis=2), 2, slots)
            for array in by_pattern
        )
        unit = (
            observed,
            design,
            _padded(sums, 3, columns),
            squares,
            _padded(block.cluster_values, 2, columns),
            block.cluster_seen,
        )
        parts.append([np.broadcast_to(array, (batch, *array.shape[1:])) for array in unit])
    data = tuple(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return Summands(np.concatenate([block.weights for block in blocks], axis=1), data, slots)


def _padded(array: Array, axis: int, length: int) -> Array:
    return np.pad(array, [(0, length - size if place == axis else 0) for place, size in enumerate(array.shape)])
