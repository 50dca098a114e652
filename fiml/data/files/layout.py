"""Finding the header and the delimiter of a table that a person saved."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from fiml.data.cells import decimal_shown, is_word

BLANKS = "blanks"  # any run of spaces and tabs
DELIMITERS = ("\t", ";", ",", "|", BLANKS, " ")  # the earlier wins a tie
HEAD_ROWS = 120
_FIELD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


class Records:
    """The cells of each record, as `csv.reader` gives them, for any of the delimiters."""

    def __init__(self, lines: Iterable[str], delimiter: str) -> None:
        self._lines, self._count = lines, 0
        self._reader = None
        if delimiter != BLANKS:
            self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")

    @property
    def line(self) -> int:
        """How many lines have been read."""
        return self._reader.line_num if self._reader else self._count

    def __iter__(self) -> Iterator[list[str]]:
        return self._reader or self._split()

    def _split(self) -> Iterator[list[str]]:
        for line in self._lines:
            self._count += 1
            if '"' in line:
                yield [bare or quoted.replace('""', '"') for quoted, bare in _FIELD.findall(line)]
            else:
                yield line.split()


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _matches(row: Sequence[str], wanted: Collection[str]) -> int:
    return len({cell.strip().casefold() for cell in row}.intersection(wanted))


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The row that holds most of the wanted names, or else the most words up to the first full row."""
    wanted = {name.casefold() for name in wanted}
    counts = [filled(row) for row in rows]
    first_full = counts.index(max(counts))

    def rank(place: int) -> tuple[int, int, int]:
        words = sum(map(is_word, rows[place][:200])) if place <= first_full else 0
        return _matches(rows[place], wanted), words, -place

    return max(range(len(rows)), key=rank)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: int  # records before it are titles
    names: list[str]  # starts with '' where rows start with a name that has no heading, as R writes them
    decimal: str
    score: tuple[float, ...]


def find_layout(head: str, wanted: Collection[str]) -> Layout | None:
    """The reading of a file's first lines that finds the wanted names, and then the most regular numbers."""
    declared = re.match(r'"?sep=(.)"?\s*$', head.partition("\n")[0])
    choices = [declared[1]] if declared and declared[1] in DELIMITERS else DELIMITERS
    present = [mark for mark in choices if mark in head or mark == ";" or (mark == BLANKS and re.search("[ \t]", head))]
    layouts = [_try(head, delimiter, wanted) for delimiter in present]
    return max(filter(None, layouts), key=lambda layout: layout.score, default=None)


def _try(head: str, delimiter: str, wanted: Collection[str]) -> Layout | None:
    try:
        rows = [row for row, _ in zip(Records(io.StringIO(head), delimiter), range(HEAD_ROWS), strict=False)]
    except csv.Error:
        return None
    if not any(map(filled, rows)):
        return None
    header = find_header(rows, wanted)
    names = [cell.strip() for cell in rows[header]]
    body = [row for row in rows[header + 1 :] if filled(row)]
    longer = body and all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body)
    if longer and _are_row_names([row[0] for row in body]):
        names.insert(0, "")
    regular = sum(len(row) == len(names) for row in body) / max(len(body), 1)
    cells = [cell for row in body for cell in row[:200]][:1500]
    numeric = sum(bool(cell.strip()) and not is_word(cell) for cell in cells) / max(filled(cells), 1)
    matches = _matches(names, {name.casefold() for name in wanted})
    decimal = decimal_shown(cells) or {";": ","}.get(delimiter, "") * any(map(_has_comma, cells))
    score = (matches, round((numeric + 0.5) * (regular + 1), 2), len(names) > 1)
    return Layout(delimiter, header, names, decimal, score)


def _are_row_names(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cell.strip().isdigit() or is_word(cell) for cell in cells)


def _has_comma(cell: str) -> bool:
    return "," in cell and not is_word(cell)
