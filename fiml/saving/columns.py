"""The columns that a saved fit keeps for `sensitivity(where=)`, which picks rows by any column of the data."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, warn
from fiml.common.words import listing
from fiml.data.coding import labels
from fiml.data.request import Reading
from fiml.data.sample import Rows, Sample
from fiml.data.selection import Original
from fiml.data.source import Source, reading_errors
from fiml.data.spellings import FirstSpellings
from fiml.numerics.arrays import Array
from fiml.saving.archive import coded, texts

SPELLINGS = 4  # of one label, at most, in a column that is still worth reading as labels


@dataclass(frozen=True)
class SavedColumns(Original):
    """What a loaded fit has in place of its original data. `data` is a frame of the columns that were saved."""

    chosen: Sequence[str] = ()  # the columns that were saved as labels
    blank: Array = field(default_factory=lambda: np.zeros(0, bool))

    def empty_lines(self, names: Collection[str], count: int) -> Array:
        return self.blank

    def column(self, name: str, count: int) -> pd.Series:
        self.check_saved(name, "where")
        return super().column(name, count)

    def check_saved(self, name: str, option: str) -> None:
        if name not in self.data.columns:
            raise FimlError(
                f"{name!r} in {option}= is not among the columns that were saved with the fit, which are "
                f"{listing(self.data.columns, 30)}. To keep it, save the original fit with columns=[{name!r}]."
            )


@dataclass
class _Labels:
    """One column's labels, gathered chunk by chunk."""

    most: float
    places: dict[str, int] = field(default_factory=dict)
    spelt: FirstSpellings = field(default_factory=FirstSpellings)
    parts: list[Array] = field(default_factory=list)

    def add(self, column: pd.Series, name: str, reading: Reading) -> bool:
        """Add the next rows, and say whether the column still has few enough values."""
        if _surely_more(column, self.most):
            return False
        codes, found = labels(column, reading.missing(name))
        places = [self.places.setdefault(self.spelt(label), len(self.places)) for label in found]
        self.parts.append(np.array([*places, -1], np.min_scalar_type(-1 - len(self.places)))[codes])
        return len(self.places) <= self.most

    @property
    def groups_rows(self) -> bool:
        """Whether the values are shared by two rows or more on average, as names and comments are not."""
        return 0 < 2 * len(self.places) <= sum(int((part >= 0).sum()) for part in self.parts)


def _surely_more(column: pd.Series, most: float) -> bool:
    """A quick test, which spares a column of measurements from being turned into text."""
    try:
        return bool(column.nunique() > SPELLINGS * most)
    except (TypeError, NotImplementedError):  # cells that hold lists
        return False


def columns_document(sample: Sample, design: Sequence[str], asked: Sequence[str] | None) -> list[dict[str, Any]]:
    """The model's columns that have few values, and those `asked` for; or by default, all others that group rows.

    `design` names the columns of groups and clusters.
    """
    original, own = sample.original or Original(), [*(coding.name for coding in sample.codings), *design]
    if asked is None and isinstance(original, SavedColumns):
        asked = original.chosen
    try:
        with reading_errors("the data again"):
            return _read_columns(original, own, asked, len(sample.rows.values))
    except FimlError as error:
        if asked:
            raise
        warn(f"No column was saved for sensitivity(where=), beside the model's numeric ones. {error}")
        return []


def _read_columns(original: Original, own: list[str], asked: Sequence[str] | None, count: int) -> list[dict[str, Any]]:
    if (source := original.unchanged(own)) is None:
        return _no_columns(asked)
    single = [name for name, times in Counter(source.names).items() if name and times == 1]
    found = {name: _Labels(limits.GROUPS) for name in own if name in single}
    by_default = [name for name in single if name not in own] if asked is None else []
    found |= {name: _Labels(limits.DUMMY_LEVELS) for name in by_default}
    for name in asked or ():
        if isinstance(original, SavedColumns):
            original.check_saved(name, "columns")
        found[source.names[source.find(name, " in columns=")]] = _Labels(np.inf)
    if _gathered(source, found, original.reading) != count:
        return _no_columns(asked)
    return [
        {"name": name, "labels": list(one.places), "codes": np.concatenate(one.parts)}
        for name, one in found.items()
        if one.groups_rows or name not in by_default
    ]


def _gathered(source: Source, found: dict[str, _Labels], reading: Reading) -> int:
    """Read the columns into `found`, drop from it those with too many values, and return the number of rows."""
    names, count = list(found), 0
    places = {name: place for place, name in enumerate(source.names)}
    for chunk in source.chunks([places[name] for name in names]):
        count += len(chunk.index)
        for name, column in zip(names, chunk.columns, strict=True):
            if name in found and not found[name].add(column, name, reading):
                del found[name]
    return count


def _no_columns(asked: Sequence[str] | None) -> list[dict[str, Any]]:
    if asked:
        raise FimlError(
            "columns= needs the data again, and they have changed or are gone since the fit. Leave out columns=, or "
            "fit the model again."
        )
    return []


def saved_columns(
    document: list[dict[str, Any]], sample: Sample, rows: Rows, options: Mapping[str, Any], blank: Array
) -> SavedColumns:
    """The columns that were saved as labels, beside those that the sample's own rows give back."""
    plain = {coding.name for coding in sample.codings if not coding.scores}
    columns: dict[str, Any] = {
        name: rows.values[:, place] for place, name in enumerate(sample.variables) if name in plain
    }
    if rows.weight is not None:
        columns[str(sample.weights)] = rows.weight
    if rows.cluster is not None:
        columns[options["cluster"]] = pd.Categorical.from_codes(rows.cluster, rows.cluster_names)
    for column in document:
        found = texts(column["labels"], "a column's labels")
        codes = coded(column["codes"], "a column's codes", len(rows.values), len(found))
        columns[column["name"]] = pd.Categorical.from_codes(codes, found)
    frame = pd.DataFrame(columns, pd.RangeIndex(len(rows.values)), copy=False)
    return SavedColumns(frame, chosen=[column["name"] for column in document], blank=blank)
