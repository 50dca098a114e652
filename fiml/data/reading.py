"""Reading any source into a `Sample`, one chunk at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice, product

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.coding import AS_ORDINAL, Coding, choose_coding, labels
from fiml.data.missing_codes import ValueLabels
from fiml.data.request import Reading, Request
from fiml.data.sample import Rows, Sample
from fiml.data.screening import extremes_of, label_caveats, screen_values, source_caveats
from fiml.data.source import Chunk, Source
from fiml.data.spellings import FirstSpellings, label_key
from fiml.data.summary import PatternSummary, Total, summarise
from fiml.numerics.arrays import Array

KEPT_CELLS = 25_000_000  # rows beyond this are read again if a feature needs them


@dataclass(frozen=True)
class _Part:
    summaries: dict[str, PatternSummary]
    length: int
    ungrouped: int
    weightless: int
    sentinels: dict[str, set[float]]
    extremes: Array
    rows: tuple[Array, tuple[Array, list[str]], tuple[Array, list[str]] | None, pd.Index, Array | None] | None


@dataclass(frozen=True)
class _Reducer:
    """Turns a chunk into numbers and summaries. It travels to Dask's workers."""

    codings: Sequence[Coding]
    request: Request
    reading: Reading
    keep_rows: bool
    value_labels: Mapping[str, ValueLabels]

    @cached_property
    def coded(self) -> list[str]:
        return [name for coding in self.codings for name in coding.variables]

    @cached_property
    def expanded(self) -> dict[str, list[tuple[str, ...]]]:
        """Map each requested variable to the variables that it becomes, each as the coded columns that multiply to it.

        A categorical variable becomes several, one for each dummy.
        """
        coded = {coding.name: coding.variables for coding in self.codings}
        parts = {name: self.request.products.get(name, [name]) for name in self.request.variables}
        return {name: list(product(*(coded[part] for part in parts[name]))) for name in parts}

    @cached_property
    def variables(self) -> list[str]:
        return [":".join(parts) for several in self.expanded.values() for parts in several]

    def __call__(self, chunk: Chunk) -> _Part:
        pairs = zip(self.codings, chunk.columns, strict=False)
        values = coded = np.stack([numbers for coding, column in pairs for numbers in coding.numbers(chunk, column)]).T
        with np.errstate(invalid="ignore"):
            coded += 0.0  # this quiets R's NA, a signalling NaN at which later sums would warn
        extremes = extremes_of(coded)
        sentinels = screen_values(coded, extremes, self.coded, chunk, self.value_labels)
        if self.variables != self.coded:
            places = (
                [self.coded.index(part) for part in parts] for several in self.expanded.values() for parts in several
            )
            values = np.stack([coded[:, columns].prod(axis=1) for columns in places]).T
        group, cluster = self.request.group, self.request.cluster
        codes, groups = np.zeros(len(values), np.int8), [""]
        if group is not None:
            codes, groups = labels(chunk.columns[len(self.codings)], self.reading.missing(group))
            limits.check(len(groups), limits.GROUPS, f"groups in {group!r}")
        ungrouped, weight = int((codes < 0).sum()), None
        if self.request.weights is not None:
            weight = coded[:, self.coded.index(self.request.weights)].copy()
            if (wrong := ~(weight >= 0) & (codes >= 0) & ~np.isnan(values).all(axis=1)).any():
                what = "negative" if weight[wrong.argmax()] < 0 else "missing"
                raise FimlError(
                    f"The weight {self.request.weights!r} is {what} in {chunk.place(int(wrong.argmax()))}. Correct it, "
                    "or drop the row."
                )
            codes = np.where(weight == 0, -1, codes)
        clusters = None if cluster is None else labels(chunk.columns[-1], self.reading.missing(cluster))
        if clusters and (lacking := (clusters[0] < 0) & (codes >= 0) & ~np.isnan(values).all(axis=1)).any():
            raise FimlError(f"The cluster {cluster!r} is missing in {chunk.place(int(lacking.argmax()))}.")
        summaries = {
            name: summarise(values if group is None and weight is None else values[codes == code])
            for code, name in enumerate(groups)
        }
        rows = (values, (codes, groups), clusters, chunk.index, weight) if self.keep_rows else None
        return _Part(summaries, len(values), ungrouped, int((codes < 0).sum()) - ungrouped, sentinels, extremes, rows)


def read_sample(source: Source, request: Request, reading: Reading) -> Sample:
    # A column that has a product's name is taken for it, as it must be once it has been imputed.
    request = replace(
        request, products={name: parts for name, parts in request.products.items() if name not in source.names}
    )
    factors = {part for parts in request.products.values() for part in parts}
    columns = _locate(source, request, reading)
    stream = source.chunks(columns)
    first = list(islice(stream, 1))
    codings = [
        Coding(name, reading.missing(name), scores={level: float(k) for k, level in enumerate(request.levels[name])})
        if name in request.levels
        else choose_coding(
            name,
            _column_chunks(source, first[0], place, columns[place]),
            reading.missing(name),
            is_predictor=name in request.predictors or (name in factors and name not in request.variables),
            is_ordinal=name in request.ordered,
            decimal=reading.decimal,
            file_mark=source.decimal,
            is_typed=source.is_typed,
        )
        for place, name in enumerate(request.numbers)
    ]
    reducer = _Reducer(codings, request, reading, not source.is_remote, dict(source.value_labels))
    limits.check(len(reducer.variables), limits.OBSERVED_VARIABLES, "observed variables, dummies included")
    parts = source.map(reducer, columns) if source.is_remote else map(reducer, chain(first, stream))
    return _collect(parts, source, columns, reducer)


def _locate(source: Source, request: Request, reading: Reading) -> list[int]:
    if request.group in request.variables:
        raise FimlError(f"{request.group!r} defines the groups, so it cannot be a variable of the model too.")
    for name in reading.columns:
        source.find(name, " in na_values")
    for name in request.ordered:
        source.find(name, " in ordered=")
    lines = request.lines
    return [source.find(name, f" on line {lines[name]}" if lines.get(name) else "") for name in request.columns]


def _column_chunks(source: Source, first: Chunk, place: int, column: int) -> Iterator[tuple[Chunk, pd.Series]]:
    yield first, first.columns[place]
    for chunk in islice(source.chunks([column]), 1, None):
        yield chunk, chunk.columns[0]


def _collect(parts: Iterable[_Part], source: Source, columns: Sequence[int], reducer: _Reducer) -> Sample:
    totals: dict[str, Total] = defaultdict(Total)
    sentinels: dict[str, set[float]] = defaultdict(set)
    kept: list[_Part] | None = [] if reducer.keep_rows else None
    length = ungrouped = weightless = 0
    spelt, request, extremes = FirstSpellings(), reducer.request, list[Array]()
    for part in parts:
        for name, summary in part.summaries.items():
            totals[spelt(name)].add(summary)
        limits.check(len(totals), limits.GROUPS, "groups")
        for name, codes in part.sentinels.items():
            sentinels[name] |= codes
        length, ungrouped = length + part.length, ungrouped + part.ungrouped
        weightless += part.weightless
        extremes.append(part.extremes)
        if kept is not None:
            kept = [*kept, part] if not kept or length * len(reducer.variables) <= KEPT_CELLS else None
    groups, summaries = list(totals), [total.summary() for total in totals.values()]
    _check_not_empty(groups, summaries, length, reducer)
    caveats = [
        *source_caveats(source, reducer.reading, request.columns, sentinels),
        *filter(None, (c.caveat for c in reducer.codings)),
    ]
    if request.group is not None:
        caveats += label_caveats(source, request.group, "groups", groups)
    if request.cluster is not None and kept:
        clusters = (name for part in kept if part.rows and part.rows[2] for name in part.rows[2][1])
        caveats += label_caveats(source, request.cluster, "clusters", dict.fromkeys(map(FirstSpellings(), clusters)))
    if ungrouped:
        caveats.append(f"{reducer.request.group!r} is missing in {counted(ungrouped, 'row')}, which were left out.")
    notes = [*source.notes, *(coding.note for coding in reducer.codings if coding.note)]
    continuous = [name for name in reducer.request.variables if name not in reducer.request.ordered]
    if labelled := [name for name in continuous if name in source.value_labels]:
        notes.append(f"Value labels were set aside, and the numeric codes used, for {listing(labelled)}. {AS_ORDINAL}")
    return Sample(
        reducer.variables,
        groups,
        summaries,
        partial(_join, kept, groups) if kept else partial(_second_pass, source, columns, reducer, groups, length),
        empty_rows=length - ungrouped - weightless - sum(summary.n for summary in summaries),
        ungrouped_rows=ungrouped,
        dummies={
            name: [":".join(parts) for parts in several]
            for name, several in reducer.expanded.items()
            if list(map(":".join, several)) != [name]
        },
        notes=notes,
        caveats=caveats,
        rows_at_hand=bool(kept),
        products=reducer.request.products,
        weights=reducer.request.weights,
        weightless_rows=weightless,
        extremes=dict(zip(reducer.coded, extremes_of(np.concatenate(extremes)).T.tolist(), strict=True)),
        codings=reducer.codings,
        level_names={
            coding.name: {code: level for level, code in coding.scores.items()}
            for coding in reducer.codings
            if coding.name in reducer.request.ordered
        },
    )


def _check_not_empty(groups: list[str], summaries: list[PatternSummary], length: int, reducer: _Reducer) -> None:
    if not length:
        raise FimlError("The data have no rows.")
    if not groups:
        raise FimlError(f"The grouping column {reducer.request.group!r} is wholly missing.")
    for group, summary in zip(groups, summaries, strict=True):
        if not summary.n:
            where = f" in group {group!r}" if group else ""
            raise FimlError(f"Every variable is wholly missing{where}: {listing(reducer.variables)}.")


def _join(parts: Sequence[_Part], groups: Sequence[str]) -> Rows:
    values, grouping, clusters, index, weights = zip(*(part.rows for part in parts if part.rows), strict=True)

    def renumbered(pieces: Sequence[tuple[Array, list[str]]], known: Sequence[str] = ()) -> Array:
        place = {label_key(name): code for code, name in enumerate(known)}
        maps = (
            np.array([*(place.setdefault(label_key(name), len(place)) for name in names), -1]) for _, names in pieces
        )
        return np.concatenate([numbering[codes] for numbering, (codes, _) in zip(maps, pieces, strict=True)])

    return Rows(
        values[0] if len(values) == 1 else np.concatenate(values),
        renumbered(grouping, groups),
        renumbered(clusters) if clusters[0] else None,
        index[0].append(list(index[1:])) if len(index) > 1 else index[0],
        list(dict.fromkeys(map(FirstSpellings(), chain(*(names for _, names in clusters))))) if clusters[0] else (),
        None if weights[0] is None else np.concatenate(weights),
    )


def _second_pass(source: Source, columns: Sequence[int], first: _Reducer, groups: list[str], length: int) -> Rows:
    if length * len(first.variables) > limits.RELOADED_CELLS:
        raise FimlError(
            f"This needs the data's rows, and {length:,} rows of {len(first.variables)} variables are past the "
            f"limit of {limits.RELOADED_CELLS:,} values. Tables, fit measures, and profile, r*, Monte Carlo "
            "and parametric bootstrap intervals need only the summaries."
        )
    parts = list(source.map(replace(first, keep_rows=True), columns))
    if sum(part.length for part in parts) != length:
        raise FimlError("The data have changed since the model was fitted. Fit it again.")
    return _join(parts, groups)
