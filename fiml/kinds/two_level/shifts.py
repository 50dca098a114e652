"""The completed clusters, with a shift added to some of the missing values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.fitting.fitted import Fitted
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.draws import standardized_rows
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood, clusters_of
from fiml.kinds.two_level.model_at import LevelModelAt
from fiml.likelihood.interface import Likelihood
from fiml.numerics.arrays import Array
from fiml.sensitivity.shifted_data import Shifts


class LevelShifts(Shifts):
    def likelihood_at(self, people: Array, moves: Array) -> Callable[[Array], Likelihood]:
        return _in_clusters(self.fit, moves)

    def movable(self, people: Array, picked: Array) -> Array:
        rows = self.fit.sample.rows
        if count := int((people & picked & ~rows.used & (np.asarray(rows.cluster) >= 0)).sum()):
            raise FimlError(
                f"{count:,} of the clusters' rows have none of the model's variables, so they are not in the fit and "
                "cannot be shifted. Add a variable that they have, or drop them."
            )
        return rows.used

    def count(self, moves: Array, group: int) -> Array:
        """The number of shifted values of each variable. A cluster-level value counts once for its cluster."""
        rows, counts = self.fit.sample.rows, super().count(moves, group)
        variables, members = ClusterVariables.of(self.fit.solution.table, group), rows.group == group
        for place in variables.places(variables.of_clusters):
            counts[place] = len(np.unique(np.asarray(rows.cluster)[members & (moves[:, place] != 0)]))
        return counts

    def sd(self, name: str, group: int) -> float:
        """The variable's implied SD, within and between clusters together."""
        table, model = self.fit.solution.table, LevelModelAt(self.fit.solution.coordinates, self.fit.solution.point, 0)
        within, between = table.blocks_of(group)
        if (name, within) in table.absent:
            return float(model.sd(name, table.blocks[between]).value[0])
        total = model.var(name, table.blocks[within]) + model.variance_of_cluster_means(name, table.blocks[within])
        return float(total.value[0] ** 0.5)


def _in_clusters(fit: Fitted, moves: Array) -> Callable[[Array], Likelihood]:
    """Return a function from shifts to the likelihood of the completed, shifted clusters.

    A shift changes the completed cross-products by as much as it changes those of the rows' conditional means.
    """
    solution, rows, table = fit.solution, fit.sample.rows, fit.solution.table
    likelihood = solution.likelihood
    assert isinstance(likelihood, TwoLevelLikelihood)
    coordinates, complete = likelihood.coordinates, likelihood.completed(solution.maximum.point)
    expected = np.nan_to_num(fit.rowwise.predictions(table.columns)[table.columns].to_numpy())
    for variables, stack in zip(coordinates.variables, solution.rows, strict=True):
        of_clusters = moves[rows.used & (rows.group == variables.group)][:, variables.places(variables.of_clusters)]
        cluster = stack.cluster_places
        if (of_clusters != of_clusters[stack.first_rows][cluster]).any():
            raise FimlError(
                "A cluster's own variable can be shifted only in whole clusters, and where= picks part of one."
            )

    def at(shifts: Array) -> Likelihood:
        groups = []
        for variables, stack, blocks in zip(coordinates.variables, solution.rows, complete.groups, strict=True):
            members = rows.used & (rows.group == variables.group)
            values = expected[members] + np.append(0, shifts)[:, None, None] * moves[members]
            plain = clusters_of(
                variables, standardized_rows(coordinates, variables.group, values, np.asarray(stack.cluster))
            )
            groups.append(list(_moved(blocks, plain)))
        return replace(likelihood, groups=groups)

    return at


def _moved(blocks: Sequence[Clusters], plain: Sequence[Clusters]) -> Iterator[Clusters]:
    """Add to each block the change from the first problem of `plain`, which has no shift, to each later one."""
    ends = np.cumsum([block.weights.shape[1] for block in blocks])[:-1]
    joined = (
        np.concatenate([getattr(part, name) for part in plain], axis=1)
        for name in ("sums", "squares", "cluster_values")
    )
    changes = (np.split(array[1:] - array[:1], ends, axis=1) for array in joined)
    for block, sums, squares, cluster_values in zip(blocks, *changes, strict=True):
        first = np.eye(block.cluster_values.shape[2], 1)
        sums, cluster_values = block.sums + sums * first[..., None, None], block.cluster_values + cluster_values * first
        yield replace(block, sums=sums, squares=block.squares + squares, cluster_values=cluster_values)
