"""The search for a two-level model's maximum.

Between variances may fall below 0. But the likelihood grows without limit as the largest cluster's covariance matrix
nears singularity, and with few clusters there may be no maximum on the way. Level 2 is then kept admissible.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fiml.fitting.search import Found, Rough, Search
from fiml.information.solution import Solution
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.level_variables import LevelVariables
from fiml.kinds.two_level.levels import other_level
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.likelihood.interface import Likelihood
from fiml.model.blocks import BETWEEN
from fiml.model.coordinates import Coordinates, Units
from fiml.model.local_maxima import invites_local_maxima
from fiml.model.path_coordinates import raw_moments
from fiml.model.specification import Specification
from fiml.numerics.arrays import Array, diagonal

SLOPE_SHARE = 0.2  # a random slope's standardized SD, to start from


@dataclass(frozen=True)
class LevelSpecification(Specification):
    kept_proper: bool = False  # whether level 2 is held admissible

    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        return TwoLevelCoordinates(self.table, theta, observed, self.autodiff, self.kept_proper)


@dataclass(frozen=True)
class TwoLevelSearch(Search):
    specification: LevelSpecification
    data: LevelVariables

    def run(self) -> Found:
        if self.specification.kept_proper:
            return super().run()
        first = self._attempt(self.data.pairwise_moments())
        if first.maximum.converged[0] and not (
            (first.improper and first.table.latent) or invites_local_maxima(first.table)
        ):
            return Found(self._oriented(first))
        if first.maximum.converged[0] or not first.improper:
            return super().run()
        second = self.climb(self.start(self.data.em_moments()), most_evaluations=100)
        if second.maximum.converged[0]:
            return Found(self._oriented(second))
        bounded = replace(self, specification=replace(self.specification, kept_proper=True)).run()
        return bounded if bounded.solution.maximum.converged[0] else super().run()

    def likelihood(self, coordinates: Coordinates) -> Likelihood:
        """The likelihood in these coordinates. It reuses the clusters' cross-products, which do not depend on them."""
        assert isinstance(coordinates, TwoLevelCoordinates)
        return TwoLevelLikelihood(coordinates, self.data.clusters)

    def state_of(self, solution: Solution) -> dict[str, Any]:
        return {"held_admissible": solution.coordinates.kept_proper}

    def restored(self, origin: Array, state: Mapping[str, Any]) -> tuple[Coordinates, Likelihood]:
        specification = replace(self.specification, kept_proper=bool(state["held_admissible"]))
        coordinates = specification.coordinates(origin, self.units)
        return coordinates, self.likelihood(coordinates)

    @cached_property
    def _slope_scales(self) -> dict[tuple[int, int], float]:
        """Each random slope's starting SD, by block and position.

        It is a share of the outcome's SD within clusters, divided by the predictor's SD.
        """
        table, found = self.specification.table, dict[tuple[int, int], float]()
        if not table.random_paths:
            return found
        values = table.values(self.specification.start(*self.data.pairwise_moments()))
        for row in table.random_paths:
            sd = np.sqrt(np.abs(np.diag(raw_moments(table, values, row.group)[1])))
            y, x, slope = (table.position[name] - 1 for name in (row.lhs, row.rhs, row.slope))
            found[other_level(table, row.group), slope] = SLOPE_SHARE * (sd[y] / sd[x] if sd[y] > 0 < sd[x] else 1.0)
        return found

    @cached_property
    def units(self) -> Units:
        """Each block's centres and scales: the data's own for the variables whose values it holds, else rough ones."""
        (means, covs), data = self.data.pairwise_moments(), self.data.units
        center, scale = np.zeros(means.shape), np.sqrt(diagonal(covs))
        for group, variables in enumerate(self.data.variables):
            for block, names in ((variables.within, variables.of_rows), (variables.between, variables.of_clusters)):
                places = variables.places(names)
                center[block, places], scale[block, places] = data.center[group, places], data.scale[group, places]
        for where, sd in self._slope_scales.items():
            scale[where] = sd
        return Units(center, scale)

    def start(self, rough: Rough, jitter: np.random.Generator | None = None) -> Array:
        """The starting values. Random slopes start at 0, uncorrelated with the intercepts at the predictors' means."""
        table, means, covs = self.specification.table, rough[0], rough[1].copy()
        for (block, slope), sd in self._slope_scales.items():
            covs[block, slope, slope] = sd**2
        for row in table.random_paths:
            y, x, slope = (table.position[name] - 1 for name in (row.lhs, row.rhs, row.slope))
            covariance = table.by_name.get(replace(row, op="~~", rhs=row.slope, level=BETWEEN).name)
            if row.lhs in table.columns and covariance and covariance.free >= 0:
                shift = np.eye(len(table.observed))
                shift[y, slope] = -self.units.center[row.group, x]
                covs[other_level(table, row.group)] = shift @ covs[other_level(table, row.group)] @ shift.T
        return self._with_means(self.specification.start(means, covs, jitter))

    def _with_means(self, theta: Array) -> Array:
        """Set the starting intercepts, last and for both levels at once, since each level adds to a mean."""
        coordinates, point = self.specification.coordinates(theta, self.units), np.zeros((1, len(theta)))
        gaps, moves = [], []
        for inputs, variables in zip(coordinates.inputs(point), self.data.variables, strict=True):
            effects = slice(1 + variables.shape.width, None)
            gaps.append(inputs.array[0, 0, effects])
            moves.append(inputs.jacobian[0, :, 0, effects])
        if not np.isfinite(gap := np.concatenate(gaps)).all():
            return theta
        intercepts = np.array([rows[0].op == "~1" for rows in self.specification.table.parameters], bool)
        point[0, intercepts] = -np.linalg.lstsq(np.hstack(moves)[intercepts].T, gap, rcond=1e-8)[0]
        return coordinates.theta(point)[0]
