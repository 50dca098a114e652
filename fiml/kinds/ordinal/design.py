"""A design whose model has ordinal variables, and that model's true values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.estimands.constraints import ModelConstraints
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import AnyModel, search_for
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution, solution_of
from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood
from fiml.kinds.ordinal.population import CutPopulation
from fiml.kinds.ordinal.preparation import OrdinalSpecification
from fiml.kinds.wlsmv.criterion.criterion import LeastSquares
from fiml.kinds.wlsmv.criterion.statistics import Layout, continuous_predictors
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.solver import Maximum, maximize
from fiml.numerics.arrays import Array, augment, outer, unit_diagonal
from fiml.numerics.records import put, take
from fiml.simulation.design import Design

MANY_ROWS = 20_000
GROUP_COLUMN = "(group)"
DIGITS = 4.0
TOLERANCE = 1e-8
EXACT = 1e-10  # a criterion that shows the model to be true


@dataclass(frozen=True)
class OrdinalDesign(Design):
    like: Likelihood = field(kw_only=True)  # the same model's likelihood, on other data
    start: Array = field(kw_only=True)  # an admissible second start, since true values at an edge are not admissible

    @property
    def cells(self) -> int:
        return super().cells + self.like.cells

    def fit(self, values: Sequence[Array]) -> Solution:
        """Fit each replication. One with an empty category has other thresholds than the population, and so fails."""
        stacks = [self._rows(group, standardized) for group, standardized in enumerate(values)]
        like = self.like
        problem = (like.on(min(like.rule.digits, DIGITS)) if isinstance(like, OrdinalLikelihood) else like).on_rows(
            stacks
        )
        table, whole = self.specification.table, np.ones(len(values[0]), bool)
        for (name, group), categories in table.categories.items():
            column, present = (
                array[..., table.position[name]] for array in (stacks[group].values, stacks[group].present)
            )
            whole &= (np.where(present, column, -1)[..., None] == np.arange(len(categories))).any(axis=1).all(axis=1)
        found = self._maximum(problem, np.where(whole[:, None], self.truth, np.nan))
        if len(failed := np.flatnonzero(whole & ~found.converged)):
            again = self._maximum(problem.take(failed), np.repeat(self.start, len(failed), axis=0))
            put(found, failed[again.converged], take(again, again.converged))
        return solution_of(self.coordinates, problem, found, lambda: stacks, self.errors)

    def _maximum(self, problem: Likelihood, start: Array) -> Maximum:
        constraints = ModelConstraints(self.coordinates)
        return maximize(problem, start, constraints, tolerance=TOLERANCE, most_evaluations=60, cold=True)

    def _rows(self, group: int, standardized: Array) -> RowStack:
        table, population, units = self.specification.table, self.population, self.coordinates.units
        values = (population.means[group] + population.sds[group] * standardized)[
            ..., population.places(table.observed)
        ]
        size, is_item = len(table.observed), np.isin(table.observed, table.ordered)
        values = np.where(is_item, values.round(), (values - units.center[group, :size]) / units.scale[group, :size])
        if isinstance(self.like, LeastSquares):
            values[np.isnan(values[..., np.isin(table.observed, continuous_predictors(table, group))]).any(axis=2)] = (
                np.nan
            )
        return RowStack.of(values)


def fit_to_many_rows(population: CutPopulation, sizes: Sequence[int], model: AnyModel, settings: Settings) -> Fitted:
    """Fit the model to a large sample whose latent responses have exactly the population's moments."""
    responses, rng, frames = population.responses, np.random.default_rng(0), []
    for group, n in enumerate(sizes):
        noise = rng.standard_normal((round(MANY_ROWS * n / min(sizes)), len(population.variables)))
        noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(len(noise) - (settings.estimator == "wlsmv"))
        values = responses.cut(group, noise @ np.linalg.cholesky(unit_diagonal(responses.covs[group])).T)
        for place, cuts in responses.thresholds[group].items():
            if len(np.unique(values[:, place])) <= len(cuts):
                raise FimlError(f"A category of {population.variables[place]!r} is too rare to be simulated.")
        frames.append(
            pd.DataFrame(values, columns=population.variables).assign(**{GROUP_COLUMN: population.groups[group]})
        )
    column = None if population.groups == [""] else GROUP_COLUMN
    return fit_by(search_for(model, pd.concat(frames, ignore_index=True), replace(settings, group=column)))


def at_true_values(fitted: Fitted, population: CutPopulation) -> Solution:
    """The solution moved to the model's true values.

    If the model is true, least squares on the population's own statistics gives them.

    If it is not, full information differs from that, by as much as it does in the many rows.
    """
    solution, table, search = fitted.solution, fitted.solution.table, fitted.search
    theta, responses = estimates_of(solution), population.responses
    assert isinstance(search.specification, OrdinalSpecification)
    coordinates = replace(search.specification, estimator="wlsmv", autodiff=False).coordinates(theta, search.data.units)
    layouts = [Layout.of(table, group, search.data.units) for group in range(len(table.blocks))]
    of_rows, places, statistics = (
        LeastSquares.of(coordinates, layouts, solution.rows),
        population.places(table.observed),
        [],
    )
    for group, (layout, (sample,)) in enumerate(zip(layouts, of_rows.statistics, strict=True)):
        center, scale = search.data.units.center[group], search.data.units.scale[group]
        cov = responses.covs[group][np.ix_(places, places)] / outer(scale, scale)
        moments = augment((responses.means[group, places] - center) / scale, cov)
        cuts = [responses.thresholds[group][place] for place in population.places(table.items(group))]
        statistics.append([sample._replace(values=layout.implied(np.concatenate([moments.ravel(), *cuts])))])
    origin, constraints = np.zeros((1, len(theta))), ModelConstraints(coordinates)
    exact = maximize(replace(of_rows, statistics=statistics), origin, constraints)
    if not exact.converged[0]:
        raise FimlError("The model's true values were not found: it cannot be fitted to the population itself.")
    point = exact.point + exact.remainder
    if -exact.loglik[0] > EXACT and not isinstance(solution.likelihood, LeastSquares):
        point -= maximize(of_rows, origin, constraints).point
    remainder = solution.coordinates.point(coordinates.theta(point)) - solution.maximum.point
    return replace(solution, maximum=replace(solution.maximum, remainder=remainder))
