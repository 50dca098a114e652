"""A two-level path model's coordinates."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from fiml.kinds.two_level.cluster_layout import ClusterVariables, cluster_layout
from fiml.kinds.two_level.levels import other_level
from fiml.model.blocks import BETWEEN
from fiml.model.coordinates import Units
from fiml.model.factor_centring import FactorCentring
from fiml.model.path_coordinates import PathCoordinates, raw_moments
from fiml.model.path_moments import Layout, PathMoments
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array

FAR_FROM_ZERO = 3  # standard deviations
DEPENDENT = 1e-11  # what is left of a direction, once the earlier ones are taken out


class TwoLevelCoordinates(PathCoordinates):
    """`implied` gives each block's moments, and `inputs` each group's moments of residuals and effects."""

    def __init__(
        self, table: ParameterTable, theta: Array, observed: Units, autodiff: bool = False, kept_proper: bool = False
    ) -> None:
        """`observed` has the data's units: of row variables in level-1 blocks, and of cluster variables at level 2."""
        self.variables = [ClusterVariables.of(table, group) for group in range(len(table.group_names))]
        values, size = table.values(theta), len(table.observed)
        center = np.nan_to_num([raw_moments(table, values, block)[0][:size] for block in range(len(table.blocks))])
        for variables in self.variables:
            of_clusters = variables.between, variables.places(variables.of_clusters)
            center[of_clusters] = observed.center[of_clusters]
        super().__init__(table, theta, Units(center, observed.scale), autodiff)
        self.data_units, self.kept_proper = observed, kept_proper
        self._joint = [self.layout_of(variables) for variables in self.variables]
        self._mix(self._mixing())

    def layout_of(self, variables: ClusterVariables) -> Layout:
        return cluster_layout(variables, self.layouts, self.units, self.origin_of_rows(variables.group))

    def origin_of_rows(self, group: int) -> Array:
        """The origin from which each level-1 variable is measured, including the latent ones."""
        block = self.variables[group].within
        return np.append(self.data_units.center[block], self.units.center[block, len(self.table.observed) :])

    def inputs(self, points: Array) -> Sequence[PathMoments]:
        return self._moments(self._joint, points)

    def traced_inputs(self, point: Any) -> list[Any]:
        return self._traced(self._joint, point)

    def may_vanish(self, name: str, block: int) -> bool:
        """Whether a variance may reach 0. The data keep it positive at level 1, and for a cluster-level predictor."""
        is_whole = name in self.table.columns and (name, other_level(self.table, block)) in self.table.absent
        return self.table.blocks[block].level == BETWEEN and not (is_whole and (name, block) in self.table.exogenous)

    def edge_of(self, name: str, is_last: bool) -> tuple[float, float]:
        """The bound for a variance. Between clusters it may be exactly 0, unless later variables condition on it."""
        return (0.0, 0.0) if is_last else super().edge_of(name, is_last)

    def _centring(self, values: Array, center: Array, scale: Array) -> FactorCentring:
        """Centre the factors, treating all variables as latent, since no variable's part at one level is observed."""
        below = {variables.between: variables.within for variables in self.variables}
        return FactorCentring.of(self.table, values, center, scale, self.table.variables, below)

    def held_admissible(self) -> "TwoLevelCoordinates | None":
        held = copy(self)
        held.kept_proper = True
        return None if self.kept_proper else held

    def _mixing(self) -> Array:
        """A change of coordinates that centres across the levels, which each block's own centring cannot do.

        A slope at level 1 moves a mean whose intercept is at level 2. And if a random slope's predictor is far from 0,
        so is the intercept that it goes with, and the parameters of the two are next to collinear.
        """
        first = [rows[0] for rows in self.table.parameters]
        mixing, at_origin = np.eye(len(first)), np.zeros((1, len(first)))
        jacobians = [PathMoments(layout, at_origin).jacobian[0] for layout in self._joint]
        means = np.nan_to_num(np.hstack([jacobian[:, 0] for jacobian in jacobians]).T)
        intercepts = np.array([row.op == "~1" for row in first], bool)
        mixing[np.ix_(intercepts, ~intercepts)] = -np.linalg.lstsq(means[:, intercepts], means[:, ~intercepts])[0]
        if self._has_distant_predictor():
            moves = np.nan_to_num(np.hstack([jacobian.reshape(len(first), -1) for jacobian in jacobians]).T)
            for ops in (("~1",), ("~", "=~"), ("~~",)):
                alike = np.flatnonzero([row.op in ops and (row.level == 2 or ops == ("~1",)) for row in first])
                mixing[:, alike] = _orthonormal(mixing[:, alike], moves)
        return mixing * (np.abs(mixing) > 1e-13)

    def _has_distant_predictor(self) -> bool:
        distant = np.abs(self.data_units.center) > FAR_FROM_ZERO * self.data_units.scale
        return any(distant[row.group, self.table.position[row.rhs] - 1] for row in self.table.random_paths)

    def _mix(self, mixing: Array) -> None:
        self.transform, self.inverse_transform = (
            self.transform @ mixing,
            np.linalg.solve(mixing, self.inverse_transform),
        )
        self.layouts, self._joint = (
            [layout._replace(basis=layout.basis @ mixing) for layout in layouts]
            for layouts in (self.layouts, self._joint)
        )


def _orthonormal(directions: Array, moves: Array) -> Array:
    """Gram-Schmidt, by how the directions move the moments. One that the earlier ones span is left as it is."""
    found, done = directions.copy(), list[int]()
    for place, direction in enumerate(directions.T):
        left = direction
        for _ in range(2):
            left = left - found[:, done] @ ((moves @ found[:, done]).T @ (moves @ left))
        if (length := np.linalg.norm(moves @ left)) > DEPENDENT * np.linalg.norm(moves @ direction):
            found[:, place] = left / length
            done.append(place)
    return found
