"""Looking for values and variables that would spoil a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.source import Chunk, Source
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array, diagonal

LARGEST = 1e100  # fourth powers of larger values would overflow
IMPUTATION_NUMBERS = (".imp", "Imputation_", "_Imputation_", "_mi_m", "_mj")  # columns of mice, SPSS, SAS and Stata
_REPEATED = [digit * (10**length - 1) // 9 for digit in (6, 7, 8, 9) for length in range(2, 9)]
_NEARLY_NINES = [10**length - less for length in range(2, 7) for less in (2, 3)]
SENTINELS = frozenset(
    float(sign * code) for code in (*_REPEATED, *_NEARLY_NINES, 99.9, 99.99, 999.9, 999.99) for sign in (1, -1)
) | {-9.0}
_SORTED_SENTINELS = np.array(sorted(SENTINELS))


def screen_values(values: Array, names: Sequence[str], chunk: Chunk) -> dict[str, set[float]]:
    """Refuse infinite values, and find what look like codes for missing ones."""
    if not len(values):
        return {}
    lowest, highest = np.fmin.reduce(values).tolist(), np.fmax.reduce(values).tolist()
    found = {}
    for column, name, low, high in zip(values.T, names, lowest, highest, strict=True):
        if low < -LARGEST or high > LARGEST:
            position = int((np.abs(column) > LARGEST).argmax())
            what = "an infinite value" if np.isinf(column[position]) else f"{column[position]:g}, which is too large,"
            raise FimlError(f"Column {name!r} holds {what} in {chunk.place(position)}. Correct it, or make it missing.")
        if (low in SENTINELS or high in SENTINELS) and (codes := _far_codes(column[column == column])):
            found[name] = codes
    return found


def _far_codes(values: Array) -> set[float]:
    suspect = _SORTED_SENTINELS.take(_SORTED_SENTINELS.searchsorted(values), mode="clip") == values
    if suspect.all():
        return set()
    low, high = values[~suspect].min(), values[~suspect].max()
    reach = 0.75 * (high - low)
    candidates = np.unique(values[suspect]).tolist()
    return {code for code in candidates if code < low - reach or code > high + reach or code < 0 <= low}


def sentinel_caveat(name: str, codes: set[float]) -> str:
    shown = ", ".join(f"{code:.10g}" for code in sorted(codes))
    return (
        f"{name!r} holds {shown}, far outside its other values, and was used as given. "
        f"If that is a code for missing values, declare it with na_values=[{shown}] (--na-values)."
    )


def stacked_imputations(source: Source) -> Iterator[str]:
    for name in set(IMPUTATION_NUMBERS).intersection(source.names):
        chunks = source.chunks([source.names.index(name)])
        if len({value for chunk in chunks for value in chunk.columns[0].unique()}) > 1:
            yield (
                f"The column {name!r} shows that the data are several imputations, one below another. As one sample "
                "they give standard errors that are far too small. Use fiml.pool (fiml impute FILE --model ...)."
            )


def matrix_as_rows(source: Source, rows: int) -> Iterator[str]:
    """A square, symmetric table, with or without a column of names."""
    if rows < 3 or len(source.names) - rows not in (0, 1):
        return
    columns = next(source.chunks(range(len(source.names) - rows, len(source.names)))).columns
    values = np.array([pd.to_numeric(column.astype(str), errors="coerce") for column in columns], float)
    if values.shape == (rows, rows) and (diagonal(values) > 0).all() and np.allclose(values, values.T):
        yield (
            f"The data look like a covariance or correlation matrix, but were fitted as {rows} rows. If they are one, "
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
