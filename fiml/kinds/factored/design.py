"""A design whose data are drawn from a factored population, and fitted with a factored model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.information.solution import Solution, solution_of
from fiml.kinds.density.integral.likelihood import IntegratedLikelihood
from fiml.kinds.density.integral.running_off import with_ridges
from fiml.kinds.factored.population import FactoredPopulation
from fiml.kinds.factored.preparation import FactoredSpecification
from fiml.kinds.factored.variables import GIVEN, NORMAL
from fiml.likelihood.solver import Status, maximize
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.numerics.records import put, take
from fiml.simulation.design import DATA, Design, Replications
from fiml.simulation.mechanisms import Complete, Listwise, Mechanism

TOLERANCE = 1e-10
MOST_EVALUATIONS = 80


def incomplete_rows(
    population: FactoredPopulation,
    sizes: Sequence[int],
    mechanisms: Sequence[Mechanism],
    columns: Sequence[str],
    streams: Streams,
) -> list[Array]:
    """Each group's data (batch, n, columns), with NaN for what the mechanisms delete."""
    groups = []
    for group, n in enumerate(sizes):
        values = population.drawn(group, n, streams)
        moments = population.means[group], population.sds[group]
        complete = Complete(population.as_numbers(values), population.variables, *moments, group, streams)
        for mechanism in mechanisms:
            values[mechanism.missing(complete)] = np.nan
        groups.append(data := population.as_columns(values, columns))
        if mechanisms and isinstance(mechanisms[-1], Listwise):
            data[np.isnan(data).any(axis=2)] = np.nan
    return groups


@dataclass(frozen=True)
class FactoredDesign(Design):
    """Its replications hold the model's columns, in their own units."""

    population: FactoredPopulation
    specification: FactoredSpecification
    like: IntegratedLikelihood = field(kw_only=True)  # the same model's likelihood, on other data
    start: Array = field(kw_only=True)  # (1, coordinates) a second start, from a large sample's own values
    may_be_steps: Sequence[Array] = field(kw_only=True)
    counts_running_off: ClassVar[bool] = True

    @property
    def cells(self) -> int:
        # The data sets of a batch share one list of units, so their weights grow as its square.
        points = self.like.cells * sum(self.sizes) // sum(len(group.unit_of_row[0]) for group in self.like.groups)
        return 100 * sum(self.sizes) * (1 + len(self.specification.table.observed)) + points // 4

    def draw(self, numbers: Sequence[int]) -> Replications:
        streams, columns = Streams.seeded(self.seed, numbers, DATA), self.specification.table.observed
        values = incomplete_rows(self.population, self.sizes, self.mechanisms, columns, streams)
        return Replications(self, np.asarray(numbers), values)

    def fit(self, values: Sequence[Array]) -> Solution:
        """Fit the model to each data set from the true values and, where that fails, from the second start."""
        stacks, usable = list(map(RowStack.of, values)), self._suit_the_model(np.concatenate(values, axis=1))
        likelihood, constraints = self.like.on_rows(stacks), ModelConstraints(self.coordinates)
        start = np.repeat(self.truth, len(usable), axis=0)
        found = maximize(likelihood, start, constraints, tolerance=TOLERANCE, most_evaluations=MOST_EVALUATIONS)
        if len(failed := np.flatnonzero(usable & ~found.converged)):
            start = np.repeat(self.start, len(failed), axis=0)
            again = maximize(
                likelihood.take(failed), start, constraints, tolerance=TOLERANCE, most_evaluations=MOST_EVALUATIONS
            )
            put(found, failed[again.converged], take(again, again.converged))
        found.status[~usable], found.loglik[~usable] = Status.BAD_START, np.nan
        likelihood = with_ridges(likelihood, found, self.start[0], self.may_be_steps)
        return solution_of(self.coordinates, likelihood, found, lambda: stacks, self.errors)

    def _suit_the_model(self, values: Array) -> Array:
        """Flag the data sets that `fit` would give this model's parameters.

        It would not if a category is empty, if an outcome has one value, or if a given predictor has a missing one.
        """
        observed, suit = self.specification.table.observed, np.ones(len(values), bool)
        for variable in (one for one in self.specification.variables if not one.is_latent):
            own = values[..., list(map(observed.index, variable.columns))]
            if variable.family == GIVEN:
                suit &= (~np.isnan(own[..., 0]) | np.isnan(values).all(axis=2)).all(axis=1)
            elif variable.values:
                suit &= (own[:, :, None] == np.array(variable.values)).all(axis=3).any(axis=1).all(axis=1)
            elif variable.family != NORMAL:
                suit &= np.fmax.reduce(own[..., 0], axis=1) > np.fmin.reduce(own[..., 0], axis=1)
        return suit
