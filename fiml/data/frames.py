"""A whole data set as a DataFrame, by the same rules as a fit reads it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.data.cells import as_text, choose_decimal, parse_cells
from fiml.data.coding import cells_of, is_numeric
from fiml.data.files.formats import open_source
from fiml.data.request import Reading, column_list
from fiml.data.source import SAVED_INDEX, column_names


def read(
    data: Any,
    *,
    na_values: Any = (),
    decimal: str | None = None,
    sheet: str | int | None = None,
    names: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a file, or tidy a frame, as `fit` does. A column that holds any words stays text.

    Args:
        data: The path of a delimited text, Excel, Parquet, SPSS, Stata, SAS or R file, or a frame.
        na_values: Further values that mean missing: one, a list, or a mapping from columns to those.
        decimal: The decimal mark, `"."` or `","`, for the rare file that does not show it.
        sheet: A workbook's sheet, by name or by position from 0; or one of the data frames in an .RData file.
        names: The columns of a file that has no header, in order.
    """
    return whole_frame(data, Reading(na_values, decimal, sheet, column_list(names)))


def whole_frame(data: Any, reading: Reading) -> pd.DataFrame:
    source = open_source(data, reading=reading)
    chunks = list(source.chunks(range(len(source.names))))
    index = chunks[0].index.append([chunk.index for chunk in chunks[1:]])
    columns = {}
    for place, name in enumerate(source.names):
        whole = pd.concat([chunk.columns[place] for chunk in chunks], ignore_index=True)
        column = _tidied(name, whole, reading, source.decimal)
        if name or column.notna().any():
            columns[place] = column
    for caveat in source.caveats:
        warn(caveat)
    frame = pd.DataFrame(columns).set_axis([source.names[place] for place in columns], axis=1)
    return frame.set_axis(index, axis=0)


def numeric_columns(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers that have a name; an unnamed one is a saved index."""
    names = [name for name, kind in zip(column_names(frame.columns), frame.dtypes, strict=True) if kind.kind in "fiu"]
    if not any(names):
        raise FimlError("The data have no numeric columns.")
    return [name for name in names if name and not SAVED_INDEX.fullmatch(name)]


def _tidied(name: str, column: pd.Series, reading: Reading, file_mark: str) -> pd.Series:
    missing = reading.missing(name)
    if is_numeric(column):
        return column.mask(column.isin(missing.numbers))
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bmMc":
        return column
    cells = cells_of(column)
    if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "boolean":  # with holes
        return column.astype("boolean")
    values, words = parse_cells(cells, reading.decimal or choose_decimal(name, cells, file_mark), missing)
    present = ~np.isnan(values)
    present[words] = True
    texts = [as_text(cell) if kept else None for cell, kept in zip(cells, present, strict=True)]
    # Identifiers such as 007, or ones too long for a float, would not survive as numbers.
    if len(words) or any(text and text.isdigit() and (len(text) > 15 or text != str(int(text))) for text in texts):
        return pd.Series(texts)
    whole = present.all() and np.isfinite(values).all() and (values % 1 == 0).all() and (abs(values) < 1e15).all()
    return pd.Series(values.astype(int) if whole else values)
