"""Delimited text, read in chunks. Every row is checked against the header, which pandas does not do."""

import codecs
import csv
import gzip
import io
import zlib
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.encoding import LEGACY, detect_encoding
from fiml.common.errors import FimlError
from fiml.common.words import counted
from fiml.data.files.layout import (
    BLANKS,
    HEAD_ROWS,
    LABELS_NOTE,
    MPLUS_MISSING,
    Records,
    filled,
    find_layout,
    no_header,
)
from fiml.data.formula_guard import unguarded
from fiml.data.source import Chunk, Source

CHUNK_CELLS = 600_000  # a cell of text takes eight times the memory of a number
SUMMARY_WORDS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


def _as_legacy(error: Any) -> tuple[str, int]:
    """Decode bytes that are invalid in UTF-8 as Windows-1252, since a file may show that only far from its start."""
    return error.object[error.start : error.end].decode(LEGACY, "replace"), error.end


codecs.register_error("fiml-legacy", _as_legacy)


class TextSource(Source):
    is_typed = False

    def __init__(self, origin: Path | bytes, title: str, wanted: Collection[str], names: Sequence[str] = ()) -> None:
        self._origin, self._title = origin, title
        head = list(_head(self._lines()))
        if any("\0" in line for line in head):
            raise FimlError(f"{title} is not text, and neither its name nor its first bytes show another known format.")
        layout = find_layout("".join(head), wanted, names)
        if layout is None:
            raise FimlError(f"{title} is empty, or holds no table.")
        limits.check(len(layout.names), limits.FILE_COLUMNS, "columns in the file")
        if layout.headless:
            raise no_header(title)
        self.notes = [LABELS_NOTE] if layout.labels else []
        self._layout, self.names, self.decimal = layout, layout.names, layout.decimal

    def _open(self) -> IO[bytes] | gzip.GzipFile:
        file: IO[bytes] = io.BytesIO(self._origin) if isinstance(self._origin, bytes) else self._origin.open("rb")
        compressed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        if not compressed:
            return file
        if isinstance(self._origin, bytes):
            return gzip.open(file)
        file.close()
        return gzip.open(self._origin)

    def _lines(self) -> Iterator[str]:
        try:
            with self._open() as file:
                encoding = detect_encoding(file.read(65_536))
                file.seek(0)
                errors = "fiml-legacy" if encoding.startswith("utf-8") else "replace"
                with io.TextIOWrapper(file, encoding, errors) as text:
                    while line := text.readline(limits.LINE_CHARACTERS + 1):
                        if len(line) > limits.LINE_CHARACTERS:
                            limits.check(len(line), limits.LINE_CHARACTERS, f"characters in a line of {self._title}")
                        yield line
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            raise FimlError(f"Could not read {self._title}: {getattr(error, 'strerror', None) or error}.") from None

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        rows, first = self._rows(), 0
        while True:
            part = list(islice(rows, max(1, CHUNK_CELLS // len(self.names))))
            if part or not first:
                cells = list(map(itemgetter(1), part))
                series = [_column(list(map(itemgetter(place), cells))) for place in columns]
                lines = np.fromiter(map(itemgetter(0), part), int, len(part))
                yield Chunk(series, pd.RangeIndex(first, first + len(part)), first, lines)
            if not part:
                return
            first += len(part)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data, with the line that it starts on."""
        records, width = Records(self._lines(), self._layout.delimiter), len(self.names)
        short: list[int] = []
        last: list[str] = []
        try:
            stream = iter(records)
            for _ in islice(stream, self._layout.header + self._layout.labels + 1):
                pass
            if self._layout.header < 0:
                yield from self._rows_without_header(records)
                return
            line = records.line
            for row in stream:
                start, line = line + 1, records.line
                if line > start:
                    self._check_quotes(row, start)
                if len(row) != width:
                    if not filled(row) or row == ["\x1a"]:
                        continue
                    if len(row) < width - self.names[::-1].index(next(filter(None, self.names[::-1]))):
                        short.append(start)
                    row = self._fitted(row, start)
                last = row if any(row) else last
                yield start, row
        except csv.Error as error:
            raise FimlError(
                f"Could not read line {records.line:,} of {self._title}: {error}. Is a quote not closed?"
            ) from None
        self.caveats = [*_short_rows(short), *summary_row(last)]

    def _rows_without_header(self, records: Records) -> Iterator[tuple[int, list[str]]]:
        """Yield each row of a file that has no header, with the line that it starts on.

        A row may run over several lines, as Mplus and the tools for it write them, if its last line has fewer cells
        than its first.
        """
        row, lengths, first_lengths, width = list[str](), list[int](), list[int](), len(self.names)
        for cells in records:
            if not row and ((not filled(cells) and len(cells) != width) or cells == ["\x1a"]):
                continue
            row += ["" if cell.strip() == MPLUS_MISSING else cell for cell in cells]
            lengths.append(len(cells))
            if len(row) < width and self._layout.delimiter == BLANKS:
                continue
            first_lengths = first_lengths or lengths
            # Lines of one length may as well be rows with too few cells.
            if (
                len(row) < width
                or filled(row[width:])
                or lengths != first_lengths
                or (lengths[1:] and lengths[-1] >= lengths[0])
            ):
                break
            yield records.line - len(lengths) + 1, row[:width]
            row, lengths = [], []
        if row:
            raise FimlError(
                f"Line {records.line - len(lengths) + 1:,} of {self._title} has {counted(lengths[0], 'cell')}, but "
                f"names= gives {width}. Name every column of the file, in order."
            )

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width = len(self.names)
        if filled(row[width:]) or self._layout.delimiter in (BLANKS, " "):
            advice = "Write NA for a missing value, and put quotes around text that holds the delimiter."
            if len(row) < width or filled(row[width:]):
                raise FimlError(
                    f"Line {line:,} of {self._title} has {counted(len(row), 'cell')}, but the header has "
                    f"{width}, so its values cannot be matched to columns. {advice}"
                )
        return row[:width] + [""] * (width - len(row))

    def _check_quotes(self, row: list[str], line: int) -> None:
        """Raise an error if a stray quote has merged later rows into one cell, which would silently lose them."""
        delimiters = len(self.names) - 1
        for cell in row:
            inner = [part for part in cell.split("\n")[1:-1] if part.strip()]
            whole_rows = inner and all(part.count(self._layout.delimiter) >= delimiters for part in inner)
            if whole_rows or ("\n" in cell and len(row) != len(self.names)):
                raise FimlError(f"A quote that opens on line {line:,} of {self._title} is not closed there.")


def _head(lines: Iterator[str]) -> Iterator[str]:
    """The lines of a file's first records. A line break within quotes, as in a question's text, ends no record."""
    records, quotes, size = 0, 0, 0
    for line in lines:
        yield line
        quotes, size = quotes + line.count('"'), size + len(line)
        records += quotes % 2 == 0
        if records == HEAD_ROWS or size > 2 * limits.LINE_CHARACTERS:
            return


def _column(cells: list[str]) -> pd.Series:
    return pd.Series(list(map(unguarded, cells)) if "'" in "".join(cells) else cells, dtype=object)


def _short_rows(lines: list[int]) -> Iterator[str]:
    if lines:
        yield (
            f"The file has {counted(len(lines), 'row')} with fewer cells than the header, the first on line "
            f"{lines[0]:,}. The cells at the end were taken as missing; check that the file is whole."
        )


def summary_row(last: Sequence[object]) -> Iterator[str]:
    first = next((str(cell).strip() for cell in last if str(cell).strip()), "")
    defined = any(str(cell).strip() == ":=" for cell in last)  # a table of estimates may end on `total := ...`
    if first.lower().rstrip(":") in SUMMARY_WORDS and not defined:
        yield f"The last row starts with {first!r}, and was read as data. If it sums up the others, remove it."
