"""The saturated and baseline models of two levels, for each problem of a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from fiml.common import limits
from fiml.information.solution import Solution, solution_of
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.likelihood.solver import maximize
from fiml.model.blocks import BETWEEN
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, mean_and_cov, outer, raised_eigenvalues, transpose

TOLERANCE = 1e-9
MOST_EVALUATIONS = 60
LEAST_EIGENVALUE = 0.02  # of a start's covariances between clusters, in standardized units


@dataclass(frozen=True)
class LevelReferences:
    solution: Solution

    @cached_property
    def likelihood(self) -> TwoLevelLikelihood:
        assert isinstance(self.solution.likelihood, TwoLevelLikelihood)
        return self.solution.likelihood

    @cached_property
    def seen_together(self) -> list[Array]:
        """For each block, which pairs of the table's columns the first problem's data say anything about."""
        found, size = [], len(self.solution.table.columns)
        for variables, blocks in zip(self.likelihood.coordinates.variables, self.likelihood.groups, strict=True):
            of_rows, places = (
                variables.places(variables.of_rows),
                variables.places([*variables.of_rows, *variables.of_clusters]),
            )
            within, between = np.zeros((2, size, size))
            for block in blocks:
                observed = block.observed[0] * (block.pattern_counts[0, :, None] > 0.0)
                in_cluster = np.hstack([block.counts[0] @ observed, block.cluster_seen[0]])
                within[np.ix_(of_rows, of_rows)] += observed.T @ observed
                between[np.ix_(places, places)] += in_cluster.T @ in_cluster
            has = np.array(
                [(name, variables.between) not in variables.table.absent for name in variables.table.columns]
            )
            found += [within > 0, (between > 0) & outer(has, has)]
        return found

    @property
    def moment_count(self) -> int:
        """The number of means and covariances that the data determine. A variable at both levels has one mean."""
        groups = self.likelihood.coordinates.variables
        pairs = ([self.seen_together[block] for block in variables.blocks] for variables in groups)
        means = sum(int((within | between).diagonal().sum()) for within, between in pairs)
        return means + sum(int(np.triu(seen).sum()) for seen in self.seen_together)

    def df(self, solution: Solution) -> int:
        return self.moment_count - int(solution.free_parameters[0])

    @property
    def obstacle(self) -> str:
        if self.solution.table.random_paths:
            return "a model with random slopes has no saturated model"
        return "the saturated model has too many parameters" if self.moment_count > limits.FREE_PARAMETERS else ""

    @cached_property
    def unrestricted(self) -> Solution:
        """The saturated fit whose between covariance matrix, like the model's own, need not be positive definite."""
        return self._fitted(lambda block, first, second: True)

    @cached_property
    def baseline(self) -> Solution:
        """The baseline fit, in which only each level's predictors are correlated, among themselves."""
        exogenous = self.solution.table.exogenous
        return self._fitted(
            lambda block, first, second: first == second or {(first, block), (second, block)} <= exogenous
        )

    def admissible(self, which: Array) -> Solution:
        """The saturated fit with level 2 kept admissible by a Cholesky factor.

        It serves problems whose unrestricted likelihood has no maximum.
        """
        return LevelReferences(self.solution.take(which))._fitted(lambda block, first, second: True, rooted=True)

    @cached_property
    def saturated_loglik(self) -> Array:
        """Each problem's saturated log-likelihood. It is NaN where neither saturated fit converged."""
        maximum = self.unrestricted.maximum
        loglik = np.where(maximum.converged, maximum.loglik, np.nan)
        if len(failed := np.flatnonzero(~maximum.converged)):
            again = (self.saturated if len(loglik) == 1 else self.admissible(failed)).maximum
            loglik[failed] = np.where(again.converged, again.loglik, np.nan)
        return loglik

    @cached_property
    def saturated(self) -> Solution:
        """The saturated fit of a single problem: the unrestricted one if it converged, or else the admissible one."""
        return self.unrestricted if self.unrestricted.maximum.converged[0] else self.admissible(np.zeros(1, int))

    def _fitted(self, covary: Callable[[int, str, str], bool], rooted: bool = False) -> Solution:
        solution, table = self.solution, self.solution.table
        factors = [f"({name})" for name in table.columns] if rooted else []
        pairs = [
            pair
            for variables in self.likelihood.coordinates.variables
            for pair in self._rows(variables, covary, factors)
        ]
        free = [(row, start) for row, start in pairs if row.fixed is None]
        for place, (row, _) in enumerate(free):
            row.free = place
        absent = {variable for variable in table.absent if variable[0] in table.columns}
        reference = ParameterTable(
            [row for row, _ in pairs], table.columns, factors, table.blocks, absent=absent, kind=table.kind
        )
        theta = np.stack([start for _, start in free], axis=1)
        coordinates = TwoLevelCoordinates(reference, theta[0], self.likelihood.coordinates.data_units)
        likelihood = replace(self.likelihood, coordinates=coordinates)
        maximum = maximize(
            likelihood,
            coordinates.point(theta),
            tolerance=TOLERANCE,
            most_evaluations=MOST_EVALUATIONS,
            cold=not rooted,
        )
        return solution_of(coordinates, likelihood, maximum, solution.load_rows, solution.errors)

    def _rows(
        self, variables: ClusterVariables, covary: Callable[[int, str, str], bool], factors: list[str]
    ) -> Iterator[tuple[Row, Array | float]]:
        """Yield the reference model's rows, each with every problem's start, which is near what the model implies."""
        table, blocks = variables.table, variables.blocks
        moments = [moments_of(self.solution, block) for block in blocks]
        for level, (block, (_, cov)) in enumerate(zip(blocks, moments, strict=True), 1):
            names = table.present(table.columns, block)
            places, rooted = variables.places(names), bool(factors) and level == BETWEEN
            scale = self.solution.coordinates.units.scale[block, places]
            cov = _regular(cov[:, places][..., places], scale) if level == BETWEEN else cov[:, places][..., places]
            start = transpose(np.linalg.cholesky(cov)) if rooted else cov
            for (i, first), (j, second) in combinations_with_replacement(enumerate(names), 2):
                if covary(block, first, second):
                    key = (factors[places[i]], "=~", second) if rooted else (first, "~~", second)
                    yield Row(*key, block, level=level, group_number=variables.group), start[:, i, j]
            for place, name in enumerate(table.columns):
                total = sum(mean[:, place] for mean, _ in moments[: 1 + (level == BETWEEN)])
                has_mean = name in names and (level == BETWEEN or not variables.is_split(name))
                yield (
                    Row(
                        name,
                        "~1",
                        "",
                        block,
                        fixed=None if has_mean else 0.0,
                        level=level,
                        group_number=variables.group,
                    ),
                    total,
                )
                if rooted or name not in names:
                    yield (
                        Row(
                            name,
                            "~~",
                            name,
                            block,
                            fixed=float(name not in names),
                            level=level,
                            group_number=variables.group,
                        ),
                        0.0,
                    )
            for name in factors:
                yield Row(name, "~~", name, block, fixed=1.0, level=level, group_number=variables.group), 0.0
                yield Row(name, "~1", "", block, fixed=0.0, level=level, group_number=variables.group), 0.0


def moments_of(solution: Solution, block: int) -> tuple[Array, Array]:
    """Each problem's means and covariances of the columns, in their own units. A variable that is absent has mean 0."""
    size, units = len(solution.table.columns), solution.coordinates.units
    points = np.where(solution.maximum.converged[:, None], solution.point, 0)
    mean, cov = mean_and_cov(solution.coordinates.implied(points)[block].moments[:, : size + 1, : size + 1])
    center, scale = units.center[block, :size], units.scale[block, :size]
    return center + mean * scale, cov * outer(scale, scale)


def _regular(cov: Array, scale: Array) -> Array:
    return raised_eigenvalues(cov / outer(scale, scale), LEAST_EIGENVALUE) * outer(scale, scale)
