"""A pandas index as plain values and arrays, and back."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from fiml.common.errors import warn
from fiml.saving.archive import NUMBERS, coded, require, shaped

# The labels that JSON has no type for: each one's tag, its class, and the functions to and from text.
# A subclass comes before its parent.
_TAGGED: list[tuple[str, type, Callable[[Any], str], Callable[[str], Any]]] = [
    ("NA", type(pd.NA), str, lambda text: pd.NA),
    ("NaT", type(pd.NaT), str, lambda text: pd.NaT),
    ("float", float, repr, float),
    ("timestamp", pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    ("datetime", datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    ("date", datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    ("time", datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    ("timedelta", datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
    ("decimal", Decimal, str, Decimal),
    ("uuid", UUID, str, UUID),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
]
_PARSERS = {tag: parse for tag, _, _, parse in _TAGGED}


def index_document(index: pd.Index) -> dict[str, Any]:
    unknown: set[str] = set()
    document = _document(index, unknown)
    if unknown:
        warn(f"The index has labels of type {min(unknown)}, which a saved fit cannot hold. They were saved as text.")
    return document


def _document(index: pd.Index, unknown: set[str]) -> dict[str, Any]:
    return {"names": [_plain(name, unknown) for name in index.names], **_labels(index, unknown)}


def _labels(index: pd.Index, unknown: set[str]) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()  # they may name rows that the data no longer have
        levels = [_document(level, unknown) for level in index.levels]
        return {"type": "multi", "levels": levels, "codes": list(map(np.array, index.codes))}
    if isinstance(index, pd.CategoricalIndex):
        categories = _document(index.categories, unknown)
        return {"type": "categorical", "categories": categories, "codes": index.codes, "ordered": index.ordered}
    if isinstance(index, pd.IntervalIndex):
        ends = [_document(end, unknown) for end in (index.left, index.right)]
        return {"type": "interval", "ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "values": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        values = (index if zone is None else index.tz_convert(None)).to_numpy()
        return {"type": "time", "values": values, "zone": _zone_name(zone), "frequency": _frequency(index)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in NUMBERS:
        return {"type": "numbers", "values": index.to_numpy()}
    return {"type": "labels", "values": [_plain(label, unknown) for label in index.tolist()], "dtype": str(index.dtype)}


def _zone_name(zone: Any) -> str | None:
    """The time zone's name, such as Europe/Oslo. One that has no name is saved as UTC, which keeps each instant."""
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return None if zone is None else getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"


def _frequency(index: pd.Index) -> str | None:
    """The index's frequency, if its name alone says all of it. That of a calendar with holidays does not."""
    try:
        return index.freqstr if index.freq and pd.tseries.frequencies.to_offset(index.freqstr) == index.freq else None
    except ValueError:
        return None


def _plain(label: Any, unknown: set[str]) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, tuple):
        return [_plain(part, unknown) for part in label]
    for tag, kind, as_text, _ in _TAGGED:
        if isinstance(label, kind):
            return {tag: as_text(label)}
    unknown.add(type(label).__name__)
    return str(label)


def _label(plain: Any) -> Any:
    if isinstance(plain, dict):
        ((tag, text),) = plain.items()
        return _PARSERS[tag](text)
    return tuple(map(_label, plain)) if isinstance(plain, list) else plain


def index_from(document: dict[str, Any], longest: int) -> pd.Index:
    """The index that was saved. A range costs a file nothing, so it may have no more than `longest` labels."""
    return _unnamed(document, longest).set_names([_label(name) for name in document["names"]])


def _unnamed(document: dict[str, Any], longest: int) -> pd.Index:
    match document["type"]:
        case "range":
            labels = range(document["start"], document["stop"], document["step"])
            require(len(labels) <= longest, "its index is longer than its data")
            return pd.RangeIndex.from_range(labels)
        case "multi":
            return pd.MultiIndex([index_from(level, longest) for level in document["levels"]], document["codes"])
        case "categorical":
            categories = index_from(document["categories"], max(longest, 1_000_000))
            codes = coded(document["codes"], "the index's codes", len(document["codes"]), len(categories))
            return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, document["ordered"]))
        case "interval":
            left, right = (index_from(end, longest) for end in document["ends"])
            return pd.IntervalIndex.from_arrays(left, right, document["closed"])
        case "period":
            ordinals = shaped(document["values"], "the index's periods", "i", None)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=document["frequency"])
        case "time":
            return _times(document)
        case "numbers":
            return pd.Index(shaped(document["values"], "the index's labels", NUMBERS, None))
    require(document["type"] == "labels", "its index is of an unknown type")
    return _typed(pd.Index([*map(_label, document["values"])], dtype=object, tupleize_cols=False), document["dtype"])


def _times(document: dict[str, Any]) -> pd.Index:
    index = pd.Index(shaped(document["values"], "the index's times", "mM", None))
    if document["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(document["zone"])
    try:
        return type(index)(index, freq=document["frequency"])
    except (
        ValueError
    ):  # another release of pandas may spell the frequency otherwise, and the labels are whole without it
        return index


def _typed(index: pd.Index, dtype: str) -> pd.Index:
    """The labels in their saved type, or as objects where this installation of pandas has no such type."""
    try:
        wanted = pd.api.types.pandas_dtype(dtype)
        return index if isinstance(wanted, np.dtype) else index.astype(wanted)
    except (ImportError, NotImplementedError, TypeError, ValueError):
        return index
