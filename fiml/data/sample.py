"""A sample: each group's pattern summaries, and its rows when they are needed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from fiml.data.cells import as_text
from fiml.data.coding import Coding
from fiml.data.selection import Original
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Rows:
    """Every row of the data, those that the fit leaves out included."""

    values: Array  # (n, p)
    group: Array  # (n,) -1 where the group is missing, or the row is left out
    cluster: Array | None  # (n,) numbered from 0
    index: pd.Index
    cluster_names: Sequence[str] = ()
    weight: Array | None = None  # (n,) as given

    @cached_property
    def used(self) -> Array:
        return (self.group >= 0) & ~np.isnan(self.values).all(axis=1)

    def unit_name(self, group: int, place: int) -> str:
        """Describe the group's used row number `place` for a message.

        With clusters, name that row's cluster instead.
        """
        row = int(np.flatnonzero(self.used & (self.group == group))[place])
        if self.cluster is not None:
            return f"cluster {self.cluster_names[self.cluster[row]]!r}"
        return f"row {row + 1:,} (index {self.index[row]})"


@dataclass(frozen=True)
class Sample:
    variables: list[str]
    groups: list[str]
    summaries: list[PatternSummary]
    load_rows: Callable[[], Rows]
    empty_rows: int = 0
    ungrouped_rows: int = 0
    dummies: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    rows_at_hand: bool = False  # whether the rows are available without reading the data again
    products: Mapping[str, Sequence[str]] = field(default_factory=dict)
    weights: str | None = None  # the column; the summaries do not use it
    weightless_rows: int = 0
    predictorless_rows: int = 0  # that least squares or a random slope left out, for lack of a predictor
    incomplete_rows: int | None = None  # that listwise deletion left out
    absent: Collection[tuple[str, int]] = ()  # variables that a group's model does not have
    level_names: Mapping[str, Mapping[float, str]] = field(default_factory=dict)  # by code, where a column has them
    categories: Mapping[tuple[str, int], Array] = field(default_factory=dict)  # an ordinal variable's codes in a group
    original: Original | None = None
    extremes: Mapping[str, Sequence[float]] = field(default_factory=dict)  # each column's lowest and highest value
    codings: Sequence[Coding] = ()  # how each column became numbers

    @property
    def n(self) -> int:
        return sum(summary.n for summary in self.summaries)

    @property
    def dropped(self) -> int:
        lacking = self.empty_rows + self.ungrouped_rows + self.weightless_rows + self.predictorless_rows
        return lacking + (self.incomplete_rows or 0)

    @property
    def modelled(self) -> Array:
        """A mask (groups, variables) of the variables that each group's model includes."""
        return np.array(
            [[(name, group) not in self.absent for name in self.variables] for group in range(len(self.groups))]
        )

    @property
    def missing_values(self) -> Array:
        """The number of missing values of each variable, over the groups whose models include it."""
        pairs = zip(self.summaries, self.modelled, strict=True)
        return (
            np.sum([summary.counts @ (~summary.observed & kept) for summary, kept in pairs], axis=0).round().astype(int)
        )

    @cached_property
    def column_of(self) -> dict[str, str]:
        """The user's column behind each variable, which for a dummy is its categorical one. Products are left out."""
        owner = {dummy: name for name, dummies in self.dummies.items() for dummy in dummies}
        return {name: owner.get(name, name) for name in self.variables if owner.get(name, name) not in self.products}

    def has_two_values(self, name: str) -> bool:
        """Whether the variable takes no values but its minimum and its maximum.

        Only then is a variance as large as the mean and the extremes allow (Bhatia and Davis 2000).
        """
        if name not in self.extremes:
            return False
        (low, high), place = self.extremes[name], self.variables.index(name)
        moments = [(one.mean[place], one.sd[place]) for one in self.summaries if one.observed[:, place].any()]
        return all((mean - low) * (high - mean) - sd**2 < 1e-10 * (high - low) ** 2 for mean, sd in moments)

    @cached_property
    def ordered(self) -> set[str]:
        return {name for name, _ in self.categories}

    def numbered(self, values: Array, group: int) -> Array:
        """Replace each ordinal code in these rows of a group by its category's number from 0, in place."""
        for place, name in enumerate(self.variables):
            if (codes := self.categories.get((name, group))) is not None:
                values[:, place] = np.where(
                    np.isin(values[:, place], codes), codes.searchsorted(values[:, place]), np.nan
                )
        return values

    def category_names(self, name: str, codes: Iterable[float]) -> list[str]:
        return [self.level_names.get(name, {}).get(code) or as_text(code) for code in codes]

    @cached_property
    def rows(self) -> Rows:
        return self.load_rows()

    def reordered(self, variables: Sequence[str]) -> Sample:
        if list(variables) == self.variables:
            return self
        order = np.array([self.variables.index(name) for name in variables])
        summaries = [summary.select(order) for summary in self.summaries]
        rows = partial(_reordered_rows, self, order)
        return replace(self, variables=list(variables), summaries=summaries, load_rows=rows)


def _reordered_rows(sample: Sample, order: Array) -> Rows:
    rows = sample.rows
    return replace(rows, values=rows.values[:, order])
