"""The rows that `where=` picks, by the values of any columns."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import counted, listing
from fiml.data.cells import as_text, in_single_precision, number
from fiml.data.coding import labels
from fiml.data.empty_lines import empty_lines
from fiml.data.files.formats import open_source
from fiml.data.request import Reading
from fiml.data.source import Source
from fiml.data.spellings import label_key, may_be_nested_codes
from fiml.numerics.arrays import Array

Where = dict[str, list[str]]


def as_where(where: Any) -> Where:
    """Each column's accepted values, as text."""
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise FimlError('where must map columns to values, as in {"arm": "drug"} or {"site": [1, 2]}.')
    several = {name: isinstance(values, Iterable) and not isinstance(values, str) for name, values in where.items()}
    return {as_text(name): [*map(as_text, values if several[name] else [values])] for name, values in where.items()}


def where_phrase(where: Where) -> str:
    """Return a phrase such as " where arm is drug" to end a sentence, or "" if there is no condition."""
    parts = [f"{name} is {' or '.join(values)}" for name, values in where.items()]
    return f" where {' and '.join(parts)}" if parts else ""


def check_shiftable(name: str, missing: Array, picked: Array, where: Where) -> None:
    if not missing[picked].any():
        place = where_phrase(where) if missing.any() else ""
        raise FimlError(f"{name!r} has no missing values{place}, so there is nothing to shift.")


def as_shifts(option: str, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise FimlError(f'{option} must map variables to numbers, as in {{"y": -1}}.')
    for name, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise FimlError(f"The shift of {name!r} must be a finite number, not {value!r}.")
    return {as_text(name): float(value) for name, value in given.items()}


@dataclass(frozen=True)
class Original:
    """The data as they were given, for columns that an analysis did not read. A pickle does not take them along."""

    data: Any = None
    reading: Reading = field(default_factory=Reading)
    stamp: tuple[int, ...] = ()  # of a file, to notice if it changes

    @classmethod
    def of(cls, data: Any, reading: Reading) -> Original:
        return cls(data.copy(deep=False) if isinstance(data, pd.DataFrame) else data, reading, _stamp(data))

    def __reduce__(self) -> tuple[Any, ...]:
        return Original, ()

    def picked(self, where: Where, count: int) -> Array:
        """Which of the `count` rows have one of the values in every column."""
        picked, possible, lacking = np.ones(count, bool), np.ones(count, bool), {}
        for name, values in where.items():
            codes, found = labels(self.column(name, count), self.reading.missing(name))
            key = label_key if may_be_nested_codes(found) else _key
            keys = list(map(key, found))
            if unknown := [value for value in values if key(value) not in keys]:
                raise FimlError(f"where picks no row: {name!r} is never {unknown[0]!r}. It is {listing(found)}.")
            accepted = np.isin(codes, [place for place, one in enumerate(keys) if one in set(map(key, values))])
            lacking[name] = codes < 0
            picked, possible = picked & accepted, possible & (accepted | lacking[name])
        if not picked.any():
            raise FimlError(f"where picks no row: there is none{where_phrase(where)}.")
        if names := [name for name, rows in lacking.items() if (rows & possible).any()]:
            warn(
                f"where leaves out {counted(int((possible & ~picked).sum()), 'row')} with no value of {listing(names)}."
            )
        return picked

    def empty_lines(self, names: Collection[str], count: int) -> Array:
        """Mark which of the `count` rows are blank lines rather than cases, by reading the data again.

        `names` are columns that the data hold. No row is marked if the data are no longer available or have changed.
        """
        if (source := self.unchanged(names)) is None:
            return np.zeros(count, bool)
        chunks = source.chunks(range(len(source.names)))
        return empty_lines(np.concatenate([np.stack([*map(_blank, chunk.columns)], axis=1) for chunk in chunks]))

    def unchanged(self, names: Collection[str]) -> Source | None:
        """The data, which hold the columns in `names`; or None if they are no longer available or have changed."""
        return self._reopened(names) if _stamp(self.data) == self.stamp else None

    def _reopened(self, names: Collection[str]) -> Source | None:
        is_stream = isinstance(self.data, io.IOBase)
        if self.data is None or (is_stream and (self.data.closed or not self.data.seekable())):
            return None
        if is_stream:
            self.data.seek(0)
        return open_source(self.data, names, self.reading)

    def column(self, name: str, count: int) -> pd.Series:
        if (source := self._reopened([name])) is None:
            raise FimlError(
                "where= needs the data again, which a pickled fit or a stream that has been read cannot give. Fit the "
                "model to a data frame or a file."
            )
        column = pd.concat([chunk.columns[0] for chunk in source.chunks([source.find(name, " in where=")])])
        if len(column) != count or _stamp(self.data) != self.stamp:
            raise FimlError("The data have changed since the fit, so where= cannot pick its rows. Fit the model again.")
        return column


def _blank(column: pd.Series) -> Array:
    return (column.isna() | (column.astype(str).str.strip() == "" if column.dtype.kind == "O" else False)).to_numpy()


def _stamp(data: Any) -> tuple[int, ...]:
    if not isinstance(data, str | os.PathLike):
        return ()
    with contextlib.suppress(OSError, RuntimeError):
        status = Path(data).expanduser().stat()
        return status.st_size, status.st_mtime_ns
    return ()


def _key(text: str) -> object:
    """Return a key for comparing values, under which 1, 1.0 and True are equal however a file writes them."""
    value = {"true": 1.0, "false": 0.0}.get(text.lower(), number(text))
    if value is None:
        return label_key(text)
    return in_single_precision(value) if value % 1 else value


def same_value(first: str, second: str) -> bool:
    return _key(first) == _key(second)
