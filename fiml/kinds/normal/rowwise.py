"""Each row's conditional means and residuals, by the normal model's regressions."""

from collections.abc import Iterable, Iterator

import numpy as np

from fiml.assessment.normality import chain_order, predictors_in, some_rows
from fiml.assessment.rowwise import Rowwise
from fiml.data.sample import Rows
from fiml.data.stacks import RowStack
from fiml.information.residuals import Residuals, ResidualSource
from fiml.information.solution import Solution
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.sequential import residual_weights
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array, distinct_rows, dot, times


class NormalRowwise(Rowwise):
    def residuals(self) -> Iterable[Residuals]:
        return _row_residuals(self.solution, self.sample.rows) if self.sample.rows_at_hand else ()

    def conditional(self, group: int, values: Array, places: Array) -> tuple[Array, Array]:
        solution = self.solution
        stack = RowStack.of(values[None])
        stack.values[..., 0] = 1  # a row with nothing observed is predicted by the means
        implied = solution.coordinates.implied(solution.point)[group]
        inverses = NormalTerms(Patterns(stack.observed, stack.cross()), implied.moments).inverse
        with_observed, total = (
            implied.all_moments[0, places, : values.shape[1] + 1],
            implied.all_moments[0, places, places],
        )
        parts = [
            (weighted[0] @ with_observed.T, total - dot(with_observed @ inverse[0], with_observed))
            for _, inverse, weighted in weighted_rows(inverses, stack, width=with_observed.size)
        ]
        means, variances = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(variances)


class NormalResiduals(ResidualSource):
    def blocks(self) -> Iterator[Residuals]:
        for group, stack in enumerate(self.solution.rows):
            part = stack.part(some_rows(np.flatnonzero(stack.values[0, :, 0]), stack.values.shape[2] - 1))
            yield _residuals(self.solution, group, np.where(part.present, part.values, np.nan)[0, :, 1:])


def _row_residuals(solution: Solution, rows: Rows) -> Iterator[Residuals]:
    """The residuals straight from the sample, which spares a report the standardizing of all its rows."""
    units, size = solution.coordinates.units, len(solution.table.observed)
    for group in range(len(solution.table.blocks)):
        chosen = some_rows(np.flatnonzero(rows.used & (rows.group == group)), size)
        values = (rows.values[chosen] - units.center[group, :size]) / units.scale[group, :size]
        yield _residuals(solution, group, values)


def _residuals(solution: Solution, group: int, values: Array) -> Residuals:
    """Each variable's standardized residuals, given the predictors and the variables that are observed more often."""
    table, implied = solution.table, solution.normal.implied[group]
    predictors = predictors_in(table.rows)
    unjudged = predictors | set(table.auxiliary)
    subjects = ["" if name in unjudged else f"residuals of {name!r}" for name in table.observed]
    order = chain_order(values, [name in predictors for name in table.observed])
    values, with_constant = np.column_stack([np.ones(len(values)), values[:, order]]), np.append(0, 1 + order)
    patterns, pattern = distinct_rows(~np.isnan(values))
    weights = residual_weights(implied.moments[0][np.ix_(with_constant, with_constant)], patterns)[pattern]
    residuals = np.where(np.isnan(values), np.nan, times(weights, np.nan_to_num(values)))
    names = [table.observed[place] for place in order]
    return Residuals(residuals[:, 1:], [subjects[place] for place in order], names)
