"""Reading a table from an Excel workbook."""

import importlib.util
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, import_extra
from fiml.common.words import counted, listing, suggestion
from fiml.data.cells import as_text
from fiml.data.files.excel_formulas import NOT_CALCULATED, Broken, broken_cells
from fiml.data.files.layout import HEAD_ROWS, LABELS_NOTE, filled, find_header, is_data, label_rows, no_header
from fiml.data.files.text import summary_row
from fiml.data.source import FrameSource, Source


def open_workbook(path: Path, wanted: Collection[str], sheet: str | int | None, names: Sequence[str]) -> Source:
    engine = "calamine"
    if importlib.util.find_spec("openpyxl") and not importlib.util.find_spec("python_calamine"):
        engine = "openpyxl"
    else:
        import_extra("python_calamine", "excel", "Reading Excel files")
    with path.open("rb") as file, pd.ExcelFile(file, engine=engine) as book:
        titles = book.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(titles):
            sheet = titles[sheet]
        if sheet is not None and sheet not in titles:
            raise FimlError(f"There is no sheet {sheet!r}. {suggestion(str(sheet), titles)}")
        found = {}
        for title in titles if sheet is None else [sheet]:
            if source := _sheet(pd.read_excel(book, title, header=None, dtype=object, na_filter=False), wanted, names):
                found[title] = source
                if set(wanted) <= set(source.names):
                    break
    if not found:
        raise FimlError(f"{str(path)!r} holds no table.")
    title = max(found, key=lambda title: len(set(wanted) & set(found[title].names)))
    if found[title].headless:
        raise no_header(repr(str(path)))
    found[title].column_caveats = _formula_caveats(found[title].names, broken_cells(path, str(title)))
    if sheet is None and len(titles) > 1:
        found[title].notes = [
            *found[title].notes,
            f"Of the sheets {listing(titles)}, {title!r} was read. Choose another with sheet=.",
        ]
    return found[title]


def _formula_caveats(names: Sequence[str], cells: Iterable[Broken]) -> dict[str, str]:
    by_column = defaultdict(list)
    for cell in cells:
        if cell.column < len(names):
            by_column[names[cell.column]].append(cell)
    return {
        name: (
            f"{name!r} has {counted(len(found), 'cell')} without a value, which count as missing: cell {found[0].cell} "
            f"holds {found[0].content}. "
            + ("Open the workbook and save it again." if found[0].content == NOT_CALCULATED else "Check the formulas.")
        )
        for name, found in by_column.items()
    }


def _sheet(cells: pd.DataFrame, wanted: Collection[str], names: Sequence[str]) -> Source | None:
    limits.check(cells.shape[1], limits.FILE_COLUMNS, "columns in the file")
    cells = cells.where(cells.notna(), "")
    head = [list(map(as_text, row)) for row in cells.head(HEAD_ROWS).to_numpy()]
    if not any(map(filled, head)):
        return None
    header = find_header(head, names or wanted)
    if names and [cell.casefold() for cell in head[header]] != [name.casefold() for name in names]:
        if len(names) != cells.shape[1]:
            raise FimlError(
                f"The sheet has {cells.shape[1]} columns, but names= gives {len(names)}. Name every one, in order."
            )
        return FrameSource(cells.set_axis(list(names), axis=1), np.arange(len(cells)) + 1)
    first = header + label_rows(head[header:]) + 1
    body = cells.iloc[first:].set_axis(list(names) or head[header], axis=1).reset_index(drop=True)
    source = FrameSource(body, np.arange(len(body)) + first + 1)
    source.notes, source.headless = [LABELS_NOTE] if first > header + 1 else [], is_data(head[header:], wanted)
    source.caveats = list(summary_row(cells.iloc[-1].tolist()))
    return source
