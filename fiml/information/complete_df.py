"""The n and the k of each estimand, whose difference is its degrees of freedom on complete data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fiml.data.stacks import cluster_count
from fiml.estimands.estimand import Estimand
from fiml.information.solution import Solution
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, distinct_rows


class Counts(NamedTuple):
    rows: Array  # (batch, estimands) n, in the groups that the estimand depends on; with two levels, df + k
    k: Array  # (estimands,)
    df: Array  # n - k; with clusters, their number less one


class Reach(NamedTuple):
    """What each estimand depends on."""

    parameters: Array  # (estimands, free parameters), of flags
    blocks: Array  # (estimands, blocks), of flags
    k: Array  # (estimands,) the most coefficients in any equation that it touches


def reach_of(solution: Solution, estimands: Sequence[Estimand], gradients: Array) -> Reach:
    table = solution.table
    depends = _dependence(solution, estimands, gradients)
    groups, k = _groups_and_coefficients(table, depends)
    for place, estimand in enumerate(estimands):
        if estimand.coefficients is not None:
            groups[place], k[place] = [name == estimand.block for name in table.blocks], estimand.coefficients
    return Reach(depends, groups, k)


def row_counts(solution: Solution, reach: Reach) -> Counts:
    """Each estimand's n, k and complete-data degrees of freedom, for a likelihood whose units are rows."""
    table, groups, k = solution.table, reach.blocks, reach.k
    rows = solution.group_sizes @ groups.T
    if solution.errors == "robust" and solution.rows[0].weight is not None:
        # Unequal weights leave Kish's effective number of rows.
        sums, squares = (groups @ [(stack.weights[0] ** power).sum() for stack in solution.rows] for power in (1, 2))
        return Counts(rows, k, np.broadcast_to(sums**2 / squares - k, rows.shape))
    if solution.errors != "cluster":
        return Counts(rows, k, rows - k)
    holds = np.zeros((len(table.blocks), cluster_count(solution.rows)))
    for group, stack in enumerate(solution.rows):
        holds[group, stack.cluster] = 1
    sets, which = distinct_rows(groups)
    return Counts(rows, k, (sets @ holds > 0).sum(axis=1)[None, which] - 1.0)


def _dependence(solution: Solution, estimands: Sequence[Estimand], gradients: Array) -> Array:
    """Which free parameters each estimand depends on."""
    rows = (estimand.row for estimand in estimands)
    free = np.array([row.free if row and not row.remainder else -2 for row in rows], int)
    depends = free[:, None] == np.arange(gradients.shape[2])
    if (others := free == -2).any():
        coordinates, slopes = solution.coordinates, np.nan_to_num(gradients[:, others])
        unit = np.abs(coordinates.transform.diagonal())
        rounding = 1e-12 * (np.abs(slopes) @ np.abs(coordinates.inverse_transform) * unit)
        rounding += 1e-12 * np.abs(slopes).max(axis=2, keepdims=True, initial=0)
        depends[others] = (np.abs(slopes @ coordinates.inverse_transform) * unit > rounding).any(axis=0)
    return depends


def _groups_and_coefficients(table: ParameterTable, depends: Array) -> tuple[Array, Array]:
    """The groups that each estimand touches, and the most free coefficients in any equation that it touches."""
    count = depends.shape[1]
    in_group = np.zeros((count, len(table.blocks)))
    if not table.has_paths:
        in_group[np.arange(count), [row.group for row in table.rows]] = 1
        groups = depends @ in_group > 0
        return groups, np.maximum(groups.sum(axis=1), 1)
    cells = table.cells
    free = cells.free >= 0
    in_group[cells.free[free], cells.group[free]] = 1
    in_equation = np.zeros((count, len(table.position)))
    in_equation[cells.free[free], cells.target[free]] = 1
    in_equation[cells.free[free & cells.is_covariance], cells.source[free & cells.is_covariance]] = 1
    groups, equations = depends @ in_group > 0, depends @ in_equation > 0
    k = np.ones(len(depends), int)
    for touched in {tuple(membership) for membership in groups.tolist()}:
        paths = free & ~cells.is_covariance & np.array(touched)[cells.group]  # thresholds count as intercepts
        coefficients = np.zeros(in_equation.shape, int)
        coefficients[cells.free[paths], cells.target[paths]] = 1
        alike = (groups == touched).all(axis=1)
        k[alike] = (equations[alike] * coefficients.sum(axis=0)).max(axis=1, initial=1)
    return groups, k
