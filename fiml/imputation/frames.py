"""Imputing a user's data frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, check_choice, check_count, warn
from fiml.common.progress import working
from fiml.common.words import listing
from fiml.data.coding import floats, is_numeric
from fiml.data.frames import Table, read_table
from fiml.data.missing_at_random import predictor_of_missingness
from fiml.data.sample import Sample
from fiml.data.selection import Original
from fiml.data.source import column_names
from fiml.fitting.settings import Settings
from fiml.imputation.by_model import by_model
from fiml.imputation.chained import Chains
from fiml.imputation.choosing import Naming, choose, design_of
from fiml.imputation.columns import NUMERIC, Column
from fiml.imputation.computed_columns import ComputedColumns
from fiml.imputation.departing_rows import reference_arm, shifts_by_column
from fiml.imputation.departures import assumption, by_reference, course_caveats
from fiml.imputation.derived_columns import Relation, find_relations
from fiml.imputation.formulas import Formula
from fiml.imputation.joint_normal import impute_group
from fiml.imputation.plausibility import implausible
from fiml.imputation.reading import Data, read_columns, reading_caveats, without_empty_lines
from fiml.imputation.records import DIAGNOSTICS, WORST_R_HAT, Completion, Plan
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.programs.long_imputations import MARK, METHODS

BY_REFERENCE = 10**6  # identifies the random stream of reference-based imputation, apart from the groups' streams


@dataclass(frozen=True)
class Imputed:
    frames: list[pd.DataFrame]
    diagnostics: pd.DataFrame
    notes: list[str]


def check_imputation(method: str, m: int, prior_df: float) -> None:
    check_choice("method", method, METHODS)
    check_count("m", m, most=limits.IMPUTATIONS)
    if not isinstance(prior_df, Real) or not np.isfinite(prior_df):
        raise FimlError(f"prior_df must be a number, such as 2, not {prior_df!r}.")
    if method == "posterior" and prior_df <= -2:
        warn(f"prior_df={prior_df:g} badly overstates variances in small samples. The default, 2, is unbiased.")


def _refuse_clashes(naming: Naming, settings: Settings, plan: Plan) -> None:
    departure = plan.departure
    if plan.model is None and settings.family:
        raise FimlError("family= gives the families of a model's variables, so it needs model= too.")
    of_others = {
        "cluster= cannot go with model=, whose rows are independent.": settings.cluster is not None,
        "matching= cannot go with model=: values copied from donors would not follow the model.": naming.matching,
        "reference= cannot go with model=: each arm's course has a normal model of its own.": departure.reference
        is not None,
    }
    if plan.model is not None and (clash := next((text for text, is_given in of_others.items() if is_given), "")):
        raise FimlError(f"{clash} Leave out one of the two.")
    if departure.record() and plan.method == "ml":
        raise FimlError('shift= and reference= need method="posterior": only Rubin\'s rules hold for them.')
    if departure.reference is not None and settings.cluster is not None:
        raise FimlError("reference= takes each row as one person's course, and cannot go with cluster=.")
    if plan.method == "ml" and (naming.matching or settings.weights is not None):
        option = "matching" if naming.matching else "weights"
        raise FimlError(f'{option}= needs method="posterior": the rules for pooling ML imputations do not hold for it.')
    if departure.reference is not None and settings.weights is not None:
        raise FimlError("reference= cannot go with weights=: each arm's course is estimated without weights.")
    if both := [name for name in naming.matching if name in naming.waves]:
        raise FimlError(
            f"{both[0]!r} is in both matching= and waves=. After dropout a wave is drawn from the reference arm's "
            "normal model, and not from donors, so leave it out of matching=."
        )


@working("Imputing")
def impute_frame(data: Any, naming: Naming, settings: Settings, plan: Plan, formulas: Sequence[Formula]) -> Imputed:
    _refuse_clashes(naming, settings, plan)
    assumed, design = plan.departure.record(), list(design_of(settings))
    wanted = [name for name in (*naming.named, *design) if name not in (formula.name for formula in formulas)]
    table = read_table(data, settings.reading, wanted, design=[settings.group, settings.cluster, *plan.departure.where])
    limits.check(plan.m * table.frame.size, limits.DRAWN_CELLS, "values in all the imputations together")
    frame, tidy, notes = without_empty_lines(data, table)
    computed = ComputedColumns(formulas, tidy, naming)
    frame, (tidy, naming) = computed.filled_in(frame), computed.for_imputation(tidy, naming, design)
    found = (_by_own_models if plan.model is None else by_model)(table, frame, tidy, naming, settings, plan)
    mark = {"version": 1, "method": plan.method, "group": settings.group, "cluster": settings.cluster}
    mark |= {"weights": settings.weights, "assumed": assumed, "named": bool(naming.variables)} | found.mark
    mark |= computed.mark(found.mark["variables"])
    mark["imputed"] = [one.name for one in found.columns if one.missing.any()] + [one.name for one in computed.waiting]
    frames = [_completed(frame, found.columns, imputed, mark) for imputed in found.values]
    computed.complete(frames)
    for caveat in computed.caveats():
        warn(caveat)
    notes += [*found.notes, *computed.notes(), *([assumption(assumed)] if assumed else [])]
    return Imputed(frames, found.diagnostics, notes)


def _by_own_models(
    table: Table, frame: pd.DataFrame, tidy: pd.DataFrame, naming: Naming, settings: Settings, plan: Plan
) -> Completion:
    """Impute from the multivariate normal model, or by chained equations."""
    departure, choice = plan.departure, choose(tidy, naming, settings, plan.method)
    numbers = {name: floats(column) for name, column in tidy.items() if name in choice.names and is_numeric(column)}
    numbers = {
        name: values for name, values in numbers.items() if name not in choice.categories and not np.isinf(values).any()
    }
    relations, known = find_relations(numbers, kept=[*departure.waves, *departure.shift, *naming.matching])
    read = read_columns(table, frame, choice, naming.matching, settings, relations, known)
    for caveat in reading_caveats(table, len(frame), choice, naming, read, list(design_of(settings))):
        warn(caveat)
    shifts = shifts_by_column(read, departure, Original(frame, settings.reading.of_frames))
    reference = reference_arm(read, departure)
    values, diagnostics = _missing_at_random(read, plan, shifts)
    notes = [*choice.notes, *(relation.note for relation in relations), *_notes_on_ranges(read, values)]
    if reference is not None:
        _follow_reference(values, read, reference, plan)
    for place, shift in shifts.items():
        values[..., place] += shift * (read.columns[place].kind == NUMERIC)
    normal = [one.name for one in read.columns if one.kind == NUMERIC and one.missing.any() and not one.is_matched]
    columns, values = _with_derived(read.columns, values, relations, numbers, known)
    return Completion(columns, values, diagnostics, notes, {"variables": choice.names, "normal": normal})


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


def _notes_on_ranges(data: Data, values: Array) -> Iterator[str]:
    """Yield a note for each column with implausible imputed values. A serious case gives a warning instead."""
    for place, column in enumerate(data.columns):
        if column.kind == NUMERIC and column.missing.any() and not column.is_matched:
            text, is_grave = implausible(column, values[:, column.missing, place])
            if text and (is_grave or _is_a_biased_binary(data.sample, column.name)):
                warn(text)
            elif text:
                yield text


def _is_a_biased_binary(sample: Sample | None, name: str) -> bool:
    return sample is not None and sample.has_two_values(name) and bool(predictor_of_missingness(sample, name))


def _missing_at_random(data: Data, plan: Plan, shifts: dict[int, Array]) -> tuple[Array, pd.DataFrame]:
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
            chains = Chains(data.columns, rows, cluster, plan.prior_df, rng, Block(title).where, data.is_weighted)
            values[:, rows], figures = chains.run(plan.m, on_odds)
        records += [(name, title, r_hat, steps) for name, r_hat, steps in figures]
    diagnostics = pd.DataFrame(records, columns=DIAGNOSTICS)
    if len(unsettled := diagnostics[~(diagnostics["r_hat"] <= WORST_R_HAT)]):
        warn(
            f"Data augmentation has not settled for {listing(unsettled['variable'])} (R-hat up to "
            f"{unsettled['r_hat'].max():.2f}). Impute from fewer variables, or with a larger prior_df."
        )
    return values, diagnostics


def _follow_reference(values: Array, data: Data, reference: int, plan: Plan) -> None:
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
