"""A population whose variables are drawn one after another, each from its own equation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fiml.common.errors import FimlError
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution
from fiml.kinds.factored.draws import TAIL, even_draws, from_equations
from fiml.kinds.factored.equations import Equations, cell_of
from fiml.kinds.factored.population_syntax import stated_variables
from fiml.kinds.factored.table_rules import FactoredRules
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import Variable
from fiml.model.kind import Kind
from fiml.model.syntax import Syntax
from fiml.numerics.arrays import Array, positive_definite, unit_diagonal
from fiml.numerics.batches import Streams
from fiml.simulation.population import Population, given_values

ROWS_FOR_MOMENTS = 4_096


@dataclass(frozen=True)
class FactoredPopulation(Population):
    """`variables` are the observed ones, each once however many dummies it has. Their moments are those of draws."""

    equations: Equations
    inputs: Sequence[Array]  # each group's
    rows: Sequence[Array]  # each group's (rows, variables) with the values that have no distribution; a fit has some

    @classmethod
    def of_syntax(cls, syntax: Syntax, groups: Sequence[str], settings: Settings, kind: Kind) -> Self:
        variables = stated_variables(syntax, settings.family)
        rules = FactoredRules(variables, len(groups), set())
        table, values = given_values(syntax, groups, settings.defaults, kind, rules)
        known = {(row.group, cell_of(row)): value for row, value in zip(table.rows, values.tolist(), strict=True)}
        equations = Equations.of(table, variables)
        inputs = [np.array([known.get((group, cell), 0.0) for cell in equations.cells]) for group in range(len(groups))]
        for of_group in inputs:
            _check_values(equations, of_group)
        return cls._of(equations, groups, inputs, [np.zeros((1, len(variables)))] * len(groups))

    @classmethod
    def of_solution(cls, solution: Solution) -> Self:
        integrand = integrand_of(solution)
        inputs = [group.array[0] for group in solution.coordinates.inputs(solution.point)]
        rows = [np.nan_to_num(integrand.values_of(stack)) for stack in solution.rows]
        return cls._of(integrand.equations, solution.table.group_names, inputs, rows)

    @classmethod
    def _of(cls, equations: Equations, groups: Sequence[str], inputs: list[Array], rows: list[Array]) -> Self:
        names = [variable.name for variable in equations.variables if not variable.is_latent]
        population = cls(names, list(groups), np.empty(0), np.empty(0), None, equations, inputs, rows)
        uniform = even_draws(np.random.default_rng(0), 1, ROWS_FOR_MOMENTS, 1 + len(equations.variables))
        drawn = [population.as_numbers(population._from(group, uniform))[0] for group in range(len(groups))]
        covs = [np.atleast_2d(np.cov(values.T)) for values in drawn]
        return replace(population, means=np.mean(drawn, axis=1), covs=np.array(covs))

    @property
    def observed(self) -> list[Variable]:
        return [variable for variable in self.equations.variables if not variable.is_latent]

    def drawn(self, group: int, n: int, streams: Streams) -> Array:
        """Complete rows (batch, n, variables), with categories counted from 0."""
        return self._from(group, streams.uniform(n, 1 + len(self.equations.variables)))

    def _from(self, group: int, uniform: Array) -> Array:
        """The first uniform draw of each row picks the values that are given, unless the fit has just so many rows."""
        rows, n = self.rows[group], uniform.shape[1]
        picked = np.arange(n) if n == len(rows) else (uniform[..., 0] * len(rows)).astype(int)
        values = rows[np.broadcast_to(picked, uniform.shape[:2]).ravel()]
        wanted, own = np.broadcast_to(self.equations.is_modelled, values.shape), uniform[..., 1:].reshape(values.shape)
        values = from_equations(self.equations, self.inputs[group], values, wanted, np.clip(own, TAIL, 1 - TAIL))
        is_observed = [not variable.is_latent for variable in self.equations.variables]
        return values[:, is_observed].reshape(*uniform.shape[:2], -1)

    def as_numbers(self, values: Array) -> Array:
        """The values as the rules of missingness see them: numbers as recorded, and text by its level from 0."""
        numbers = values.copy()
        for place, variable in enumerate(self.observed):
            if variable.values and variable.columns == (variable.name,):
                numbers[..., place] = np.array(variable.values)[values[..., place].astype(int), 0]
        return numbers

    def as_columns(self, values: Array, columns: Sequence[str]) -> Array:
        """These columns of the data, dummies among them, from the variables' values. NaN is missing in both."""
        found: dict[str, Array] = {}
        for place, variable in enumerate(self.observed):
            own = values[..., [place]]
            if variable.values:
                own = np.where(np.isnan(own), np.nan, np.array(variable.values)[np.nan_to_num(own[..., 0]).astype(int)])
            found |= {name: own[..., number] for number, name in enumerate(variable.columns)}
        return np.stack([found[name] for name in columns], axis=-1)


def _check_values(equations: Equations, inputs: Array) -> None:
    for place, variable in enumerate(equations.variables):
        if variable.has_variance and not equations.variances(np, inputs, np.array([place]))[0] > 0:
            raise FimlError(f"The population's '{variable.name} ~~ {variable.name}' must be above 0.")
        if variable.family == "ordinal" and not (np.diff(equations.thresholds(np, inputs, variable)) > 0).all():
            raise FimlError(f"The thresholds of {variable.name!r} must rise from each one to the next.")
    cov = equations.covariances(np, inputs, equations.normal)
    if len(cov) and not positive_definite(unit_diagonal(cov[None]), 1e-10)[0]:
        raise FimlError("The population's values imply a covariance matrix that is not positive definite.")
