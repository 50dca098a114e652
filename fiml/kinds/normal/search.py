"""The search on the normal likelihood, which takes a short cut where the patterns of missing values are many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.search import Rough, Search
from fiml.fitting.unit_variables import UnitVariables
from fiml.information.solution import Solution, solution_of
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import collapsing_variables
from fiml.likelihood.quasi_newton import approach
from fiml.likelihood.solver import Status, maximize
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array, positive_definite

MANY_PATTERNS = 40_000  # cells in the pattern summaries


@dataclass(frozen=True)
class NormalSearch(Search):
    stand_in: list[Patterns] | None = None  # complete data that take the place of the sample's patterns

    def likelihood(self, coordinates: Coordinates) -> Likelihood:
        return NormalLikelihood(coordinates, self.stand_in or self.data.groups)

    def head_start(self, coordinates: Coordinates, likelihood: Likelihood, rough: Rough | None) -> tuple[Array, bool]:
        """The starting point, and whether it is a cold one.

        With many patterns, it is cheaper to get close first on one complete pattern that has the rough moments.
        """
        start, cold = super().head_start(coordinates, likelihood, rough)
        if rough is None or likelihood.cells <= MANY_PATTERNS:
            return start, cold
        stand_in, constraints = (
            NormalLikelihood(coordinates, self.data.as_complete(*rough)),
            ModelConstraints(coordinates),
        )
        near = maximize(stand_in, start, constraints, tolerance=1.0, most_evaluations=12, cold=True)
        if not near.converged[0]:
            return start, cold
        cov = solution_of(coordinates, stand_in, near, list).nearby_cov
        return approach(likelihood, near.point + near.remainder, cov, constraints, self.tolerance / 100).point, False

    def cheaper(self, first: Solution, rough: Rough) -> Search | None:
        return replace(self, stand_in=self.data.as_complete(*rough)) if first.likelihood.cells > MANY_PATTERNS else None

    def could_start(self, solution: Solution) -> bool:
        at_start = solution.coordinates.implied(np.zeros(solution.point.shape))
        regular = solution.maximum.converged[0] or all(positive_definite(group.moments, 1e-12)[0] for group in at_start)
        return bool(regular) and super().could_start(solution)

    def collapsing(self, solution: Solution) -> list[str]:
        if solution.maximum.status[0] in (Status.CONVERGED, Status.BAD_START):
            return []
        places = {int(place) for group in solution.normal.implied for place in collapsing_variables(group.moments[0])}
        return [solution.table.observed[place] for place in sorted(places)]

    def on_each(self, first: Solution, each: Sequence[UnitVariables]) -> Likelihood:
        groups = [
            Patterns(np.concatenate([part.observed for part in parts]), np.concatenate([part.cross for part in parts]))
            for parts in zip(*(data.groups for data in each), strict=True)
        ]
        return NormalLikelihood(first.coordinates, groups)
