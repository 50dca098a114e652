"""All that the likelihood needs of some clusters: cross-products, for each cluster and pattern."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.two_level.cluster_layout import Shape
from fiml.numerics.arrays import Array, lower_triangle, unpack

SMALL_BLOCK = 300_000  # numbers; a larger block is halved if most of its cells are empty
LARGEST_BLOCK = 4_000_000
EMPTIEST = 4


@dataclass(frozen=True)
class Clusters:
    """The cross-products of some clusters, by missing-data pattern.

    Arrays lead with a batch axis, and one of length 1 is shared by all problems. A row's design t holds 1 and the
    random slopes' predictors.

    Observed data have one *column*. Expected data have their mean in the first, and a root of their covariance matrix
    in the others: the log-likelihood is quadratic in the data, so its expectation is the sum over the columns.
    """

    shape: Shape
    observed: Array  # (batch, patterns, variables)
    design: Array  # (batch, clusters, terms, terms, patterns) the sums of t t'
    sums: Array  # (batch, clusters, columns, terms, patterns, variables) of t y'
    squares: Array  # (batch, clusters, patterns, variables, variables) of y y'
    cluster_values: Array  # (batch, clusters, columns, variables of clusters), with 0 for those missing
    cluster_seen: Array  # (batch, clusters, variables of clusters)
    weights: Array  # (batch, clusters)

    @classmethod
    def of(cls, shape: Shape, rows: RowStack, cluster: Array, cluster_values: Array) -> Self:
        """`cluster` numbers the rows' clusters from 0. `cluster_values` has NaN where a value is missing."""
        (batch, count, _), (_, slots, size) = cluster_values.shape, rows.observed.shape
        cell = ((np.arange(batch)[:, None] * count + cluster) * slots + rows.pattern).ravel()
        values = np.ascontiguousarray(rows.values.reshape(-1, size).T)
        totals = [
            np.bincount(cell, values[i] * values[j], batch * count * slots)
            for i, j in zip(*lower_triangle(size), strict=True)
        ]
        cross = unpack(np.stack(totals, axis=1), size).reshape(batch, count, slots, size, size)
        of_terms = cross[:, :, :, shape.terms].swapaxes(2, 3)
        return cls(
            shape,
            rows.observed[..., 1:],
            np.ascontiguousarray(of_terms[..., shape.terms].swapaxes(3, 4)),
            np.ascontiguousarray(of_terms[:, :, None, ..., 1:]),
            np.ascontiguousarray(cross[..., 1:, 1:]),
            np.nan_to_num(cluster_values)[:, :, None],
            ~np.isnan(cluster_values),
            cross[..., 0, 0].any(axis=2).astype(float),
        )

    @property
    def counts(self) -> Array:
        """The number of rows with each pattern in each cluster, as (batch, clusters, patterns)."""
        return self.design[:, :, 0, 0]

    @cached_property
    def pattern_counts(self) -> Array:
        return (self.weights[:, None] @ self.counts)[:, 0]

    @cached_property
    def pattern_squares(self) -> Array:
        flat = self.weights[:, None] @ self.squares.reshape(*self.squares.shape[:2], -1)
        return flat.reshape(len(flat), *self.squares.shape[2:])

    def take(self, which: Array) -> Self:
        arrays = ((name, getattr(self, name)) for name in self.__dataclass_fields__ if name != "shape")
        taken = {name: array[which] for name, array in arrays if len(array) > 1}
        return replace(self, **taken) if taken else self


def in_blocks(shape: Shape, values: Array, kept: Array, cluster: Array, cluster_values: Array) -> Iterator[Clusters]:
    """Runs of clusters, each with only its own patterns, so that many patterns cost no more than the rows do.

    `values` (batch, rows, variables) has NaN for missing; `kept` (batch, rows) marks the rows that count.
    """
    rows, count = RowStack.of(values), cluster_values.shape[1]
    rows.values[..., 0] = kept
    _, slots, size = rows.observed.shape
    numbers = count * (slots * size**2 + 10 * (len(shape.kept) + shape.cluster_width) ** 3)
    empty = count * slots > EMPTIEST * len(cluster) or (
        slots > EMPTIEST and count * slots > EMPTIEST * len(np.unique(cluster * slots + rows.pattern[0]))
    )
    if count == 1 or (numbers < LARGEST_BLOCK and (count * slots * size**2 < SMALL_BLOCK or not empty)):
        yield Clusters.of(shape, rows, cluster, cluster_values)
        return
    for first, last in ((0, count // 2), (count // 2, count)):
        part = (cluster >= first) & (cluster < last)
        yield from in_blocks(
            shape, values[:, part], kept[:, part], cluster[part] - first, cluster_values[:, first:last]
        )
