"""Removing variables or rows from a sample."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.sample import Rows, Sample
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array


def without_variables(sample: Sample, absent: Collection[tuple[str, int]]) -> Sample:
    """Return the sample with each (variable, group) pair in `absent` made wholly missing."""
    kept = replace(sample, absent=absent).modelled
    summaries = [summary.only(variables) for summary, variables in zip(sample.summaries, kept, strict=True)]
    if empty := [name for name, summary in zip(sample.groups, summaries, strict=True) if not summary.n]:
        raise FimlError(f"In group {empty[0]!r}, every variable that its block of the model names is wholly missing.")
    emptied = sample.n - sum(summary.n for summary in summaries)
    rows = partial(_blanked, sample, kept)
    return replace(sample, summaries=summaries, load_rows=rows, absent=absent, empty_rows=sample.empty_rows + emptied)


def _blanked(sample: Sample, kept: Array) -> Rows:
    return replace(sample.rows, values=np.where(kept[sample.rows.group], sample.rows.values, np.nan))


def complete_rows(sample: Sample) -> Sample:
    """Keep only the complete rows (listwise deletion), with a note of how many were dropped."""
    problem = "No row{} is complete, so listwise deletion leaves nothing. Leave out missing=, to keep every row."
    kept, notes = _rows_with(sample, sample.modelled, problem), list(sample.notes)
    if cost := sample.n - kept.n:
        notes.append(
            f"Listwise deletion dropped {cost:,} of {counted(sample.n, 'row')} ({cost / sample.n:.0%}). It is unbiased "
            "in general only if values are missing completely at random; the default, FIML, would keep those rows."
        )
    return replace(kept, incomplete_rows=cost, notes=notes)


def rows_with_predictors(sample: Sample, predictors: Collection[str], method: str, advice: str) -> Sample:
    """Drop the rows that lack a predictor, for a `method` that conditions on the predictors.

    `advice` goes into the caveat, and says how to keep those rows.
    """
    needed = sample.modelled & [name in predictors for name in sample.variables]
    kept = _rows_with(sample, needed, f"No row{{}} has every predictor, as {method} needs. {advice}")
    if not (cost := sample.n - kept.n):
        return sample
    lacking = [
        name
        for name, count in zip(sample.variables, sample.missing_values, strict=True)
        if count and name in predictors
    ]
    caveat = (
        f"{method[0].upper()}{method[1:]} is conditional on the predictors, so it dropped {counted(cost, 'row')} "
        f"without {listing(lacking)}. {advice}"
    )
    return replace(kept, predictorless_rows=cost, caveats=[*sample.caveats, caveat])


def _rows_with(sample: Sample, needed: Array, problem: str) -> Sample:
    """Keep the rows that have every variable marked in `needed` (groups, variables).

    `problem` is the error message for a group that has no such row.
    """
    summaries = []
    for name, summary, variables in zip(sample.groups, sample.summaries, needed, strict=True):
        whole = summary.observed[:, variables].all(axis=1)
        if not whole.any():
            raise FimlError(problem.format(f" in group {name!r}" if name else ""))
        summaries.append(PatternSummary(summary.center, summary.observed[whole], summary.cross[whole]))
    return replace(sample, summaries=summaries, load_rows=partial(_having, sample, needed))


def _having(sample: Sample, needed: Array) -> Rows:
    rows = sample.rows
    incomplete = (np.isnan(rows.values) & needed[rows.group]).any(axis=1)
    return replace(rows, group=np.where(incomplete, -1, rows.group))
