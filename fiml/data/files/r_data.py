"""R's .rds and .RData files."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.encoding import LEGACY
from fiml.common.errors import FimlError, import_extra
from fiml.common.words import listing, suggestion
from fiml.data.source import FrameSource, Source
from fiml.numerics.arrays import Array


def open_r_data(path: Path, wanted: Collection[str], sheet: str | int | None) -> Source:
    """Of several data frames, `sheet` names one; otherwise the one with the wanted columns is taken."""
    rdata = import_extra("rdata", "r", "Reading R's data files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of each class that it does not know, and gives the plain values
        parsed = rdata.parser.parse_data(path.read_bytes())
        try:
            content = rdata.conversion.convert(parsed, _constructors(rdata), default_encoding="utf-8")
        except UnicodeError:
            content = rdata.conversion.convert(parsed, _constructors(rdata), default_encoding=LEGACY)
    objects = {str(name): value for name, value in content.items()} if isinstance(content, dict) else {"": content}
    frames = {name: FrameSource(frame) for name, value in objects.items() if (frame := _as_frame(value)) is not None}
    if not frames:
        raise FimlError(f"{str(path)!r} holds no data frame. In R, save one made by as.data.frame().")
    if isinstance(sheet, int) and 0 <= sheet < len(frames):
        sheet = list(frames)[sheet]
    if sheet is not None:
        if sheet not in frames:
            raise FimlError(f"There is no data frame {sheet!r}. {suggestion(str(sheet), filter(None, frames))}".strip())
        return frames[str(sheet)]
    found = {name: len(set(wanted) & set(source.names)) for name, source in frames.items()}
    best = [name for name, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise FimlError(f"{str(path)!r} holds the data frames {listing(best)}. Choose one with sheet= (--sheet).")
    if len(frames) > 1:
        frames[best[0]].notes = [
            f"Of the data frames {listing(frames)}, {best[0]!r} was read. Choose another with sheet=."
        ]
    return frames[best[0]]


def _constructors(rdata: Any) -> dict[str, Any]:
    return {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "Date": lambda days, _: pd.to_datetime(_plain(days).astype(float), unit="D", errors="coerce"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_plain(seconds).astype(float), unit="s", errors="coerce"),
        "haven_labelled_spss": _without_user_missing,
    }


def _frame(columns: Mapping[str, Any], _: Any) -> pd.DataFrame:
    """A matrix of one column, as scale() leaves, is taken as a vector. Wider ones and nested tables are left out."""
    vectors = {}
    for name, values in columns.items():
        if isinstance(values, pd.Categorical | pd.Index):
            vectors[str(name)] = values
        elif (isinstance(values, np.ndarray) or hasattr(values, "dims")) and np.size(values) == len(values):
            vectors[str(name)] = _plain(values)
    return pd.DataFrame(vectors)


def _plain(values: Any) -> Array:
    """With NaN or None for R's NA."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(object if values.dtype == bool else float), np.nan).ravel()
    return np.asarray(values).ravel()


def _without_user_missing(values: Any, attributes: Mapping[str, Any]) -> Array:
    """As the same codes are read from SPSS's own files."""
    column = pd.Series(_plain(values))
    missing = column.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= column.between(*attributes["na_range"])
    return column.mask(missing).to_numpy()


def _as_frame(value: Any) -> pd.DataFrame | None:
    """A matrix with column names counts too."""
    if getattr(value, "ndim", 0) == 2 and hasattr(value, "coords") and value.dims[1] in value.coords:
        return pd.DataFrame(np.asarray(value), columns=list(map(str, value.coords[value.dims[1]].values)))
    return value if isinstance(value, pd.DataFrame) else None
