"""A clustered sample in the likelihood's terms, and its rough moments at each level."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fiml.data.summary import summarise
from fiml.fitting.search import Rough
from fiml.fitting.unit_variables import UnitVariables
from fiml.kinds.two_level.cluster_data import ClusterSplit
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.level_checks import check_levels, level_caveats, unsplit_notes
from fiml.kinds.two_level.levels import blocks_at
from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.likelihood import clusters_of
from fiml.model.blocks import BETWEEN
from fiml.model.coordinates import Units
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, outer, raised_eigenvalues

LEAST_BETWEEN = 0.3  # of the variance of the cluster means
LEAST_EIGENVALUE = 0.1


@dataclass(frozen=True)
class LevelVariables(UnitVariables):
    """A standardized clustered sample. A variable at both levels is in units of its SD within clusters."""

    table: ParameterTable = field(kw_only=True)

    @cached_property
    def variables(self) -> list[ClusterVariables]:
        return [ClusterVariables.of(self.table, group) for group in range(len(self.sample.groups))]

    @cached_property
    def splits(self) -> list[ClusterSplit]:
        splits = [ClusterSplit.of(self.sample, group) for group in range(len(self.sample.groups))]
        for pair in zip(splits, self.variables, strict=True):
            check_levels(*pair, self.sample)
            self.sample.notes.extend([note for note in unsplit_notes(*pair) if note not in self.sample.notes])
            self.sample.caveats.extend(
                [one for one in level_caveats(*pair, self.sample) if one not in self.sample.caveats]
            )
        return splits

    @cached_property
    def units(self) -> Units:
        if self.given is not None:
            return self.given
        center, scale = [], []
        for split, variables, summary in zip(self.splits, self.variables, self.sample.summaries, strict=True):
            sd, names = summary.sd.copy(), self.sample.variables
            sd = np.where([variables.is_split(name) for name in names], split.within_sd, sd)
            sd = np.where([name in variables.of_clusters for name in names], split.sd_of_means, sd)
            center.append(summary.mean)
            scale.append(np.where(sd > 0, sd, 1.0))
        return Units(np.array(center), np.array(scale))

    @cached_property
    def clusters(self) -> list[list[Clusters]]:
        return [clusters_of(*pair) for pair in zip(self.variables, self.rows(), strict=True)]

    @cached_property
    def _rough(self) -> Rough:
        """Rough moments for each block, with means of 0. Slopes, and variables that it lacks, get a variance of 1."""
        size = len(self.table.observed)
        means, covs = np.zeros((len(self.table.blocks), size)), np.tile(np.eye(size), (len(self.table.blocks), 1, 1))
        for group, (split, variables) in enumerate(zip(self.splits, self.variables, strict=True)):
            is_split = np.array([variables.is_split(name) for name in self.table.columns])
            scale = self.units.scale[group]
            noise = split.within_sd**2 * np.mean(1 / np.maximum(split.counts, 1), axis=0) * is_split
            between = np.sqrt(np.maximum(split.sd_of_means**2 - noise, LEAST_BETWEEN * (split.sd_of_means**2 + noise)))
            of_levels = (
                (scale, np.where(is_split, split.deviations, split.values)),
                (np.where(between > 0, between, scale), split.means),
            )
            for block, (sd, values) in zip(variables.blocks, of_levels, strict=True):
                has = variables.places(self.table.present(self.table.columns, block))
                covs[block][np.ix_(has, has)] = _correlations(values[:, has]) * outer(sd[has], sd[has])
        return means, covs

    def pairwise_moments(self) -> Rough:
        return self._rough

    def em_moments(self, steps: int = 0) -> Rough:
        """Moments for a second start, with no between correlations, since a few clusters estimate those poorly."""
        means, covs = self._rough[0], self._rough[1].copy()
        covs[blocks_at(self.table, BETWEEN)] *= np.eye(covs.shape[1])
        return means, covs


def _correlations(values: Array) -> Array:
    found = np.nan_to_num(summarise(values).pairwise_correlation)
    np.fill_diagonal(found, 1)
    return raised_eigenvalues(found, LEAST_EIGENVALUE)
