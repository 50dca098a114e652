"""What a report says of the rows and their missing values."""

from collections.abc import Iterator

import numpy as np

from fiml.common.words import counted
from fiml.data.sample import Sample


def rows_line(sample: Sample) -> str:
    text = f"{sample.n:,} used, {sample.empty_rows:,} dropped as wholly empty"
    if sample.ungrouped_rows:
        text += f", {sample.ungrouped_rows:,} dropped for lack of a group"
    if sample.weightless_rows:
        text += f", {sample.weightless_rows:,} dropped for a weight of 0"
    if sample.predictorless_rows:
        text += f", {sample.predictorless_rows:,} dropped for lack of a predictor"
    if sample.incomplete_rows is not None:
        text += f", {sample.incomplete_rows:,} dropped by listwise deletion"
    if sample.groups != [""]:
        text += "; " + ", ".join(
            f"{summary.n:,} in {name}" for name, summary in zip(sample.groups, sample.summaries, strict=True)
        )
    return text + (f"; weighted by {sample.weights}" if sample.weights else "")


def missing_line(sample: Sample) -> str:
    columns, (share, complete, patterns) = _columns(sample), _extent(sample)
    names, missing = list(columns), sample.missing_values[list(columns.values())]
    if not missing.any():
        return "nothing in the rows that were kept" if sample.incomplete_rows else "nothing: 1 pattern"
    most = [f"{names[place]} {missing[place]:,}" for place in np.argsort(-missing, kind="stable")[:5] if missing[place]]
    if np.count_nonzero(missing) > 5:
        most.append("...")
    return f"{share} of values ({', '.join(most)}); {counted(patterns, 'pattern')}; {counted(complete, 'complete row')}"


def sample_sentences(sample: Sample, assumption: str) -> Iterator[str]:
    """The methods paragraph's sentences on the rows used, the missing values and the weights."""
    used, (share, complete, patterns) = f"The analysis used {counted(sample.n, 'row')}", _extent(sample)
    causes = {
        "no observed values": sample.empty_rows,
        "no group": sample.ungrouped_rows,
        "a weight of 0": sample.weightless_rows,
        "a missing predictor": sample.predictorless_rows,
    }
    if any(causes.values()):
        used += (
            f", after dropping {sum(causes.values()):,} with "
            f"{' or '.join(cause for cause, count in causes.items() if count)}"
        )
    if sample.incomplete_rows:
        yield f"{used}. Listwise deletion removed {counted(sample.incomplete_rows, 'incomplete row')}."
        yield "Values were assumed to be missing completely at random."
    elif sample.missing_values.any():
        yield (
            f"{used}, {complete:,} of them complete; {share} of values were missing, in {counted(patterns, 'pattern')}."
        )
        yield f"Values were assumed to be {assumption}."
    else:
        yield f"{used}, with no missing values."
    if sample.weights:
        yield f"Rows were weighted by {sample.weights!r}, rescaled to sum to their number."


def _columns(sample: Sample) -> dict[str, int]:
    """The user's own columns, each with the place of a variable that stands for it."""
    found = {column: sample.variables.index(name) for name, column in sample.column_of.items()}
    # A product stands for a part that the model has in no other way.
    alone = [name for name, parts in sample.products.items() if not set(parts) <= set(found)]
    return found | {name: sample.variables.index(sample.dummies.get(name, [name])[0]) for name in alone}


def _extent(sample: Sample) -> tuple[str, int, int]:
    """The share of values that are missing, the complete rows, and the distinct patterns."""
    observed = np.concatenate(
        [summary.observed | ~kept for summary, kept in zip(sample.summaries, sample.modelled, strict=True)]
    )
    counts = np.concatenate([summary.counts for summary in sample.summaries]).round().astype(int)
    places, values = list(_columns(sample).values()), [summary.n for summary in sample.summaries] @ sample.modelled
    share = sample.missing_values[places].sum() / values[places].sum()
    return (
        "under 0.1%" if share < 0.001 else f"{share:.1%}",
        int(counts @ observed.all(axis=1)),
        len(np.unique(observed, axis=0)),
    )
