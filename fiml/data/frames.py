"""A whole data set as a DataFrame, by the same rules and with the same checks as a fit reads it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import listing, suggestion
from fiml.data.cells import MissingCodes, as_text, choose_decimal, is_word, number, parse_cells
from fiml.data.coding import cells_of, floats, is_numeric, labels
from fiml.data.files.formats import open_source
from fiml.data.missing_codes import no_answer_caveats, suspect_codes
from fiml.data.request import Reading, column_list
from fiml.data.screening import source_caveats
from fiml.data.source import SAVED_INDEX, Chunk, FrameSource, Source, column_names
from fiml.data.spellings import are_nested_codes, may_be_nested_codes, same_number
from fiml.numerics.arrays import Array

DecimalMark = Literal[".", ","]

MEND_STRAY_WORDS = "Correct those cells or, if they mean a missing value, name them in na_values."
MOST_STRAY = 0.25  # the share of a column's different values that may be words, if it is meant to hold numbers


def read(
    data: Any,
    *,
    na_values: Any = (),
    decimal: DecimalMark | None = None,
    sheet: str | int | None = None,
    names: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a data file, or tidy a frame, by the same rules as `fit`.

    A column that holds any words stays text. So does a column of codes that would be spoiled as numbers, such as 007,
    or 1.1 beside 1.10. Values that look like undeclared codes for a missing value, such as -99, draw a warning.

    Args:
        data: The path of a delimited text, Excel, Parquet, SPSS, Stata, SAS or R file, or a frame.
        na_values: Further values that mean missing, such as -99: one value, a list, or a mapping from columns to those.
        decimal: The decimal mark, `"."` or `","`, for the rare file from which it cannot be inferred.
        sheet: The sheet of a workbook, by name or by position from 0; or one of the data frames in an .RData file.
        names: The names of the columns, in order, for a file that has no header.

    Returns:
        A pandas DataFrame with the data's columns, in which missing numbers are NaN.

    Examples:
        >>> import fiml
        >>> data = fiml.read(fiml.datasets.path("nhanes"))
        >>> data.isna().sum().to_dict()
        {'age': 0, 'bmi': 9, 'hyp': 8, 'chl': 10}
    """
    table = read_table(data, Reading(na_values, decimal, sheet, column_list(names)))
    for caveat in table.caveats(table.frame.columns):
        warn(caveat)
    return table.frame


@dataclass(frozen=True)
class Table:
    """A table that was read whole, with what its file said about it."""

    frame: pd.DataFrame
    origin: Source
    reading: Reading
    lines: Array | None  # where each row stands in its file
    merged: dict[str, list[str]]  # by column, spellings that became one number although they may be different codes

    def source_of(self, frame: pd.DataFrame) -> Source:
        """Wrap a frame with this table's columns as a `Source` that keeps the file's value labels and caveats."""
        source, origin = FrameSource(frame), self.origin
        source.value_labels, source.column_caveats = origin.value_labels, origin.column_caveats
        source.caveats, source.is_typed, source.has_sheets = origin.caveats, origin.is_typed, origin.has_sheets
        return source

    def caveats(self, names: Collection[str]) -> list[str]:
        """Return the warnings that a fit would give about the file and about these columns."""
        codes, others = {}, list[str]()
        for name, column in self.frame.items():
            if name in names and column.dtype.kind not in "bmMc":
                values = floats(column) if is_numeric(column) else _numerals(column)
                codes[name] = suspect_codes(values, self.origin.value_labels.get(name))
                if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
                    others += no_answer_caveats(name, [*map(as_text, column.dropna().unique().sort_values())])
        others += [
            f"In {name!r}, {listing(spellings)} were read as one number. If they are different codes, give the file "
            "itself to fit() or impute(), which keep the labels of group= and cluster= apart."
            for name, spellings in self.merged.items()
            if name in names
        ]
        return [*source_caveats(self.origin, self.reading, names, codes), *others]

    def without(self, rows: Array) -> pd.DataFrame:
        """The frame as it would have been read if these rows had not been there."""
        frame = self.frame[~rows].reset_index(drop=True)
        for place, (_, column) in enumerate(frame.items() if rows.any() else ()):
            if column.dtype.kind == "f" and _are_whole(floats(column)):
                frame.isetitem(place, column.astype(int))
        return frame

    def stray_words(self) -> Iterator[tuple[str, str]]:
        """Yield the name of each numeric column that a few words turned into text, and a clause that quotes them."""
        for name, column in self.frame.items():
            if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
                codes, found = labels(column, MissingCodes())
                words = [place for place, label in enumerate(found) if is_word(label)]
                rows = np.isin(codes, words)
                if words and min(len(words) / len(found), rows.sum() / (codes >= 0).sum()) < MOST_STRAY:
                    chunk = Chunk([], self.frame.index, lines=self.lines)
                    shown = listing((found[place][:60] for place in words), most=3)
                    yield name, f"{name!r} holds numbers but for {shown}, first in {chunk.place(int(rows.argmax()))}"


def read_table(
    data: Any,
    reading: Reading,
    wanted: Collection[str] = (),
    *,
    design: Collection[str | None] = (),
    verbatim: Collection[str] = (),
) -> Table:
    """Read a whole data set into a `Table`. The `wanted` columns help to find the header or the sheet.

    The `design` columns, such as the clusters', stay text if numbers would merge any of their labels. The `verbatim`
    ones, named in lower case, hold names: they stay text, and only an empty cell is missing.
    """
    source = open_source(data, wanted, reading)
    for name in reading.columns:
        if name not in source.names:
            hint = suggestion(name, filter(None, source.names))
            warn(f"{name!r} in na_values is not a column of the data. {hint}")
    chunks = list(source.chunks(range(len(source.names))))
    index = chunks[0].index.append([chunk.index for chunk in chunks[1:]])
    columns, merged = {}, dict[str, list[str]]()
    for place, name in enumerate(source.names):
        whole = pd.concat([chunk.columns[place] for chunk in chunks], ignore_index=True)
        if name.lower() in verbatim:
            columns[place] = whole.map(as_text, na_action="ignore").astype(object).mask(lambda texts: texts == "")
            continue
        column, spellings = _tidied(name, whole, reading, source.decimal, name in design)
        if name or column.notna().any():
            columns[place] = column
        if spellings:
            merged[name] = spellings
    frame = pd.DataFrame(columns).set_axis([source.names[place] for place in columns], axis=1)
    lines = None if chunks[0].lines is None else np.concatenate([np.asarray(chunk.lines) for chunk in chunks])
    return Table(frame.set_axis(index, axis=0), source, reading, lines, merged)


def _numerals(column: pd.Series) -> Array:
    """The different values of a column of text or categories, if all are numbers."""
    found = np.array([number(label) for label in labels(column, MissingCodes())[1]], float)
    return found[:0] if np.isnan(found).any() else found


def numeric_columns(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers that have a name; an unnamed one is a saved index."""
    names = [name for name, kind in zip(column_names(frame.columns), frame.dtypes, strict=True) if kind.kind in "fiu"]
    if not any(names):
        raise FimlError("The data have no numeric columns.")
    return [name for name in names if name and not SAVED_INDEX.fullmatch(name)]


def _tidied(
    name: str, column: pd.Series, reading: Reading, file_mark: str, is_label: bool
) -> tuple[pd.Series, list[str]]:
    """Return the column in its proper type, and any spellings that became one number but may be different codes."""
    missing = reading.missing(name)
    if is_numeric(column):
        return column.mask(missing.among(floats(column))), []
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = [level for level in column.cat.categories if missing.declares(as_text(level))]
        return column.cat.remove_categories(declared) if declared else column, []
    if column.dtype.kind in "bmMc":
        return column, []
    cells = cells_of(column)
    if column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "boolean":  # with holes
        return column.astype("boolean"), []
    values, words = parse_cells(cells, reading.decimal or choose_decimal(name, cells, file_mark), missing)
    present = ~np.isnan(values)
    present[words] = True
    texts = [as_text(cell) if kept else None for cell, kept in zip(cells, present, strict=True)]
    distinct = [text for text in dict.fromkeys(texts) if text]
    # Identifiers such as 007, or ones too long for a float, would not survive as numbers.
    spoilt = any(text.isdecimal() and (len(text) > 15 or text != str(int(text))) for text in distinct)
    if len(words) or spoilt or are_nested_codes(distinct) or (is_label and same_number(distinct)):
        return pd.Series(texts), []
    merged = same_number(distinct) if may_be_nested_codes(distinct) else []
    return pd.Series(values.astype(int) if _are_whole(values) else values), merged


def _are_whole(values: Array) -> bool:
    return bool(np.isfinite(values).all() and (values % 1 == 0).all() and (abs(values) < 1e15).all())
