"""New rows from a fitted factored model, for r* and for the parametric bootstrap."""

from dataclasses import dataclass

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.estimand import shown_rows
from fiml.information.solution import Solution
from fiml.information.uncertainty import Uncertainty
from fiml.kinds.density.integral import own_rows
from fiml.kinds.density.integral.likelihood import IntegratedLikelihood, integrated
from fiml.kinds.factored.draws import even_draws, from_equations
from fiml.kinds.factored.integrand import FactoredIntegrand
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams

RUN_OFF = 10  # standard errors from the estimates
DRAWS = 1_024  # rows for each group, or more with many parameters
DRAWS_FOR_A_PARAMETER = 32


def integrand_of(solution: Solution) -> FactoredIntegrand:
    integrand = integrated(solution.likelihood).integrand
    assert isinstance(integrand, FactoredIntegrand)
    return integrand


def rows_like(integrand: FactoredIntegrand, inputs: Array, rows: RowStack, uniform: Array) -> Array:
    """New values (rows, draws, columns) with these rows' given values and patterns, from uniform draws."""
    equations, count = integrand.equations, uniform.shape[1]
    values = np.nan_to_num(integrand.values_of(rows)).repeat(count, axis=0)
    wanted = np.broadcast_to(equations.is_modelled, values.shape)
    columns = equations.column_values(
        np, from_equations(equations, inputs, values, wanted, uniform.reshape(values.shape))
    )
    drawn = columns[:, list(map(equations.columns.index, integrand.observed))].reshape(*uniform.shape[:2], -1)
    return np.where(rows.present[0, :, None, 1:], drawn, np.nan)


class FactoredUncertainty(Uncertainty):
    trusted_interval = "rstar"

    def drawn_rows(self) -> list[RowStack] | None:
        solution, integrand, found = self.solution, integrand_of(self.solution), []
        equations = integrand.equations
        if own_rows.are_better(solution, equations.is_modelled[[equations.owner[name] for name in integrand.observed]]):
            return None
        for group, (inputs, rows) in enumerate(
            zip(solution.coordinates.inputs(solution.point), solution.rows, strict=True)
        ):
            wanted, size = max(DRAWS, DRAWS_FOR_A_PARAMETER * integrand.parameters), rows.values.shape[1]
            count = 2 ** max(int(np.ceil(np.log2(wanted / size))), 0)
            uniform = even_draws(np.random.default_rng(group), size, count, integrand.columns)
            drawn = RowStack.of(rows_like(integrand, inputs.array[0], rows, uniform).reshape(1, size * count, -1))
            found.append(RowStack(drawn.values, drawn.pattern, drawn.observed, weight=np.full(size * count, 1 / count)))
        return found

    def seem_separated(self, points: Array) -> Array:
        solution, table = self.solution, self.solution.table
        free = [
            row.free for row in shown_rows(table) if row.op != "~~" and row.target in table.ratios and row.free >= 0
        ]
        moves = solution.coordinates.transform[free]
        variances = (moves @ solution.observed_cov[0] * moves).sum(axis=1)
        return (((points - solution.point) @ moves.T) ** 2 > RUN_OFF**2 * variances).any(axis=1)

    def sampler(self) -> "FactoredDraws":
        inputs = [group.array[0] for group in self.solution.coordinates.inputs(self.solution.point)]
        return FactoredDraws(integrated(self.solution.likelihood), integrand_of(self.solution), inputs)


@dataclass(frozen=True)
class FactoredDraws:
    likelihood: IntegratedLikelihood
    integrand: FactoredIntegrand
    inputs: list[Array]

    @property
    def cells(self) -> int:
        # The data sets of a batch share one list of units, so their weights grow as its square.
        return 100 * sum(group.rows.values.size for group in self.likelihood.groups)

    def __call__(self, streams: Streams) -> IntegratedLikelihood:
        stacks = []
        for group, inputs in zip(self.likelihood.groups, self.inputs, strict=True):
            uniform = streams.uniform(group.rows.values.shape[1], self.integrand.columns).swapaxes(0, 1)
            stacks.append(RowStack.of(rows_like(self.integrand, inputs, group.rows, uniform).swapaxes(0, 1)))
        return self.likelihood.on_rows(stacks)
