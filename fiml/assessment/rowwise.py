"""Results for each row of the data, under the data's own index."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.sample import Sample
from fiml.data.stacks import RowStack
from fiml.estimands.model_at import ModelAt
from fiml.information.solution import Solution
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array, dot


def logliks(solution: Solution, sample: Sample) -> pd.Series:
    """A row that the fit leaves out adds nothing, and so has 0."""
    if solution.table.has_levels:
        from fiml.kinds.two_level.predictions import cluster_logliks

        return cluster_logliks(solution, sample)
    rows = sample.rows
    values, size = np.zeros(len(rows.values)), len(solution.table.observed)
    for group, stack in enumerate(solution.rows):
        scale = solution.coordinates.units.scale[group, :size]
        change_of_units = stack.present[0, :, 1:] @ np.log(scale) * stack.weights[0]
        values[rows.used & (rows.group == group)] = solution.here.row_logliks(group, stack)[0] - change_of_units
    return pd.Series(values, rows.index, name="loglik")


def scores(solution: Solution, sample: Sample) -> pd.DataFrame:
    solution.refuse_least_squares("row_scores()")
    if solution.table.has_levels:
        from fiml.kinds.two_level.predictions import cluster_scores

        return cluster_scores(solution, sample)
    rows = sample.rows
    values = np.zeros((len(rows.values), solution.point.shape[1]))
    for group, stack in enumerate(solution.rows):
        places = np.flatnonzero(rows.used & (rows.group == group))
        for part, block in solution.here.row_scores(group, stack):
            values[places[part]] = block[0] @ solution.jacobians[1]
    return pd.DataFrame(values, rows.index, solution.table.names)


def predictions(solution: Solution, sample: Sample, names: Sequence[str]) -> pd.DataFrame:
    """Each variable's conditional mean given the row's observed values, and then its conditional SD."""
    table, units, size = solution.table, solution.coordinates.units, len(solution.table.observed)
    solution.check_predictable()
    if table.has_levels:
        from fiml.kinds.two_level.predictions import row_predictions

        return row_predictions(solution, sample, names)
    if table.ordered and solution.improper:
        raise FimlError("There are no predictions, because the solution is not admissible.")
    rows, places = sample.rows, np.array([table.position[name] for name in names])
    model = ModelAt(solution.coordinates, solution.point, 0)
    means, sds = np.full((2, len(rows.values), len(names)), np.nan)
    for group in range(len(table.groups)):
        members, center, scale = rows.group == group, units.center[group], units.scale[group]
        if members.any():
            values = sample.numbered((rows.values[members] - center[:size]) / scale[:size], group)
            if set(names) <= set(table.latent):
                # Their covariances with the factors are 0 only to identify the model, and would distort scores.
                values[:, np.isin(table.observed, table.auxiliary)] = np.nan
            mean, variance = (_given_categories if table.ordered else _conditional)(solution, group, values, places)
            shifts = [model.jet(model.shift(name, group)).value[0] for name in names]
            means[members] = center[places - 1] - shifts + mean * scale[places - 1]
            sds[members] = np.sqrt(np.where(variance < -1e-9, np.nan, np.maximum(variance, 0))) * scale[places - 1]
    for column, place in enumerate(places):
        if place <= size:
            seen = ~np.isnan(rows.values[:, place - 1])
            means[seen, column], sds[seen, column] = rows.values[seen, place - 1], 0
    for name, group in table.absent:
        if name in names:
            means[rows.group == group, names.index(name)] = sds[rows.group == group, names.index(name)] = np.nan
    return pd.DataFrame(np.hstack([means, sds]), rows.index, [*names, *(f"{name}_se" for name in names)])


def _given_categories(solution: Solution, group: int, values: Array, places: Array) -> tuple[Array, Array]:
    from fiml.kinds.ordinal.likelihood.prediction import posterior_moments
    from fiml.kinds.ordinal.likelihood.units import distinct_units

    inputs = solution.coordinates.inputs(solution.point)[group].array[0]
    (patterns,) = distinct_units(solution.table, group, RowStack.of(values[None]))
    return posterior_moments(solution.table, group, inputs, patterns, places)


def _conditional(solution: Solution, group: int, values: Array, places: Array) -> tuple[Array, Array]:
    stack = RowStack.of(values[None])
    stack.values[..., 0] = 1  # a row with nothing observed is predicted by the means
    implied = solution.coordinates.implied(solution.point)[group]
    inverses = NormalTerms(Patterns(stack.observed, stack.cross()), implied.moments).inverse
    with_observed, total = implied.all_moments[0, places, : values.shape[1] + 1], implied.all_moments[0, places, places]
    parts = [
        (weighted[0] @ with_observed.T, total - dot(with_observed @ inverse[0], with_observed))
        for _, inverse, weighted in weighted_rows(inverses, stack, width=with_observed.size)
    ]
    means, variances = zip(*parts, strict=True)
    return np.concatenate(means), np.concatenate(variances)
