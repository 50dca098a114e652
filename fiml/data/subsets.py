"""A sample less some of its values or rows."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted
from fiml.data.sample import Rows, Sample
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array


def without_variables(sample: Sample, absent: Collection[tuple[str, int]]) -> Sample:
    """These variables, each in one group, become wholly missing there."""
    kept = replace(sample, absent=absent).modelled
    summaries = [summary.only(variables) for summary, variables in zip(sample.summaries, kept, strict=True)]
    if empty := [name for name, summary in zip(sample.groups, summaries, strict=True) if not summary.n]:
        raise FimlError(f"Every variable of its block is wholly missing in group {empty[0]!r}.")
    emptied = sample.n - sum(summary.n for summary in summaries)
    rows = partial(_blanked, sample, kept)
    return replace(sample, summaries=summaries, load_rows=rows, absent=absent, empty_rows=sample.empty_rows + emptied)


def _blanked(sample: Sample, kept: Array) -> Rows:
    return replace(sample.rows, values=np.where(kept[sample.rows.group], sample.rows.values, np.nan))


def complete_rows(sample: Sample) -> Sample:
    """Listwise deletion."""
    summaries = []
    for name, summary, kept in zip(sample.groups, sample.summaries, sample.modelled, strict=True):
        whole = (summary.observed == kept).all(axis=1)
        if not whole.any():
            where = f" in group {name!r}" if name else ""
            raise FimlError(
                f"No row{where} is complete, so listwise deletion leaves nothing. Leave out missing=, to keep every "
                "row."
            )
        summaries.append(PatternSummary(summary.center, summary.observed[whole], summary.cross[whole]))
    cost = sample.n - sum(summary.n for summary in summaries)
    notes = list(sample.notes)
    if cost:
        notes.append(
            f"Listwise deletion dropped {cost:,} of {counted(sample.n, 'row')} ({cost / sample.n:.0%}). It is unbiased "
            "in general only if values are missing completely at random; the default, FIML, would keep those rows."
        )
    return replace(sample, summaries=summaries, load_rows=partial(_complete, sample), incomplete_rows=cost, notes=notes)


def _complete(sample: Sample) -> Rows:
    rows = sample.rows
    incomplete = (np.isnan(rows.values) & sample.modelled[rows.group]).any(axis=1)
    return replace(rows, group=np.where(incomplete, -1, rows.group))
