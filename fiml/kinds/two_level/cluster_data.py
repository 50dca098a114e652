"""Rows in clusters: values that belong to a whole cluster, and how far each variable varies within and between."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.cells import as_text
from fiml.data.sample import Rows, Sample
from fiml.data.stacks import SAME
from fiml.data.summary import summarise
from fiml.numerics.arrays import Array


def nested_in_groups(sample: Sample) -> Sample:
    """Split any cluster whose name occurs in several groups into a separate cluster in each, with a caveat."""
    rows = sample.rows
    assert rows.cluster is not None
    if len(sample.groups) == 1:
        return sample
    cluster, names = np.full(len(rows.group), -1), rows.cluster_names
    pairs, cluster[rows.used] = np.unique(
        (rows.cluster * len(sample.groups) + rows.group)[rows.used], return_inverse=True
    )
    numbers = pairs // len(sample.groups)
    if not len(shared := numbers[1:][np.diff(numbers) == 0]):
        return sample
    caveat = (
        f"Clusters such as {names[shared[0]]!r} have rows in several groups, and were taken as a separate cluster in "
        "each, as lavaan takes them. If they are the same clusters, the groups are not independent and the errors are "
        "wrong: make the group a predictor instead."
    )
    renamed = replace(rows, cluster=cluster, cluster_names=[names[number] for number in numbers])
    return replace(sample, load_rows=partial(_given, renamed), caveats=[*sample.caveats, caveat])


def with_cluster_values(sample: Sample, of_clusters: Collection[tuple[str, int]]) -> Sample:
    """Copy each cluster's value of the level-2 variables to all its rows, since any one row may give it.

    `of_clusters` holds (variable, group) pairs. A value that varies within a cluster is an error.
    """
    rows, filled = sample.rows, dict[str, int]()
    assert rows.cluster is not None
    values = rows.values.copy()
    for name, group in of_clusters:
        members, place = np.flatnonzero(rows.used & (rows.group == group)), sample.variables.index(name)
        column, cluster = values[members, place], rows.cluster[members]
        seen, value = ~np.isnan(column), np.full(len(rows.cluster_names), np.nan)
        value[cluster[seen]] = column[seen]
        if len(odd := np.flatnonzero(np.abs(column - value[cluster]) > SAME * sample.summaries[group].sd[place])):
            row, number = odd[0], cluster[odd[0]]
            raise FimlError(
                f"{name!r} is named only at level 2, but it varies within cluster {rows.cluster_names[number]!r}, "
                f"where it is {as_text(column[row])} and {as_text(value[number])}. Name it at level 1 too, or mend the "
                "data."
            )
        values[members, place] = value[cluster]
        if count := len(np.unique(cluster[~seen & ~np.isnan(value[cluster])])):
            filled[name] = filled.get(name, 0) + count
    if not filled:
        return sample
    note = (
        f"{listing(filled)} was given in only some rows of a cluster, {counted(sum(filled.values()), 'time')}. That "
        "value was used for the whole cluster."
    )
    summaries = [summarise(values[rows.group == group]) for group in range(len(sample.groups))]
    load_rows = partial(_given, replace(rows, values=values))
    return replace(sample, summaries=summaries, load_rows=load_rows, notes=[*sample.notes, note])


def _given(rows: Rows) -> Rows:
    return rows


@dataclass(frozen=True)
class ClusterSplit:
    """One group's values (rows, variables), split into cluster means and deviations from those means."""

    values: Array
    cluster: Array  # numbered from 0

    @classmethod
    def of(cls, sample: Sample, group: int) -> ClusterSplit:
        rows = sample.rows
        members = rows.used & (rows.group == group)
        cluster = np.unique(np.asarray(rows.cluster)[members], return_inverse=True)[1]
        return cls(rows.values[members] - sample.summaries[group].mean, cluster)

    def _totals(self, values: Array) -> Array:
        return np.stack([np.bincount(self.cluster, column) for column in values.T], axis=1)

    @cached_property
    def counts(self) -> Array:
        """The number of observed values in each cluster: (clusters, variables)."""
        return self._totals(~np.isnan(self.values))

    @cached_property
    def means(self) -> Array:
        """Each cluster's mean of each variable, or NaN where the cluster has no value of it."""
        return self._totals(np.nan_to_num(self.values)) / np.where(self.counts > 0, self.counts, np.nan)

    @cached_property
    def deviations(self) -> Array:
        return self.values - self.means[self.cluster]

    @cached_property
    def within_df(self) -> Array:
        return np.maximum(self.counts - 1, 0).sum(axis=0)

    @cached_property
    def within_sd(self) -> Array:
        return np.sqrt(np.nansum(self.deviations**2, axis=0) / np.maximum(self.within_df, 1))

    @cached_property
    def center(self) -> Array:
        """The mean of the clusters' means."""
        return np.nansum(self.means, axis=0) / np.maximum((self.counts > 0).sum(axis=0), 1)

    @cached_property
    def sd_of_means(self) -> Array:
        squares = np.nansum((self.means - self.center) ** 2, axis=0)
        return np.sqrt(squares / np.maximum((self.counts > 0).sum(axis=0), 1))
