"""What a two-level fit says of each cluster and row.

A factor, or a cluster's random intercept, is treated as one more variable that happens to be always missing.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fiml.assessment.rowwise import Rowwise
from fiml.data.sample import Sample
from fiml.estimands.model_at import model_at
from fiml.information.residuals import Residuals
from fiml.information.solution import Solution
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.levels import block_at
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood, clusters_of, values_of_rows
from fiml.kinds.two_level.likelihood.moments import Moments
from fiml.kinds.two_level.likelihood.terms import ClusterTerms
from fiml.kinds.two_level.residuals import level_residuals
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.path_moments import PathMoments
from fiml.numerics.arrays import Array, diagonal, identity, log_det_and_inverse, outer, times, transpose

CELLS_AT_ONCE = 2_000_000


class LevelRowwise(Rowwise):
    """Casewise results of a two-level fit. Log-likelihoods and scores are by cluster, and not by row."""

    def logliks(self) -> pd.Series:
        return _cluster_logliks(self.solution, self.sample)

    def scores(self) -> pd.DataFrame:
        return _cluster_scores(self.solution, self.sample)

    def predictions(self, names: Sequence[str]) -> pd.DataFrame:
        self.solution.check_predictable()
        return _row_predictions(self.solution, self.sample, names)

    def cluster_effects(self) -> pd.DataFrame:
        return _cluster_effects(self.solution, self.sample)

    def residuals(self) -> Iterable[Residuals]:
        return level_residuals(self.solution)


def cluster_index(solution: Solution, sample: Sample) -> pd.Index:
    """An index of the clusters' names, group by group. With groups, its first level is the group."""
    rows, pairs = sample.rows, []
    for group, stack in enumerate(solution.rows):
        numbers = np.asarray(rows.cluster)[rows.used & (rows.group == group)][stack.first_rows]
        pairs += [(sample.groups[group], rows.cluster_names[number]) for number in numbers]
    index = pd.MultiIndex.from_tuples(pairs, names=["group", "cluster"])
    return index.droplevel(0) if sample.groups == [""] else index


def _cluster_logliks(solution: Solution, sample: Sample) -> pd.Series:
    parts, coordinates = [], _coordinates(solution)
    for variables, stack in zip(coordinates.variables, solution.rows, strict=True):
        group, cluster = variables.group, stack.cluster_places
        seen, (within, between) = stack.present[0, :, 1:], np.log(coordinates.units.scale[variables.blocks])
        of_rows, of_clusters = variables.places(variables.of_rows), variables.places(variables.of_clusters)
        change_of_units = (
            np.bincount(cluster, seen[:, of_rows] @ within[of_rows])
            + seen[stack.first_rows][:, of_clusters] @ between[of_clusters]
        )
        parts.append(solution.here.row_logliks(group, stack)[0, stack.first_rows] - change_of_units)
    return pd.Series(np.concatenate(parts), cluster_index(solution, sample), name="loglik")


def _cluster_scores(solution: Solution, sample: Sample) -> pd.DataFrame:
    parts = [scores[0] for group in enumerate(solution.rows) for _, scores in solution.here.row_scores(*group)]
    values = np.concatenate(parts) @ solution.jacobians[1]
    return pd.DataFrame(values, cluster_index(solution, sample), solution.table.names)


def _cluster_effects(solution: Solution, sample: Sample) -> pd.DataFrame:
    table = solution.table
    solution.check_predictable()
    groups = range(len(sample.groups))
    blocks = [block_at(solution.table, group, BETWEEN) for group in groups]
    names = list(dict.fromkeys(name for block in blocks for name in table.present(table.variables, block)))
    parts = [_framed(_of_clusters(solution, sample, group), names) for group in groups]
    return pd.concat(parts).set_axis(cluster_index(solution, sample))


def _row_predictions(solution: Solution, sample: Sample, names: Sequence[str]) -> pd.DataFrame:
    """Each row's predicted values and their standard errors.

    A factor at both levels is given for level 1, and a row that the fit leaves out is NaN.
    """
    rows = sample.rows
    found = np.full((len(rows.values), 2 * len(names)), np.nan)
    for group, stack in enumerate(solution.rows):
        cluster = stack.cluster_places
        of_clusters = {name: figures[:, cluster] for name, figures in _of_clusters(solution, sample, group).items()}
        found[rows.used & (rows.group == group)] = _framed(of_clusters | _of_rows(solution, group, cluster), names)
    for column, name in enumerate(names):
        if name in sample.variables:
            seen = ~np.isnan(given := rows.values[:, sample.variables.index(name)])
            found[seen, column], found[seen, len(names) + column] = given[seen], 0
    return pd.DataFrame(found, rows.index, [*names, *(f"{name}_se" for name in names)])


def _framed(figures: dict[str, Array], names: Sequence[str]) -> pd.DataFrame:
    lacking = np.full(next(iter(figures.values())).shape, np.nan)
    means, sds = np.array([figures.get(name, lacking) for name in names]).swapaxes(0, 1)
    return pd.DataFrame(np.vstack([means, sds]).T, columns=[*names, *(f"{name}_se" for name in names)])


def _coordinates(solution: Solution) -> TwoLevelCoordinates:
    assert isinstance(solution.likelihood, TwoLevelLikelihood)
    return solution.likelihood.coordinates


def _posteriors(solution: Solution, variables: ClusterVariables) -> tuple[Moments, Array, Array]:
    """The model's moments, and each cluster's posterior mean and covariance matrix of the effects."""
    layout = _coordinates(solution).layout_of(variables)
    moments = Moments.of(variables.shape, PathMoments(layout, solution.point).moments)
    terms = [ClusterTerms(block, moments) for block in clusters_of(variables, solution.rows[variables.group])]
    means, covs = zip(*((one.effects[0, :, 0], one.effects_cov[0]) for one in terms), strict=True)
    return moments, np.concatenate(means), np.concatenate(covs)


def _in_data_units(
    solution: Solution, block: int, names: Sequence[str], center: Array, mean: Array, variance: Array
) -> Iterator[tuple[str, Array]]:
    model, scale = model_at(solution.coordinates, solution.point, 0), solution.coordinates.units.scale[block]
    sd = np.sqrt(np.where(variance < -1e-9, np.nan, np.where(variance > 1e-12, variance, 0)))
    for column, name in enumerate(names):
        place, shift = solution.table.position[name] - 1, model.jet(model.shift(name, block)).value[0]
        yield name, np.array([center[place] - shift + mean[:, column] * scale[place], sd[:, column] * scale[place]])


def _of_clusters(solution: Solution, sample: Sample, group: int) -> dict[str, Array]:
    """Each level-2 variable's posterior means and SDs, as (2, clusters)."""
    coordinates, block = _coordinates(solution), block_at(solution.table, group, BETWEEN)
    names = solution.table.present(solution.table.variables, block)
    _, mean, cov = _posteriors(solution, replace(coordinates.variables[group], of_clusters=names))
    figures = mean[:, -len(names) :], diagonal(cov)[:, -len(names) :]
    found = dict(_in_data_units(solution, block, names, coordinates.units.center[block], *figures))
    rows, stack = sample.rows, solution.rows[group]
    given = rows.values[np.flatnonzero(rows.used & (rows.group == group))[stack.first_rows]]
    for name in coordinates.variables[group].of_clusters:
        values = given[:, sample.variables.index(name)]
        found[name] = np.where(np.isnan(values), found[name], [values, 0 * np.abs(values)])
    return found


def _of_rows(solution: Solution, group: int, cluster: Array) -> dict[str, Array]:
    """Each level-1 variable's posterior means and SDs, as (2, rows).

    A row y is predicted as y - F (y - Q effects), with F = I - V W.
    """
    coordinates = _coordinates(solution)
    variables = replace(
        coordinates.variables[group],
        of_rows=solution.table.present(solution.table.variables, block_at(solution.table, group, WITHIN)),
    )
    shape, size = variables.shape, len(variables.shape.kept)
    moments, effects, cov = _posteriors(solution, variables)
    values, within = values_of_rows(variables, solution.rows[group])[0], moments.within[0]
    means, variances, step = np.empty(values.shape), np.empty(values.shape), max(CELLS_AT_ONCE // size**2, 1)
    for part in (slice(first, first + step) for first in range(0, len(values), step)):
        y, both = np.nan_to_num(values[part]), outer(*[~np.isnan(values[part])] * 2)
        unknown = identity(shape.width) - within @ (
            log_det_and_inverse(np.where(both, within, identity(shape.width)))[1] * both
        )
        terms = np.pad(y, ((0, 0), (1, 0)), constant_values=1)[:, shape.terms]
        loadings = np.concatenate([unknown * term[:, None, None] for term in terms.T], axis=2)[..., shape.kept]
        means[part] = y - times(unknown, y) + times(loadings, effects[cluster[part], :size])
        shared = loadings @ cov[cluster[part], :size, :size] @ transpose(loadings)
        variances[part] = diagonal(unknown @ within + shared)
    center = coordinates.origin_of_rows(group)
    return dict(_in_data_units(solution, variables.within, variables.of_rows, center, means, variances))
