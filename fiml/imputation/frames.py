"""Imputing a user's data frame."""

import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, check_choice, check_count, warn
from fiml.common.progress import working
from fiml.common.words import counted, listing, suggestion
from fiml.data.coding import floats, is_numeric, labels
from fiml.data.empty_lines import empty_lines
from fiml.data.frames import MEND_STRAY_WORDS, Table, read_table
from fiml.data.missing_at_random import predictor_of_missingness
from fiml.data.reading import read_sample
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.screening import label_caveats, not_one_sample, suspects
from fiml.data.selection import Original, check_shiftable, same_value
from fiml.data.source import Chunk, Source, column_names
from fiml.fitting.settings import Settings
from fiml.imputation.chained import Chains
from fiml.imputation.choosing import Choice, Naming, choose
from fiml.imputation.columns import IDENTIFIER, NOMINAL, NUMERIC, Column
from fiml.imputation.departures import Departure, assumption, by_reference, course_caveats
from fiml.imputation.derived_columns import Relation, find_relations
from fiml.imputation.joint_normal import impute_group
from fiml.imputation.plausibility import implausible
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.programs.long_imputations import MARK, METHODS

WORST_R_HAT = 1.1
BY_REFERENCE = 10**6  # identifies the random stream of reference-based imputation, apart from the groups' streams


@dataclass(frozen=True)
class Plan:
    method: str
    m: int
    prior_df: float
    seed: int
    departure: Departure


@dataclass(frozen=True)
class Imputed:
    frames: list[pd.DataFrame]
    diagnostics: pd.DataFrame
    notes: list[str]


@dataclass(frozen=True)
class _Data:
    columns: list[Column]
    groups: list[str]
    group: Array  # each row's group; -1 where it is missing
    caveats: list[str]
    cluster: Array | None = None
    sample: Sample | None = None  # for the normal model

    def place(self, name: str) -> int:
        return [column.name for column in self.columns].index(name)


def check_imputation(method: str, m: int, prior_df: float) -> None:
    check_choice("method", method, METHODS)
    check_count("m", m, most=limits.IMPUTATIONS)
    if not isinstance(prior_df, Real) or not np.isfinite(prior_df):
        raise FimlError(f"prior_df must be a number, such as 2, not {prior_df!r}.")
    if method == "posterior" and prior_df <= -2:
        warn(f"prior_df={prior_df:g} badly overstates variances in small samples. The default, 2, is unbiased.")


@working("Imputing")
def impute_frame(data: Any, naming: Naming, settings: Settings, plan: Plan) -> Imputed:
    departure = plan.departure
    if departure.record() and plan.method == "ml":
        raise FimlError('shift= and reference= need method="posterior": only Rubin\'s rules hold for them.')
    if departure.reference is not None and settings.cluster is not None:
        raise FimlError("reference= takes each row as one person's course, and cannot go with cluster=.")
    design = [name for name in (settings.group, settings.cluster) if name is not None]
    table = read_table(data, settings.reading, [*naming.named, *design], design=[*design, *departure.where])
    limits.check(plan.m * table.frame.size, limits.DRAWN_CELLS, "values in all the imputations together")
    frame, tidy, notes = _without_empty_lines(data, table)
    choice = choose(tidy, naming, settings, plan.method)
    numbers = {name: floats(column) for name, column in tidy.items() if name in choice.names and is_numeric(column)}
    numbers = {
        name: values for name, values in numbers.items() if name not in choice.categories and not np.isinf(values).any()
    }
    relations, known = find_relations(numbers, kept=[*departure.waves, *departure.shift])
    read = _read(table, frame, choice, settings, relations, known)
    for caveat in _caveats(table, len(frame), choice, naming, read, design):
        warn(caveat)
    shifts = _shifts(read, departure, Original(frame, settings.reading.of_frames))
    reference = _reference_arm(read, departure)
    values, diagnostics = _missing_at_random(read, plan, shifts)
    notes += [*choice.notes, *(relation.note for relation in relations), *_notes_on_ranges(read, values)]
    if reference is not None:
        _follow_reference(values, read, reference, plan)
    for place, shift in shifts.items():
        values[..., place] += shift * (read.columns[place].kind == NUMERIC)
    mark = {"version": 1, "method": plan.method, "variables": choice.names, "group": settings.group}
    mark |= {"cluster": settings.cluster, "assumed": departure.record(), "named": bool(naming.variables)}
    notes += [assumption(departure.record())] if departure.record() else []
    columns, values = _with_derived(read.columns, values, relations, numbers, known)
    return Imputed([_completed(frame, columns, imputed, mark) for imputed in values], diagnostics, notes)


def _without_empty_lines(data: Any, table: Table) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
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


def _caveats(table: Table, rows: int, choice: Choice, naming: Naming, read: _Data, design: list[str]) -> list[str]:
    """The warnings that a fit would give for these columns, and any about stray words in numeric columns."""
    found = [*table.caveats([*choice.names, *design]), *not_one_sample(table.origin, rows), *read.caveats]
    for name, stray in table.stray_words():
        matters = name in choice.names or not (naming.variables or IDENTIFIER.fullmatch(name))
        if matters and name not in (*design, *naming.categorical):
            fate = "was taken as categories with no order" if name in choice.names else "took no part in the imputation"
            found.append(f"{stray}, so it {fate}. {MEND_STRAY_WORDS}")
    return list(dict.fromkeys(found))


def _read(
    table: Table,
    frame: pd.DataFrame,
    choice: Choice,
    settings: Settings,
    relations: list[Relation],
    known: dict[str, Array],
) -> _Data:
    """Read the columns to impute. Derived columns are left out, after filling in the values that they determine."""
    if relations:
        frame, names = frame.copy(), column_names(frame.columns)
        for name in {name for relation in relations for name in relation.parts}:
            frame.isetitem(names.index(name), known[name])
        derived = {relation.derived for relation in relations}
        choice = replace(choice, names=[name for name in choice.names if name not in derived])
    read = (_mixed_data if choice.is_chained else _normal_data)(table.source_of(frame), choice, settings)
    return replace(read, caveats=[*read.caveats, *(text for relation in relations for text in relation.caveats(known))])


def _with_derived(
    columns: list[Column], values: Array, relations: list[Relation], given: dict[str, Array], known: dict[str, Array]
) -> tuple[list[Column], Array]:
    """Compute the derived columns, and return all columns as they were given, with their values (m, rows, columns)."""
    if not relations:
        return columns, values
    found = {column.name: values[..., place] for place, column in enumerate(columns)}
    for relation in reversed(relations):
        name = relation.derived
        found[name] = np.where(np.isnan(known[name]), relation.solved_for(name, found), known[name])
    as_read = {column.name: column for column in columns}
    return [Column(name, given[name]) if name in given else as_read[name] for name in found], np.dstack(
        [*found.values()]
    )


def _notes_on_ranges(data: _Data, values: Array) -> Iterator[str]:
    """Yield a note for each column with implausible imputed values. A serious case gives a warning instead."""
    for place, column in enumerate(data.columns):
        if column.kind == NUMERIC and column.missing.any():
            text, is_grave = implausible(column, values[:, column.missing, place])
            if text and (is_grave or _is_a_biased_binary(data.sample, column.name)):
                warn(text)
            elif text:
                yield text


def _is_a_biased_binary(sample: Sample | None, name: str) -> bool:
    return sample is not None and sample.has_two_values(name) and bool(predictor_of_missingness(sample, name))


def _numbers(source: Source, names: list[str], settings: Settings, group: str | None) -> Sample:
    sample = read_sample(source, Request(names, names, group), settings.reading)
    if suspect := next(suspects(sample.summaries, sample.variables, sample.groups), None):
        raise FimlError(f"{suspect.problem}, so it cannot be part of the imputation. Leave it out of variables=.")
    for name, dummies in sample.dummies.items():
        if np.isnan(sample.rows.values[:, sample.variables.index(dummies[0])]).any():
            raise FimlError(f'{name!r} is categorical, and categories are imputed only by method="posterior".')
    return sample


def _normal_data(source: Source, choice: Choice, settings: Settings) -> _Data:
    sample = _numbers(source, choice.names, settings, settings.group)
    columns = [Column(*pair) for pair in zip(sample.variables, sample.rows.values.T, strict=True)]
    return _Data(columns, sample.groups, sample.rows.group, sample.caveats, sample=sample)


def _mixed_data(source: Source, choice: Choice, settings: Settings) -> _Data:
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
    return _Data([columns[name] for name in choice.names], groups, group, caveats, cluster)


def _shifts(data: _Data, departure: Departure, original: Original) -> dict[int, Array]:
    """The shift to add in each row, for each shifted column, keyed by the column's position."""
    found, names = {}, [column.name for column in data.columns]
    picked = original.picked(departure.where, len(data.group)) & (data.group >= 0)
    for name, shift in departure.shift.items():
        if name not in names:
            raise FimlError(f"{name!r} in shift= is not a column that is imputed. {suggestion(name, names)}")
        column = data.columns[data.place(name)]
        check_shiftable(name, column.missing, picked, departure.where)
        if column.kind == NOMINAL:
            raise FimlError(f"{name!r} has no order, so a shift has no direction. Make it boolean, or ordered.")
        found[data.place(name)] = shift * _shifted_rows(data, column, picked)
    return found


def _shifted_rows(data: _Data, column: Column, picked: Array) -> Array:
    """Mark the rows to shift. A cluster-level value does not count as missing if any row of the cluster has it."""
    shifted = picked & column.missing
    for number, title in enumerate(data.groups):
        rows = data.group == number
        if column.kind != NUMERIC and shifted[rows].any() and len(np.unique(column.values[rows & ~column.missing])) < 2:
            raise FimlError(
                f"{column.name!r} has one category{Block(title).where}, so it has no odds there to shift. Impute "
                "without group=, so that the groups' column is a predictor."
            )
        cluster = None if data.cluster is None else np.unique(data.cluster[rows], return_inverse=True)[1]
        if cluster is not None and (by_cluster := column.of_clusters(rows, cluster)) is not None:
            shifted[rows] &= np.isnan(by_cluster)[cluster]
            if ((np.bincount(cluster, shifted[rows]) > 0)[cluster] != shifted[rows]).any():
                raise FimlError(
                    f"{column.name!r} has one value in each cluster, and where= picks only part of a cluster."
                )
    return shifted


def _reference_arm(data: _Data, departure: Departure) -> int | None:
    if departure.reference is None:
        return None
    found = [place for place, name in enumerate(data.groups) if same_value(name, departure.reference)]
    if not found:
        raise FimlError(f"The reference arm {departure.reference!r} is not one of the groups, {listing(data.groups)}.")
    if len(data.groups) < 2:
        raise FimlError(f"The reference arm {departure.reference!r} is the only group, so no row could follow it.")
    return found[0]


def _missing_at_random(data: _Data, plan: Plan, shifts: dict[int, Array]) -> tuple[Array, pd.DataFrame]:
    """Impute under missing at random, and return the values (m, rows, columns) and the diagnostics.

    A categorical column's shift is applied here, to the log odds of its draw.
    """
    values, records = np.tile(np.stack([column.values for column in data.columns], axis=1), (plan.m, 1, 1)), []
    for number, title in enumerate(data.groups):
        rows = data.group == number
        if data.sample is not None:
            values[:, rows], figures = impute_group(data.sample, number, plan.method, plan.m, plan.prior_df, plan.seed)
        else:
            cluster = None if data.cluster is None else np.unique(data.cluster[rows], return_inverse=True)[1]
            if cluster is not None and not 0 < cluster.max() < len(cluster) - 1:
                raise FimlError(f"cluster= needs several clusters{Block(title).where}, and some with several rows.")
            (rng,) = Streams.seeded(plan.seed, [0], purpose=2 * number).generators
            on_odds = {place: shift[rows] for place, shift in shifts.items() if data.columns[place].kind != NUMERIC}
            chains = Chains(data.columns, rows, cluster, plan.prior_df, rng, Block(title).where)
            values[:, rows], figures = chains.run(plan.m, on_odds)
        records += [(name, title, r_hat, steps) for name, r_hat, steps in figures]
    diagnostics = pd.DataFrame(records, columns=["variable", "group", "r_hat", "steps_between"])
    if len(unsettled := diagnostics.query("not r_hat <= @WORST_R_HAT")):
        warn(
            f"Data augmentation has not settled for {listing(unsettled['variable'])} (R-hat up to "
            f"{unsettled['r_hat'].max():.2f}). Impute from fewer variables, or with a larger prior_df."
        )
    return values, diagnostics


def _follow_reference(values: Array, data: _Data, reference: int, plan: Plan) -> None:
    """Redraw the waves after dropout from the reference arm, in place. All other columns serve as covariates."""
    waves = [data.place(name) for name in plan.departure.waves]
    covariates = [
        values[..., [place]] if column.kind == NUMERIC else values[..., [place]] == np.arange(1, len(column.levels))
        for place, column in enumerate(data.columns)
        if place not in waves
    ]
    seen = ~np.stack([data.columns[place].missing for place in waves], axis=1)
    for caveat in course_caveats(plan.departure.waves, seen[data.group >= 0], data.group[data.group >= 0] != reference):
        warn(caveat)
    (rng,), strategy = Streams.seeded(plan.seed, [0], BY_REFERENCE).generators, str(plan.departure.strategy)
    joined = np.concatenate([values[..., :0], *covariates], axis=2)
    values[..., waves] = by_reference(
        values[..., waves], seen, joined, data.group, reference, strategy, plan.prior_df, rng
    )


def _completed(frame: pd.DataFrame, columns: list[Column], values: Array, mark: dict[str, Any]) -> pd.DataFrame:
    completed, names = frame.copy(), column_names(frame.columns)
    for column, imputed in zip(columns, values.T, strict=True):
        if column.missing.any():
            place = names.index(column.name)
            completed.isetitem(place, column.filled(frame.iloc[:, place], imputed))
    completed.attrs = {**frame.attrs, MARK: mark}
    return completed
