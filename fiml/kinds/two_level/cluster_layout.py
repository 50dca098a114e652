"""What the likelihood of a cluster needs of a two-level path model.

Row i of a cluster is y_i = sum_a t_ia c_a + w_i, where t_i holds 1 and the predictors that have random slopes. The
vectors c_a and the cluster's own variables z are its *effects*. One path model gives the moments of (1, w, effects):
level 2 feeds a copy of level 1's paths for each a, so that a slope reaches all that its outcome does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fiml.kinds.two_level.levels import block_at
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.coordinates import Units
from fiml.model.path_moments import Layout
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array


class Shape(NamedTuple):
    """The layout of a group's effects: first c_0, then each c_a without the slopes' predictors, then z."""

    width: int  # the variables of a row
    predictors: tuple[int, ...]  # which of those have random slopes
    cluster_width: int  # the variables of a cluster

    @property
    def terms(self) -> list[int]:
        """Where t stands in (1, y)."""
        return [0, *(1 + place for place in self.predictors)]

    @property
    def kept(self) -> list[int]:
        """Where the effects on rows stand in the flattened (terms, variables)."""
        pairs = enumerate(product(range(1 + len(self.predictors)), range(self.width)))
        return [place for place, (term, variable) in pairs if not term or variable not in self.predictors]


@dataclass(frozen=True)
class ClusterVariables:
    """One group's row-level and cluster-level variables.

    A name that is not a column of the data is a variable that is never observed, included so that it can be predicted.
    """

    table: ParameterTable
    group: int
    of_rows: Sequence[str]
    of_clusters: Sequence[str]

    @classmethod
    def of(cls, table: ParameterTable, group: int) -> ClusterVariables:
        of_rows = table.present(table.columns, block_at(table, group, WITHIN))
        of_clusters = [
            name for name in table.present(table.columns, block_at(table, group, BETWEEN)) if name not in of_rows
        ]
        return cls(table, group, of_rows, of_clusters)

    @cached_property
    def within(self) -> int:
        """The group's block of level 1."""
        return block_at(self.table, self.group, WITHIN)

    @cached_property
    def between(self) -> int:
        return block_at(self.table, self.group, BETWEEN)

    @property
    def blocks(self) -> list[int]:
        return [self.within, self.between]

    @cached_property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(row.rhs for row in self.table.random_paths if row.group == self.within))

    @cached_property
    def shape(self) -> Shape:
        return Shape(len(self.of_rows), tuple(map(self.of_rows.index, self.predictors)), len(self.of_clusters))

    def places(self, names: Sequence[str]) -> list[int]:
        """The positions of these names among the table's variables."""
        return [self.table.position[name] - 1 for name in names]

    def is_split(self, name: str) -> bool:
        return name in self.table.columns and name in self.of_rows and (name, self.between) not in self.table.absent


def cluster_layout(variables: ClusterVariables, layouts: Sequence[Layout], units: Units, origin: Array) -> Layout:
    """Join both levels into one path model for the moments of (1, w, effects).

    `layouts` and `units` are given by block. A row's variables are measured from `origin`, in level 1's scale.
    """
    table, shape = variables.table, variables.shape
    within, between = layouts[variables.within], layouts[variables.between]
    center, scale = (np.pad(unit[variables.blocks], ((0, 0), (1, 0))) for unit in (units.center, units.scale))
    row_places = [table.position[name] for name in variables.of_rows]
    observed = 1 + shape.width + len(shape.kept) + shape.cluster_width
    builder = _Builder(observed)

    builder.add(within, dict(zip(row_places, range(1, observed), strict=False)), intercepts=False)
    places = range(observed - shape.cluster_width, observed)
    at_between = builder.add(
        between, dict(zip(map(table.position.__getitem__, variables.of_clusters), places, strict=True))
    )
    copies = [builder.add(within, {}, intercepts=not term, covariances=False) for term in range(len(shape.terms))]

    for effect, place in enumerate(shape.kept, 1 + shape.width):
        term, variable = divmod(place, shape.width)
        name, j = variables.of_rows[variable], row_places[variable]
        builder.fixed.append((effect, copies[term][j], 1.0))
        if not term:
            split = variables.is_split(name)
            builder.fixed.append((effect, 0, (center[0, j] + split * center[1, j] - origin[j - 1]) / scale[0, j]))
            builder.fixed.append((effect, at_between[j], split * scale[1, j] / scale[0, j]))
    for row in (row for row in table.random_paths if row.group == variables.within):
        y, x, slope = (table.position[name] for name in (row.lhs, row.rhs, row.slope))
        for term, factor in ((0, origin[x - 1]), (1 + variables.predictors.index(row.rhs), scale[0, x])):
            builder.fixed.append((copies[term][y], 0, center[1, slope] * factor / scale[0, y]))
            builder.fixed.append((copies[term][y], at_between[slope], scale[1, slope] * factor / scale[0, y]))
    return builder.layout()


class _Builder:
    def __init__(self, observed: int) -> None:
        self.observed = self.size = observed
        self.fixed: list[tuple[int, int, float]] = []  # paths, by target and source
        self._parts: list[tuple[Layout, Array, bool, bool]] = []

    def add(self, part: Layout, shown: dict[int, int], intercepts: bool = True, covariances: bool = True) -> Array:
        """Add a part, and return its variables' new positions. Those in `shown` get the given, observed positions."""
        places = np.zeros(len(part.paths), int)
        others = [place for place in range(1, len(places)) if place not in shown]
        places[others], places[list(shown)] = self.size + np.arange(len(others)), list(shown.values())
        self.size += len(others)
        self._parts.append((part, places, intercepts, covariances))
        return places

    def layout(self) -> Layout:
        paths, covariances = np.zeros((2, self.size, self.size))
        cells = []
        for part, places, with_intercepts, with_covariances in self._parts:
            first = 0 if with_intercepts else 1
            paths[np.ix_(places, places[first:])] += part.paths[:, first:]
            covariances[np.ix_(places, places)] += part.covariances * with_covariances
            kept = np.where(part.is_path, part.source >= first, with_covariances)
            cells.append((places[part.target[kept]], places[part.source[kept]], part.is_path[kept], part.basis[kept]))
        for target, source, value in self.fixed:
            paths[target, source] += value
        covariances[0, 0] = 1
        return Layout(self.observed, paths, covariances, *map(np.concatenate, zip(*cells, strict=True)))
