"""Degrees of freedom on complete data, with two levels.

A variance, a loading or a path between latent parts has its level's count less k: the clusters, or the rows less one
for each effect of each cluster. A mixed model's coefficient draws on both levels, in shares that the design decides,
and has Satterthwaite's df. In a balanced design both rules give the exact df.
"""

import numpy as np

from fiml.information.solution import Solution
from fiml.kinds.two_level.levels import blocks_at, other_level
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, dot, quadratic
from fiml.numerics.batches import batch_size_for

STEP = 0.1  # standard errors


def units_at_two_levels(solution: Solution, depends: Array, blocks: Array, gradients: Array, k: Array) -> Array:
    """The effective number of units, df + k, as (batch, estimands).

    `depends` marks each estimand's parameters, and `blocks` the blocks that it touches.
    """
    table, likelihood = solution.table, solution.likelihood
    assert isinstance(likelihood, TwoLevelLikelihood)
    lower, upper = blocks_at(table, WITHIN), blocks_at(table, BETWEEN)
    groups = (blocks[:, lower] | blocks[:, upper]).T
    rows, clusters = solution.group_sizes[:, lower], solution.group_sizes[:, upper]
    effects = np.array([len(variables.shape.terms) for variables in likelihood.coordinates.variables])
    within = np.maximum(rows - effects * clusters, (rows - clusters) / 2) @ groups
    rows, clusters = rows @ groups, clusters @ groups

    def any_is(marks: list[bool]) -> Array:
        return (depends & np.array(marks, bool)).any(axis=1)

    levels = [{row.level for row in tied} for tied in table.parameters]
    first = [tied[0] for tied in table.parameters]
    between = any_is([of == {BETWEEN} for of in levels]) | ~blocks[:, lower].any(axis=1)
    units = np.where(between, clusters, within)
    tied = any_is([len(of) > 1 for of in levels]) & ~any_is([row.op == "~~" for row in first])
    mixed = depends.any(axis=1) & ~any_is([not _is_fixed_effect(row, table) for row in first])
    if len(places := np.flatnonzero(tied | mixed)):
        # Only an intercept can owe more to the rows than to the clusters, through a slope at level 1.
        by_rows = any_is([WITHIN in of or _is_intercept(row, table) for of, row in zip(levels, first, strict=True)])
        least, most = np.where(mixed, 1, clusters)[:, places], np.where(by_rows, rows, clusters)[:, places]
        found = np.clip(_satterthwaite(solution, likelihood, gradients[:, places]), least, most)
        # Maximum likelihood spends nothing on the coefficients. Each costs a cluster, which may be worth under 1 df.
        found += k[places] * np.maximum(1 - found / clusters[:, places], 0)
        units[:, places] = np.where(np.isnan(found), clusters[:, places], found)
    return np.minimum(units, clusters) if solution.is_robust else units


def _is_fixed_effect(row: Row, table: ParameterTable) -> bool:
    """Whether a row is an intercept other than a predictor's mean, or a slope on an unsplit observed variable."""
    is_whole = row.rhs in table.columns and (row.rhs, other_level(table, row.group)) in table.absent
    return (row.op == "~1" and (row.lhs, row.group) not in table.exogenous) or (row.op == "~" and is_whole)


def _is_intercept(row: Row, table: ParameterTable) -> bool:
    return row.op == "~1" and (row.lhs, other_level(table, row.group)) not in table.absent


@np.errstate(all="ignore")
def _satterthwaite(solution: Solution, likelihood: TwoLevelLikelihood, gradients: Array) -> Array:
    """Satterthwaite's df, 2 v^2 / var(v), where an estimand's variance v varies with the estimated variances.

    Along the direction d in which the coefficients move with the estimand, 1 / v is d' I d. Its gradient is a third
    derivative of the log-likelihood, and so a second difference of the score.
    """
    table, cov, point = solution.table, solution.complete_cov, solution.maximum.point
    first = [tied[0] for tied in table.parameters]
    is_variance = np.array([row.op == "~~" for row in first])
    is_residual = is_variance & [(row.lhs, row.group) not in table.exogenous for row in first]
    steps = gradients @ cov * ~is_variance * STEP / np.sqrt(quadratic(gradients, cov))[..., None]
    complete = likelihood if solution.is_complete else likelihood.completed(point)
    problem = np.repeat(np.arange(len(point)), steps.shape[1])
    moves = np.nan_to_num(steps).reshape(len(problem), -1)

    def scores(points: Array) -> Array:
        size = batch_size_for(complete.cells // 4)
        parts = (slice(start, start + size) for start in range(0, len(points), size))
        found = [complete.take(problem[part]).evaluate(points[part]).gradient for part in parts]
        return np.concatenate(found).reshape(steps.shape)

    up, down = scores(point[problem] + moves), scores(point[problem] - moves)
    information = dot(down - up, steps) / 2
    slope = (up + down - 2 * complete.at(point).gradient[:, None]) * is_residual
    return 2 * information**2 / quadratic(slope, cov)
