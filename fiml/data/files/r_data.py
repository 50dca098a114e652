"""R's .rds and .RData files."""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial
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
    objects = _objects(path)
    frames = {name: FrameSource(frame) for name, value in objects.items() if (frame := _as_frame(value)) is not None}
    if not frames:
        raise FimlError(f"{str(path)!r} holds no data frame. In R, save one made by as.data.frame().")
    if isinstance(sheet, int) and 0 <= sheet < len(frames):
        sheet = list(frames)[sheet]
    if sheet is not None:
        if sheet not in frames:
            raise FimlError(f"There is no data frame {sheet!r}. {suggestion(str(sheet), filter(None, frames))}".strip())
        return _checked(frames[str(sheet)])
    found = {name: len(set(wanted) & set(source.names)) for name, source in frames.items()}
    best = [name for name, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise FimlError(f"{str(path)!r} holds the data frames {listing(best)}. Choose one with sheet= (--sheet).")
    if len(frames) > 1:
        frames[best[0]].notes = [
            f"Of the data frames {listing(frames)}, {best[0]!r} was read. Choose another with sheet=."
        ]
    return _checked(frames[best[0]])


def _checked(source: FrameSource) -> Source:
    if repeated := source.frame.attrs.pop("repeated", ()):
        raise FimlError(
            f"The data have several columns named {listing(repeated)}. In R, rename them: "
            "names(data) <- make.unique(names(data))."
        )
    return source


def _objects(path: Path) -> dict[str, Any]:
    """What a workspace or a list holds, by name, or the one object of the file."""
    rdata = import_extra("rdata", "r", "Reading R's data files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of each class that it does not know, and gives the plain values
        try:
            parsed = rdata.parser.parse_data(path.read_bytes()).object
        except ValueError as error:
            if "RObjectType" not in str(error):
                raise
            raise FimlError(
                f"{str(path)!r} holds an object that only R can read, such as a fitted model. Save the data frame "
                'alone: saveRDS(data, "data.rds").'
            ) from None
        kinds = rdata.parser.RObjectType
        if parsed.info.type is not kinds.LIST:
            content = _converted(rdata, parsed)
            return {str(name): value for name, value in content.items()} if isinstance(content, dict) else {"": content}
        objects = {}
        while parsed.info.type is kinds.LIST:
            name, (value, parsed) = parsed.tag, parsed.value
            # Functions and fits are passed over, since some cannot be converted.
            if _may_be_a_table(rdata, value):
                objects[str(_converted(rdata, name))] = _converted(rdata, value)
    return objects


def _may_be_a_table(rdata: Any, value: Any) -> bool:
    attributes, found = value.attributes, set()
    while attributes is not None and attributes.info.type is rdata.parser.RObjectType.LIST:
        found.add(_converted(rdata, attributes.tag))
        attributes = attributes.value[1]
    return bool(found & {"row.names", "dimnames"})


def _converted(rdata: Any, value: Any) -> Any:
    try:
        return rdata.conversion.convert(value, _constructors(rdata), default_encoding="utf-8")
    except UnicodeError:
        return rdata.conversion.convert(value, _constructors(rdata), default_encoding=LEGACY)


def _constructors(rdata: Any) -> dict[str, Any]:
    return {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "factor": partial(_factor, ordered=False),
        "ordered": partial(_factor, ordered=True),
        "integer64": _long_integers,
        "Date": lambda days, _: pd.to_datetime(_plain(days).astype(float), unit="D", errors="coerce"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_plain(seconds).astype(float), unit="s", errors="coerce"),
        "haven_labelled_spss": _without_user_missing,
    }


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix of one column, as scale() leaves, is taken as a vector. Wider ones and nested tables are left out."""
    vectors = {}
    for name, values in columns.items():
        if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
            vectors[str(name)] = values
        elif (isinstance(values, np.ndarray) or hasattr(values, "dims")) and np.size(values) == len(values):
            vectors[str(name)] = _plain(values)
    frame = pd.DataFrame(vectors)
    # Of columns that share a name, only the last has come this far.
    if repeated := [str(name) for name, count in Counter(attributes.get("names", ())).items() if count > 1]:
        frame.attrs["repeated"] = repeated
    return frame


def _factor(codes: Any, attributes: Mapping[str, Any], ordered: bool) -> pd.Categorical:
    """A level that is itself NA, as addNA() makes it, is missing."""
    levels = list(attributes["levels"])
    values = [levels[int(code) - 1] if code > 0 else None for code in _plain(codes)]
    return pd.Categorical(values, [level for level in levels if level is not None], ordered=ordered)


def _long_integers(bits: Any, _: Any) -> Array:
    """bit64 keeps them in the bits of doubles, and its NA is the lowest one. They stay whole, as IDs must."""
    values = np.asarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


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
