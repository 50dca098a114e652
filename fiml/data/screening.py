"""Looking for values and variables that would spoil a fit."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.cells import number
from fiml.data.missing_codes import SENTINELS, ValueLabels, code_caveats, far_codes, suspect_codes
from fiml.data.request import Reading
from fiml.data.source import Chunk, Source
from fiml.data.spellings import may_be_nested_codes, nearly_alike, same_number
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array, diagonal

LARGEST = 1e100  # fourth powers of larger values would overflow
IMPUTATION_NUMBERS = (".imp", "Imputation_", "_Imputation_", "_mi_m", "_mj")  # columns of mice, SPSS, SAS and Stata


def extremes_of(values: Array) -> Array:
    """Each column's lowest value, and its highest; NaN where it has none."""
    return np.array([np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)])


def screen_values(
    values: Array, extremes: Array, names: Sequence[str], chunk: Chunk, labels: Mapping[str, ValueLabels]
) -> dict[str, set[float]]:
    """Refuse infinite values, and return, by column, what look like codes for missing ones."""
    lowest, highest = extremes.tolist()
    found = {}
    for column, name, low, high in zip(values.T, names, lowest, highest, strict=True):
        if low < -LARGEST or high > LARGEST:
            position = int((np.abs(column) > LARGEST).argmax())
            what = "an infinite value" if np.isinf(column[position]) else f"{column[position]:g}, which is too large,"
            raise FimlError(f"Column {name!r} holds {what} in {chunk.place(position)}. Correct it, or make it missing.")
        if low in SENTINELS or high in SENTINELS or name in labels:
            found[name] = suspect_codes(column, labels.get(name))
    return found


def source_caveats(
    source: Source, reading: Reading, columns: Iterable[str], codes: Mapping[str, set[float]]
) -> list[str]:
    """Return the caveats that every entry point gives about a source and the columns that it used.

    `codes` holds each column's suspected codes for missing values.
    """
    of_columns = (source.column_caveats[name] for name in columns if name in source.column_caveats)
    idle = ["sheet= had no effect, because the data are one table."] * (
        reading.sheet is not None and not source.has_sheets
    )
    return [*idle, *source.caveats, *of_columns, *code_caveats(codes, source.value_labels)]


def label_caveats(source: Source, name: str, what: str, labels: Collection[str]) -> Iterator[str]:
    """Yield caveats about a column's labels that look like duplicates, or like codes for missing values.

    `what` says what the labels name, such as "groups".
    """
    if alike := nearly_alike(labels):
        yield (
            f"The {what} {listing(alike)} differ only in letter case, letter width or a full stop, and were kept "
            f"apart. If they are the same, spell them in one way in {name!r}."
        )
    elif (alike := same_number(labels)) and not may_be_nested_codes(labels):
        yield (
            f"The {what} {listing(alike)} are one number written in different ways, and were kept apart. If they are "
            f"the same, spell them in one way in {name!r}."
        )
    numbers = np.array([number(label) for label in labels], float)
    if not np.isnan(numbers).any():
        yield from code_caveats({name: far_codes(numbers)}, source.value_labels)


def not_one_sample(source: Source, rows: int) -> list[str]:
    """Return caveats if the table looks like stacked imputations or a covariance matrix, and not one sample."""
    return [*_stacked_imputations(source), *_matrix_as_rows(source, rows)]


def _stacked_imputations(source: Source) -> Iterator[str]:
    for name in set(IMPUTATION_NUMBERS).intersection(source.names):
        chunks = source.chunks([source.names.index(name)])
        if len({value for chunk in chunks for value in chunk.columns[0].unique()}) > 1:
            yield (
                f"The column {name!r} shows that the data are several imputations, one below another. As one sample "
                "they give standard errors that are far too small. Use fiml.pool (fiml impute FILE --model ...)."
            )


def _matrix_as_rows(source: Source, rows: int) -> Iterator[str]:
    """Yield a caveat if the table is square and symmetric, with or without a first column of names."""
    if rows < 3 or len(source.names) - rows not in (0, 1):
        return
    columns = next(source.chunks(range(len(source.names) - rows, len(source.names)))).columns
    values = np.array([pd.to_numeric(column.astype(str), errors="coerce") for column in columns], float)
    if values.shape == (rows, rows) and (diagonal(values) > 0).all() and np.allclose(values, values.T):
        yield (
            f"The data look like a covariance or correlation matrix, but were taken as {rows} rows. If they are one, "
            "pass fiml.SummaryStatistics(matrix, n)."
        )


@dataclass(frozen=True)
class Suspect:
    """Variables whose data cannot determine a free variance."""

    group: int
    variables: tuple[str, ...]
    problem: str


def suspects(summaries: Sequence[PatternSummary], names: Sequence[str], groups: Sequence[str]) -> Iterator[Suspect]:
    for group, summary in enumerate(summaries):
        where = f" in group {groups[group]!r}" if len(groups) > 1 else ""
        seen = diagonal(summary.pair_counts)
        for i in np.flatnonzero(summary.sd == 0).tolist():
            what = ["is wholly missing", "has one observed value only", "is constant"][int(min(seen[i], 2))]
            yield Suspect(group, (names[i],), f"{names[i]!r} {what}{where}")
        same = (np.abs(summary.pairwise_correlation) > 1 - 1e-12) & (summary.pair_counts > 2)
        # A few rows of coarse values can agree by chance.
        same &= summary.pair_counts >= np.minimum(np.minimum.outer(seen, seen), 20)
        for i, j in zip(*np.nonzero(np.triu(same, 1)), strict=True):
            problem = f"{names[j]!r} is a copy of {names[i]!r}{where}, or a linear function of it"
            yield Suspect(group, (names[i], names[j]), problem)


def aliased_pairs(observed: Array, cross: Array) -> Iterator[tuple[int, int]]:
    """Yield the pairs of variables whose covariance the data cannot identify.

    The first is incomplete. In the rows that have it, the second is constant or a linear function of other variables.
    The arguments are those of a `PatternSummary`, standardized.
    """
    always = observed.T.astype(float) @ ~observed == 0  # where a row has the first, it has the second
    for variable in np.flatnonzero(~observed.all(axis=0) & observed.any(axis=0)).tolist():
        others = np.flatnonzero(always[variable] & ~always[:, variable])
        places = np.append(0, 1 + others)
        left = cross[np.ix_(observed[:, variable], places, places)].sum(axis=0)
        rows = left[0, 0]
        for place in range(len(places) if rows > len(places) else 0):
            if left[place, place] > 1e-10 * rows:
                left = left - np.outer(left[place], left[place]) / left[place, place]
            else:
                yield variable, int(others[place - 1])
