"""Finding the header and the delimiter of a table that a person saved."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from fiml.common.errors import FimlError
from fiml.data.cells import as_text, decimal_shown, is_word, number
from fiml.data.formula_guard import unguarded

BLANKS = "blanks"  # any run of spaces and tabs
DELIMITERS = ("\t", ";", ",", "|", BLANKS, " ")  # the earlier wins a tie
HEAD_ROWS = 120
MPLUS_MISSING = "*"
LABELS_NOTE = "The question texts under the header, as Qualtrics writes them, were passed over."
_QUALTRICS_LABELS = {("ResponseId", "Response ID"), ("StartDate", "Start Date"), ("V1", "ResponseID")}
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
    """Return the index of the header, which is the row that holds the most wanted names.

    A tie goes to the row with the most words, among those up to the first row with the most filled cells.
    """
    wanted = {name.casefold() for name in wanted}
    counts = [filled(row) for row in rows]
    first_full = counts.index(max(counts))

    def rank(place: int) -> tuple[int, int, int]:
        words = sum(map(is_word, rows[place][:200])) if place <= first_full else 0
        return _matches(rows[place], wanted), words, -place

    return max(range(len(rows)), key=rank)


def label_rows(rows: Sequence[Sequence[str]]) -> int:
    """How many rows after the first, which is the header, are Qualtrics' question texts and import IDs."""
    for count, row in enumerate(rows[1:3], 1):
        if any(cell.lstrip().startswith(('{"ImportId"', "{'ImportId'")) for cell in row):
            return count
    pairs = {(name.strip(), text.strip()) for name, text in zip(*rows[:2], strict=False)} if len(rows) > 1 else set()
    return int(bool(pairs & _QUALTRICS_LABELS))


def is_data(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> bool:
    """Whether the first of these rows, which was taken for the header, looks like the others. Years may be headings."""
    first = [cell.strip() for cell in rows[0] if cell.strip()]
    words = [(place, cell) for place, cell in enumerate(rows[0]) if is_word(cell) and cell.strip() != MPLUS_MISSING]
    if _matches(first, {name.casefold() for name in wanted}) or len(words) == len(first):
        return False
    below = [[row[place] for row in rows[1:] if len(row) > place] for place, _ in words]
    if not all(any(map(is_word, column)) for column in below):
        return False
    recurring = any(cell in column for (_, cell), column in zip(words, below, strict=True))
    numbers = [cell for cell in first if not is_word(cell) or cell == MPLUS_MISSING]
    if recurring:
        return True
    # Headings such as years or doses rise from left to right, and the word beside them is no ID such as s01.
    values = [number(cell.replace(",", ".")) for cell in numbers]
    rising = all(a is not None and b is not None and a < b for a, b in pairwise(values))
    whole = all(cell.isdigit() for cell in numbers)
    if not words:
        return not (rising and whole and len(numbers) > 1)
    if rising and not any(re.search("[0-9]", cell) for _, cell in words):
        return False
    return (len(set(numbers)) < len(numbers) or not whole) and len(numbers) > len(words)


def no_header(title: str) -> FimlError:
    return FimlError(
        f"{title} has no header. Give its columns' names with names= (--names), or put them in its first line."
    )


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: int  # records before it are titles; -1 if there is none
    names: list[str]  # starts with '' where rows start with a name that has no heading, as R writes them
    decimal: str
    score: tuple[float, ...]
    labels: int = 0  # records after the header that are not data
    headless: bool = False


def find_layout(head: str, wanted: Collection[str], names: Sequence[str] = ()) -> Layout | None:
    """Try each delimiter on a file's first lines, and return the best layout, or None if there is no table.

    The best finds the most wanted names. A tie goes to the one with the most numeric cells and regular rows.
    """
    declared = re.match(r'"?sep=(.)"?\s*$', head.partition("\n")[0])
    choices = [declared[1]] if declared and declared[1] in DELIMITERS else DELIMITERS
    present = [mark for mark in choices if mark in head or mark == ";" or (mark == BLANKS and re.search("[ \t]", head))]
    if names:  # without a header, leading spaces could pass for empty cells
        present = [mark for mark in present if mark != " "]
    layouts = [_try(head, delimiter, wanted, names) for delimiter in present]
    return max(filter(None, layouts), key=lambda layout: layout.score, default=None)


def _try(head: str, delimiter: str, wanted: Collection[str], given: Sequence[str]) -> Layout | None:
    try:
        rows = [row for row, _ in zip(Records(io.StringIO(head), delimiter), range(HEAD_ROWS), strict=False)]
    except csv.Error:
        return None
    if not any(map(filled, rows)):
        return None
    header, names = find_header(rows, given or wanted), list(given)
    if not given:
        names = [unguarded(as_text(cell)) for cell in rows[header]]
    elif [as_text(cell).casefold() for cell in rows[header]] != [name.casefold() for name in given]:
        header = -1
    labels = label_rows(rows[header:]) if header >= 0 else 0
    body = [row for row in rows[header + labels + 1 :] if filled(row)]
    longer = body and all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body)
    if longer and not given and _are_row_names([row[0] for row in body]):
        names.insert(0, "")
    regular = sum(len(row) == len(names) for row in body) / max(len(body), 1)
    cells = [cell for row in body for cell in row[:200]][:1500]
    numeric = sum(bool(cell.strip()) and not is_word(cell) for cell in cells) / max(filled(cells), 1)
    matches = _matches(names, {name.casefold() for name in wanted})
    decimal = decimal_shown(cells) or {";": ","}.get(delimiter, "") * any(map(_has_comma, cells))
    score = (matches, round((numeric + 0.5) * (regular + 1), 2), len(names) > 1)
    headless = not given and (is_data(rows[header:], wanted) or not (matches or any(map(is_word, names))))
    return Layout(delimiter, header, names, decimal, score, labels, headless)


def _are_row_names(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cell.strip().isdigit() or is_word(cell) for cell in cells)


def _has_comma(cell: str) -> bool:
    return "," in cell and not is_word(cell)
