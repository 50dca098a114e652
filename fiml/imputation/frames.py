"""Imputing a user's data frame."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, check_choice, check_count, warn
from fiml.common.progress import working
from fiml.common.words import counted, listing, suggestion
from fiml.data.coding import labels
from fiml.data.files.formats import open_source
from fiml.data.frames import whole_frame
from fiml.data.reading import read_sample
from fiml.data.request import Reading, Request
from fiml.data.sample import Sample
from fiml.data.screening import suspects
from fiml.data.selection import Original, check_shiftable, same_value
from fiml.data.source import column_names
from fiml.fitting.settings import Settings
from fiml.imputation.chained import Chains
from fiml.imputation.choosing import Choice, Naming, choose
from fiml.imputation.columns import NOMINAL, NUMERIC, Column
from fiml.imputation.departures import Departure, assumption, by_reference
from fiml.imputation.joint_normal import impute_group
from fiml.model.blocks import where
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.programs.long_imputations import MARK, METHODS

WORST_R_HAT = 1.1
BY_REFERENCE = 10**6  # the purpose of its random stream, apart from every group's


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
    group: Array  # each row's; -1 where it is missing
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
    tidy = whole_frame(data, settings.reading)
    frame = data if isinstance(data, pd.DataFrame) else tidy
    limits.check(plan.m * tidy.size, limits.DRAWN_CELLS, "values in all the imputations together")
    choice = choose(tidy, naming, settings, plan.method)
    read = (_mixed_data if choice.is_chained else _normal_data)(frame, choice, settings)
    shifts, reference = (
        _shifts(read, departure, Original(frame, Reading(settings.reading.na_values))),
        _reference_arm(read, departure),
    )
    values, diagnostics = _missing_at_random(read, plan, shifts)
    if reference is not None:
        _follow_reference(values, read, reference, plan)
    for place, shift in shifts.items():
        values[..., place] += shift * (read.columns[place].kind == NUMERIC)
    mark = {"version": 1, "method": plan.method, "variables": choice.names, "group": settings.group}
    mark |= {"cluster": settings.cluster, "assumed": departure.record()}
    notes = [*choice.notes, *([assumption(departure.record())] if departure.record() else [])]
    return Imputed([_completed(frame, read.columns, imputed, mark) for imputed in values], diagnostics, notes)


def _numbers(frame: pd.DataFrame, names: list[str], settings: Settings, group: str | None) -> Sample:
    sample = read_sample(open_source(frame), Request(names, names, group), settings.reading)
    if suspect := next(suspects(sample.summaries, sample.variables, sample.groups), None):
        raise FimlError(f"{suspect.problem}, so it cannot be part of the imputation. Leave it out of variables=.")
    for name, dummies in sample.dummies.items():
        if np.isnan(sample.rows.values[:, sample.variables.index(dummies[0])]).any():
            raise FimlError(f'{name!r} is categorical, and categories are imputed only by method="posterior".')
    for caveat in sample.caveats:
        warn(caveat)
    return sample


def _normal_data(frame: pd.DataFrame, choice: Choice, settings: Settings) -> _Data:
    sample = _numbers(frame, choice.names, settings, settings.group)
    columns = [Column(*pair) for pair in zip(sample.variables, sample.rows.values.T, strict=True)]
    return _Data(columns, sample.groups, sample.rows.group, sample=sample)


def _mixed_data(frame: pd.DataFrame, choice: Choice, settings: Settings) -> _Data:
    columns, source = dict(choice.categories), open_source(frame)
    for name, column in columns.items():
        for doubt in column.doubts(frame.iloc[:, source.find(name)]):
            warn(doubt)
    if numeric := [name for name in choice.names if name not in columns]:
        sample = _numbers(frame, numeric, settings, None)
        columns |= {name: Column(name, values) for name, values in zip(numeric, sample.rows.values.T, strict=True)}
    group, groups, cluster = np.zeros(len(frame), int), [""], None
    if settings.group is not None:
        group, groups = labels(frame.iloc[:, source.find(settings.group)], settings.reading.missing(settings.group))
        if lacking := int((group < 0).sum()):
            warn(f"{settings.group!r} is missing in {counted(lacking, 'row')}, which were left out.")
    if settings.cluster is not None:
        chunk = next(source.chunks([source.find(settings.cluster)]))
        cluster = labels(chunk.columns[0], settings.reading.missing(settings.cluster))[0]
        if (unknown := (cluster < 0) & (group >= 0)).any():
            raise FimlError(f"The cluster {settings.cluster!r} is missing in {chunk.place(int(unknown.argmax()))}.")
    return _Data([columns[name] for name in choice.names], groups, group, cluster)


def _shifts(data: _Data, departure: Departure, original: Original) -> dict[int, Array]:
    """By the column's place, what to add in each row."""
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
    """A cluster's own value is not missing if any of its rows gives it."""
    shifted = picked & column.missing
    for number, title in enumerate(data.groups):
        rows = data.group == number
        if column.kind != NUMERIC and shifted[rows].any() and len(np.unique(column.values[rows & ~column.missing])) < 2:
            raise FimlError(
                f"{column.name!r} has one category{where(title)}, so it has no odds there to shift. Impute without "
                "group=, so that the groups' column is a predictor."
            )
        cluster = None if data.cluster is None else np.unique(data.cluster[rows], return_inverse=True)[1]
        if cluster is not None and (own := column.of_clusters(rows, cluster)) is not None:
            shifted[rows] &= np.isnan(own)[cluster]
            if ((np.bincount(cluster, shifted[rows]) > 0)[cluster] != shifted[rows]).any():
                raise FimlError(f"{column.name!r} is the cluster's own, and where= picks only part of a cluster.")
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
    """The values (m, rows, columns), and the diagnostics. A category's shift is part of its draw."""
    values, records = np.tile(np.stack([column.values for column in data.columns], axis=1), (plan.m, 1, 1)), []
    for number, title in enumerate(data.groups):
        rows = data.group == number
        if data.sample is not None:
            values[:, rows], figures = impute_group(data.sample, number, plan.method, plan.m, plan.prior_df, plan.seed)
        else:
            cluster = None if data.cluster is None else np.unique(data.cluster[rows], return_inverse=True)[1]
            if cluster is not None and not 0 < cluster.max() < len(cluster) - 1:
                raise FimlError(f"cluster= needs several clusters{where(title)}, and some with several rows.")
            (rng,) = Streams.seeded(plan.seed, [0], purpose=2 * number).generators
            on_odds = {place: shift[rows] for place, shift in shifts.items() if data.columns[place].kind != NUMERIC}
            chains = Chains(data.columns, rows, cluster, plan.prior_df, rng, where(title))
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
    """Every column that is no wave is a covariate."""
    waves = [data.place(name) for name in plan.departure.waves]
    covariates = [
        values[..., [place]] if column.kind == NUMERIC else values[..., [place]] == np.arange(1, len(column.levels))
        for place, column in enumerate(data.columns)
        if place not in waves
    ]
    seen = ~np.stack([data.columns[place].missing for place in waves], axis=1)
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
