"""Tables as .xlsx workbooks, in which every cell has a type, so that no text is taken for a formula."""

import io
import math
from collections.abc import Sequence
from numbers import Real

import pandas as pd

from fiml.common.errors import FimlError, import_extra

WORKBOOK_VERSION = 1
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_576, 16_384, 32_767  # Excel's own


def as_workbook(table: pd.DataFrame, about: Sequence[tuple[str, str]] = ()) -> bytes:
    """The bytes of a workbook with the table on its first sheet, and the topics and text of `about` on a second."""
    xlsxwriter = import_extra("xlsxwriter", "excel", "Writing Excel files")
    if len(table) >= MOST_ROWS or table.shape[1] > MOST_COLUMNS:
        raise FimlError(f"A sheet cannot hold {len(table):,} rows of {table.shape[1]:,} columns. Write a .csv file.")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True}) as book:
        book.set_custom_property("fiml version", WORKBOOK_VERSION)
        # The text format also keeps `=~` from turning into a formula when its cell is edited.
        text, heading = book.add_format({"num_format": "@"}), book.add_format({"num_format": "@", "bold": True})
        date, sheet = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}), book.add_worksheet("Table")
        for column, name in enumerate(table.columns):
            sheet.write_string(0, column, str(name), heading)
            for row, cell in enumerate(table.iloc[:, column].tolist(), 1):
                if isinstance(cell, bool):
                    sheet.write_boolean(row, column, cell)
                elif (
                    isinstance(cell, Real) and math.isfinite(cell) and not (isinstance(cell, int) and abs(cell) >= 1e15)
                ):
                    sheet.write_number(row, column, cell)
                elif isinstance(cell, pd.Timestamp) and cell.year >= 1900:
                    sheet.write_datetime(row, column, cell, date)
                elif pd.isna(cell) is not True and cell != "":
                    if len(str(cell)) > MOST_CHARACTERS:
                        raise FimlError(f"Row {row:,} of {name!r} is too long for a cell. Write a .csv file.")
                    sheet.write_string(row, column, str(cell), text)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
        if about:
            sheet, wrapped = book.add_worksheet("Report"), book.add_format({"text_wrap": True, "valign": "top"})
            sheet.set_column(0, 0, 12)
            sheet.set_column(1, 1, 110)
            for row, (topic, words) in enumerate(about):
                sheet.write_string(row, 0, topic, wrapped)
                sheet.write_string(row, 1, words, wrapped)
    return file.getvalue()
