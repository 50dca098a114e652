"""A path model's coordinates."""

from typing import Any

import numpy as np

from fiml.model.coordinates import Coordinates, Units
from fiml.model.factor_centring import FactorCentring
from fiml.model.path_moments import Layout, PathMoments
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, diagonal, inverse

LEAST_SCALE = 0.03  # of a factor, in standard deviations of its marker


class PathCoordinates(Coordinates):
    """Coordinates in which all variables are standardized and free intercepts are centred.

    Centring matters as much as scaling: with a predictor near 1e9, a raw intercept and its slope are
    collinear to machine precision.
    """

    def __init__(self, table: ParameterTable, theta: Array, observed: Units, autodiff: bool = False) -> None:
        self.table, self.origin, self.autodiff = table, theta, autodiff
        values, cells, count = table.values(theta), table.cells, len(theta)
        self.units = _with_latent_units(table, values, observed, self.unseen)
        constant = np.ones((len(table.blocks), 1))
        center, scale = np.hstack([0 * constant, self.units.center]), np.hstack([constant, self.units.scale])
        source_scale = scale[cells.group, cells.source]
        unit = scale[cells.group, cells.target] * np.where(cells.is_path, 1 / source_scale, source_scale)

        # After centring, an intercept takes in each slope times the centre of its predictor.
        is_intercept = cells.is_path & (cells.source == 0)
        intercept_of = np.zeros(center.shape, int)
        intercept_of[cells.group[is_intercept], cells.target[is_intercept]] = np.flatnonzero(is_intercept)
        slopes = np.flatnonzero(cells.is_path & ~is_intercept)
        receiver, weight = intercept_of[cells.group, cells.target], center[cells.group, cells.source]
        centred = values - is_intercept * center[cells.group, cells.target]
        np.add.at(centred, receiver[slopes], values[slopes] * weight[slopes])
        free = np.flatnonzero(cells.free >= 0)
        slopes = slopes[cells.free[slopes] >= 0]
        moved_by = np.zeros((len(values), count))
        moved_by[free, cells.free[free]] = 1
        np.add.at(moved_by, (receiver[slopes], cells.free[slopes]), weight[slopes])
        self.centring = self._centring(values, center, scale)
        for name, group in self.centring.factors:
            if cells.free[place := intercept_of[group, table.position[name]]] < 0:
                moved_by[place] = 0

        first = free[np.unique(cells.free[free], return_index=True)[1]]
        intercepts = is_intercept[first]
        mixing = moved_by[first] * intercepts[:, None] * ~intercepts
        self.transform = (np.eye(count) - mixing) * unit[first]
        self.inverse_transform = (np.eye(count) + mixing) / unit[first, None]
        moved_by -= moved_by[:, intercepts] @ mixing[intercepts]
        moved_by *= unit[first] / unit[:, None]

        self.layouts, in_matrices = [], cells.is_path | cells.is_covariance
        for group in range(len(table.blocks)):
            paths, covariances = table.matrices(centred / unit, group)
            covariances[0, 0] = 1
            moved = np.flatnonzero(in_matrices & (cells.group == group) & moved_by.any(axis=1))
            moving = cells.target[moved], cells.source[moved], cells.is_path[moved], moved_by[moved]
            self.layouts.append(Layout(len(table.observed) + 1, paths, covariances, *moving))

    @property
    def unseen(self) -> list[str]:
        """The variables with no observed mean, which are centred at their implied mean instead."""
        return self.table.latent

    def _centring(self, values: Array, center: Array, scale: Array) -> FactorCentring:
        return FactorCentring.of(self.table, values, center, scale, self.unseen, {})

    def implied(self, points: Array) -> list[PathMoments]:
        return self._moments(self.layouts, points)

    def residual_covariances(self, points: Array) -> list[Array]:
        return [block.covariances for block in self.implied(points)]

    def traced_inputs(self, point: Any) -> list[Any]:
        return self._traced(self.layouts, point)

    def _moments(self, layouts: list[Layout], points: Array) -> list[PathMoments]:
        if not self.autodiff:
            return [PathMoments(layout, points) for layout in layouts]
        from fiml.model.path_autodiff import AutodiffPathMoments

        return [AutodiffPathMoments(layout, points) for layout in layouts]

    def _traced(self, layouts: list[Layout], point: Any) -> list[Any]:
        from fiml.model.path_autodiff import reach_and_moments

        return [reach_and_moments(point, *layout[1:])[1][: layout.observed, : layout.observed] for layout in layouts]


def raw_moments(table: ParameterTable, values: Array, group: int) -> tuple[Array, Array]:
    """The means and covariances of all variables, in their own units."""
    paths, covariances = table.matrices(values, group)
    reach = inverse(np.eye(len(table.variables)) - paths[1:, 1:])
    return reach @ paths[1:, 0], reach @ covariances[1:, 1:] @ reach.T


def _with_latent_units(table: ParameterTable, values: Array, observed: Units, unseen: list[str]) -> Units:
    center, scale = np.zeros((2, len(table.blocks), len(table.variables)))
    if unseen:
        for group in range(len(table.blocks)):
            mean, cov = raw_moments(table, values, group)
            center[group], scale[group] = np.nan_to_num(mean), np.sqrt(np.abs(diagonal(cov)))
    seen = [place for place, name in enumerate(table.observed) if name not in unseen]
    center[:, seen], scale[:, : len(table.observed)] = observed.center[:, seen], observed.scale
    # A factor whose variance is 0, or nearly, takes its scale from the indicators with fixed loadings.
    cells, least = table.cells, np.full(scale.shape, np.inf)
    marks = cells.is_path & (cells.source > len(table.observed)) & (cells.fixed != 0)
    group, factor, marker = cells.group[marks], cells.source[marks] - 1, cells.target[marks] - 1
    np.minimum.at(least, (group, factor), LEAST_SCALE * scale[group, marker] / np.abs(cells.fixed[marks]))
    scale = np.fmax(scale, np.where(np.isinf(least), 0, least))
    return Units(center, np.where(scale > 0, scale, 1.0))
