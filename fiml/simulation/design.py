"""A design, and a batch of its replications: their data, and the model fitted to each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.imputation.draws import draw_missing
from fiml.imputation.parameters import imputation_parameters
from fiml.information.solution import Solution, solution_of
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import expectation_maximization
from fiml.likelihood.solver import maximize
from fiml.model.coordinates import Coordinates
from fiml.model.specification import Specification
from fiml.numerics.arrays import Array, mean_and_cov, outer, unit_diagonal
from fiml.numerics.batches import Streams
from fiml.numerics.records import put, take
from fiml.simulation.disturbances import draw_terms
from fiml.simulation.mechanisms import Complete, Listwise, Mechanism
from fiml.simulation.population import Population

TOLERANCE = 1e-12
DATA, RESAMPLING, IMPUTATION = range(3)  # each purpose has random streams of its own


@dataclass(frozen=True)
class Design:
    population: Population
    sizes: Sequence[int]
    mechanisms: Sequence[Mechanism]
    specification: Specification
    coordinates: Coordinates
    truth: Array  # (1, coordinates)
    errors: str
    seed: int
    skew: float = 0.0
    shapes: Sequence[Any] = ()  # of the population's terms, if the data are to be built from those
    counts_running_off: ClassVar[bool] = False  # whether an estimate can be infinite, so that the results count those

    @property
    def cells(self) -> int:
        """Roughly how many numbers one replication holds."""
        size = len(self.population.variables) + 1
        patterns = sum(min(n, 2**size) for n in self.sizes)
        return 4 * sum(self.sizes) * size + patterns * size**2 + 4 * self.truth.size**2

    def draw(self, numbers: Sequence[int]) -> Replications:
        streams, population, values = Streams.seeded(self.seed, numbers, DATA), self.population, []
        for group, n in enumerate(self.sizes):
            mean, sd = population.means[group], population.sds[group]
            standard = self._standardized_rows(streams, group, n)
            complete = Complete(mean + sd * standard, population.variables, mean, sd, group, streams)
            for mechanism in self.mechanisms:
                standard[mechanism.missing(complete)] = np.nan
            if self.mechanisms and isinstance(self.mechanisms[-1], Listwise):
                standard[np.isnan(standard[..., population.places(self.specification.table.observed)]).any(axis=2)] = (
                    np.nan
                )
            values.append(standard)
        return Replications(self, np.asarray(numbers), values)

    def _standardized_rows(self, streams: Streams, group: int, n: int) -> Array:
        population, cov = self.population, self.population.drawn_cov(group)
        if self.shapes and population.terms:
            rows = draw_terms(self.shapes, streams, n) @ population.terms.weights[group].T / np.sqrt(np.diag(cov))
        else:
            rows = self._noise(streams, n, len(cov)) @ np.linalg.cholesky(unit_diagonal(cov)).T
        return population.recorded(group, rows)

    def _noise(self, streams: Streams, *shape: int) -> Array:
        if not self.skew:
            return streams.normal(*shape)
        df = 8 / self.skew**2
        chi_square = streams.chi_square(np.full((len(streams.generators), *shape), df))
        return np.sign(self.skew) * (chi_square - df) / np.sqrt(2 * df)

    def fit(self, values: Sequence[Array]) -> Solution:
        """Fit the model to standardized data, from the true values; where that fails, from the data's own start."""
        places = self.population.places(self.specification.table.observed)
        stacks = [RowStack.of(group[..., places]) for group in values]
        problem = NormalLikelihood(self.coordinates, [Patterns(stack.observed, stack.cross()) for stack in stacks])
        constraints, start = ModelConstraints(self.coordinates), np.repeat(self.truth, len(values[0]), axis=0)
        found = maximize(problem, start, constraints, tolerance=TOLERANCE, most_evaluations=100, cold=True)
        if len(failed := np.flatnonzero(~found.converged)) and self.specification.function is None:
            part = problem.take(failed)
            again = maximize(
                part, self._separate_starts(part), constraints, tolerance=TOLERANCE, most_evaluations=100, cold=True
            )
            put(found, failed[again.converged], take(again, again.converged))
        return solution_of(self.coordinates, problem, found, lambda: stacks, self.errors)

    @property
    def fallback(self) -> Design | None:
        """Another design with which to refit the replications whose fit fails, if there is one."""
        return None

    def _separate_starts(self, problem: NormalLikelihood) -> Array:
        size, units = len(self.specification.table.observed), self.coordinates.units
        center, scale = units.center[:, :size], units.scale[:, :size]
        means, covs = mean_and_cov(
            np.stack([expectation_maximization(patterns, 10).moments for patterns in problem.groups], axis=1)
        )
        pairs = zip(center + means * scale, (covs + 0.01 * np.eye(size)) * outer(scale, scale), strict=True)
        return self.coordinates.point(np.array([self.specification.start(*rough) for rough in pairs]))


@dataclass(frozen=True)
class Replications:
    design: Design
    numbers: Array
    values: Sequence[Array]  # each group's (batch, n, variables), standardized by the population; NaN is missing

    def take(self, which: Array) -> Replications:
        return Replications(self.design, self.numbers[which], [group[which] for group in self.values])

    def streams(self, purpose: int) -> Streams:
        return Streams.seeded(self.design.seed, self.numbers.tolist(), purpose)

    def seed_of(self, problem: int) -> int:
        """The seed of one replication's own resampling."""
        return int(self.take(np.array([problem])).streams(RESAMPLING).generators[0].integers(2**62))

    @cached_property
    def solution(self) -> Solution:
        return self.design.fit(self.values)

    def imputed(self, method: str, m: int, prior_df: float) -> tuple[list[Array], Array]:
        """Each group's completed data (batch, m, n, variables), and which replications could be imputed."""
        streams, usable, completed = self.streams(IMPUTATION), np.ones(len(self.numbers), bool), []
        for values in self.values:
            stack = RowStack.of(values)
            patterns = Patterns(stack.observed, stack.cross())
            found = imputation_parameters(stack, patterns, method, m, prior_df, streams)
            draws = [draw_missing(found.moments[:, place], stack, patterns, streams)[..., 1:] for place in range(m)]
            completed.append(np.stack(draws, axis=1))
            usable &= found.usable & np.isfinite(completed[-1]).all(axis=(1, 2, 3))
        return completed, usable
