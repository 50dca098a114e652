"""Reading the columns that an imputation takes."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import counted
from fiml.data.coding import labels
from fiml.data.empty_lines import empty_lines
from fiml.data.frames import MEND_STRAY_WORDS, Table
from fiml.data.reading import read_sample
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.screening import label_caveats, not_one_sample, suspects
from fiml.data.source import Chunk, Source, column_names
from fiml.fitting.settings import Settings
from fiml.imputation.choosing import Choice, Naming
from fiml.imputation.columns import IDENTIFIER, Column
from fiml.imputation.derived_columns import Relation
from fiml.numerics.arrays import Array

LEAST_WEIGHT = 1e-9  # a row of weight 0 says nothing of the others, but is still imputed


@dataclass(frozen=True)
class Data:
    columns: list[Column]
    groups: list[str]
    group: Array  # each row's group; -1 where it is missing
    caveats: list[str]
    cluster: Array | None = None
    sample: Sample | None = None  # for the normal model
    is_weighted: bool = False  # if so, the last column holds the sampling weights

    def place(self, name: str) -> int:
        return [column.name for column in self.columns].index(name)


def without_empty_lines(data: Any, table: Table) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Return the frame to complete, its tidied version, and notes on reading it.

    Empty rows are dropped from a file, but a user's own data frame keeps all its rows.
    """
    tidy, notes = table.frame, list(table.origin.notes)
    lines = empty_lines(tidy.isna().to_numpy())
    if isinstance(data, str | os.PathLike | io.IOBase | Source):
        if lines.any():
            tidy = table.without(lines)
            notes.append(
                f"The file has {counted(int(lines.sum()), 'empty row')}. As in a fit, empty rows were left out."
            )
        return tidy, tidy, notes
    if lines.any():
        warn(
            f"The data have {counted(int(lines.sum()), 'row')} with no value at all. Such rows were imputed in full; "
            'if they are empty lines, drop them first, with dropna(how="all").'
        )
    return data if isinstance(data, pd.DataFrame) else tidy, tidy, notes


def reading_caveats(
    table: Table, rows: int, choice: Choice, naming: Naming, read: Data, design: list[str]
) -> list[str]:
    """The warnings that a fit would give for these columns, and any about stray words in numeric columns."""
    found = [*table.caveats([*choice.names, *design]), *not_one_sample(table.origin, rows), *read.caveats]
    for name, stray in table.stray_words():
        matters = name in choice.names or not (naming.variables or IDENTIFIER.fullmatch(name))
        if matters and name not in (*design, *naming.categorical):
            fate = "was taken as categories with no order" if name in choice.names else "took no part in the imputation"
            found.append(f"{stray}, so it {fate}. {MEND_STRAY_WORDS}")
    return list(dict.fromkeys(found))


def read_columns(
    table: Table,
    frame: pd.DataFrame,
    choice: Choice,
    matching: Sequence[str],
    settings: Settings,
    relations: list[Relation],
    known: dict[str, Array],
) -> Data:
    """Read the columns to impute. Derived columns are left out, after filling in the values that they determine."""
    if relations:
        frame, names = frame.copy(), column_names(frame.columns)
        for name in {name for relation in relations for name in relation.parts}:
            frame.isetitem(names.index(name), known[name])
        derived = {relation.derived for relation in relations}
        choice = replace(choice, names=[name for name in choice.names if name not in derived])
    read = (_mixed_data if choice.is_chained else _normal_data)(table.source_of(frame), choice, settings)
    columns = [replace(column, is_matched=column.name in matching) for column in read.columns]
    if settings.weights is not None:
        columns.append(Column(settings.weights, read_weights(table.source_of(frame), settings)))
    caveats = [*read.caveats, *(text for relation in relations for text in relation.caveats(known))]
    return replace(read, columns=columns, caveats=caveats, is_weighted=settings.weights is not None)


def _numbers(source: Source, names: list[str], settings: Settings, group: str | None) -> Sample:
    sample = read_sample(source, Request(names, names, group), settings.reading)
    if suspect := next(suspects(sample.summaries, sample.variables, sample.groups), None):
        raise FimlError(f"{suspect.problem}, so it cannot be part of the imputation. Leave it out of variables=.")
    for name, dummies in sample.dummies.items():
        if np.isnan(sample.rows.values[:, sample.variables.index(dummies[0])]).any():
            raise FimlError(f'{name!r} is categorical, and categories are imputed only by method="posterior".')
    return sample


def _normal_data(source: Source, choice: Choice, settings: Settings) -> Data:
    sample = _numbers(source, choice.names, settings, settings.group)
    columns = [Column(*pair) for pair in zip(sample.variables, sample.rows.values.T, strict=True)]
    return Data(columns, sample.groups, sample.rows.group, sample.caveats, sample=sample)


def _mixed_data(source: Source, choice: Choice, settings: Settings) -> Data:
    def chunk_of(name: str) -> Chunk:
        return next(source.chunks([source.find(name)]))

    columns, caveats = dict(choice.categories), list[str]()
    for column in columns.values():
        caveats += [
            *column.doubts(chunk_of(column.name).columns[0]),
            *label_caveats(source, column.name, "categories", column.levels),
        ]
    if numeric := [name for name in choice.names if name not in columns]:
        sample = _numbers(source, numeric, settings, None)
        columns |= {name: Column(name, values) for name, values in zip(numeric, sample.rows.values.T, strict=True)}
        caveats += sample.caveats
    group, groups, cluster = np.zeros(len(columns[choice.names[0]].values), int), [""], None
    if (name := settings.group) is not None:
        group, groups = labels(chunk_of(name).columns[0], settings.reading.missing(name))
        caveats += label_caveats(source, name, "groups", groups)
        if lacking := int((group < 0).sum()):
            caveats.append(f"{name!r} is missing in {counted(lacking, 'row')}, which were left out.")
    if (name := settings.cluster) is not None:
        cluster, clusters = labels(chunk_of(name).columns[0], settings.reading.missing(name))
        caveats += label_caveats(source, name, "clusters", clusters)
        if (unknown := (cluster < 0) & (group >= 0)).any():
            raise FimlError(f"The cluster {name!r} is missing in {chunk_of(name).place(int(unknown.argmax()))}.")
    return Data([columns[name] for name in choice.names], groups, group, caveats, cluster)


def read_weights(source: Source, settings: Settings) -> Array:
    """Each row's sampling weight, over their mean. A row without a group needs none."""
    name = str(settings.weights)
    chunk = next(source.chunks([source.find(name, " in weights=")]))
    rows = read_sample(source, Request([name], (), settings.group), settings.reading).rows
    weights, is_grouped = rows.values[:, 0], rows.group >= 0
    if (wrong := ~(weights >= 0) & is_grouped).any():
        first = int(wrong.argmax())
        raise FimlError(
            f"The weight {name!r} is {'negative' if weights[first] < 0 else 'missing'} in {chunk.place(first)}. "
            "Correct it, or drop the row."
        )
    if not weights[is_grouped].any():
        raise FimlError(f"The weight {name!r} is 0 in every row.")
    return np.fmax(weights / weights[is_grouped].mean(), LEAST_WEIGHT)
