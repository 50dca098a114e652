"""Reading cells of text as numbers, missing values or words."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.encoding import decode_label
from fiml.common.errors import FimlError
from fiml.numerics.arrays import Array

_MISSING = frozenset(
    {"", "na", "n/a", "nan", "-nan", ".", "#n/a", "null", "#null!", "<na>", "#nv", "\\n"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}
)
_USUALLY_MISSING = dict.fromkeys(["", " ", "NA", "N/A", ".", "#N/A", "NULL"], "nan")
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{grouping}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?=[{decimal}]?[0-9]){whole}(?:[{decimal}][0-9]*)?(?:[eE][+-]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _tidy(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def number(cell: str, decimal: str = ".") -> float | None:
    """The cell's number under this decimal mark, or None."""
    cell = _tidy(cell)
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return float(cell) if _INFINITE.fullmatch(cell) else None


def is_word(cell: str) -> bool:
    """Whether the cell is neither a missing value nor a number under either decimal mark."""
    return cell.strip().lower() not in _MISSING and number(cell) is None and number(cell, ",") is None


def decimal_shown(cells: Iterable[str]) -> str:
    """The decimal mark that most of the unambiguous numbers show, or '' if none does."""
    votes = 0
    for cell in cells:
        if "," in cell or "." in cell:
            votes += (number(cell, ",") is not None) - (number(cell, ".") is not None)
    return "," if votes > 0 else "." if votes < 0 else ""


def as_text(value: Any) -> str:
    """A cell as text, in which a whole number has no decimals, whatever type it was stored in."""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e15:
        return str(int(value))
    text = decode_label(value) if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFC", text.strip())


def in_single_precision(value: float) -> float:
    """The value after it was stored as a 4-byte float, which is Stata's default type."""
    with np.errstate(over="ignore"):
        return float(np.float32(value))


@dataclass(frozen=True)
class MissingCodes:
    """The values that the user declares missing, beside the usual spellings."""

    declared: tuple[str, ...] = ()

    @cached_property
    def numbers(self) -> list[float]:
        found = (number(code) if number(code) is not None else number(code, ",") for code in self.declared)
        return [value for value in found if value is not None]

    def covers(self, cell: str) -> bool:
        return cell.strip().lower() in _MISSING or cell.strip() in self.declared

    def declares(self, label: str) -> bool:
        """Whether the user named this label, or its number."""
        return label in self.declared or bool(self.among(np.array([number(label)], float))[0])

    def blank(self, values: Array) -> Array:
        return np.where(self.among(values), np.nan, values) if self.numbers else values

    @np.errstate(all="ignore")
    def among(self, values: Array) -> Array:
        """Which values are declared codes. -99.9 also matches -99.900002, which is all that single precision keeps."""
        found, single = np.isin(values, self.numbers), values.astype(np.float32)
        # Large whole codes round to their neighbours, so they match loosely only in a column of 4-byte floats.
        is_single = np.array_equal(single, values, equal_nan=True)
        rounded = [code for code in self.numbers if in_single_precision(code) != code and (code % 1 or is_single)]
        return found | np.isin(single, np.array(rounded, np.float32)) if rounded else found


def choose_decimal(name: str, cells: Sequence[Any], file_mark: str) -> str:
    """A column's decimal mark: what its own cells show, or else what the rest of the file does."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if file_mark != "," and "," not in "".join(texts):
        return "."
    if mark := decimal_shown(texts[:5000]) or decimal_shown(texts) or file_mark:
        return mark
    unclear = next((cell for cell in texts if "," in cell and number(cell) is not None), None)
    # With three fixed decimals, 950 would have been written as 950,000.
    if unclear is None or any(re.fullmatch(r"-?[1-9][0-9]{1,2}", cell.strip()) for cell in texts):
        return "."
    raise FimlError(
        f"In column {name!r}, {unclear.strip()!r} could have a decimal comma or a thousands separator. "
        "Say which with decimal=',' or decimal='.' (--decimal)."
    )


def parse_cells(cells: Sequence[Any], decimal: str, missing: MissingCodes) -> tuple[Array, Array]:
    """Return the cells as numbers, with NaN for missing values and words, and the positions of the words."""
    try:
        joined = "".join(cells)
        if "_" in joined or ("." if decimal == "," else ",") in joined:  # float() would take 1_000
            raise ValueError
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        spelt: Iterable[Any] = map(_USUALLY_MISSING.get, plain, plain)
        values = np.fromiter(map(float, spelt), np.float64, len(cells))
        return missing.blank(values), np.zeros(0, int)
    except (TypeError, ValueError):
        pass
    read = [_parse_cell(cell, decimal, missing) for cell in cells]
    words = np.array([place for place, value in enumerate(read) if value is None], int)
    return missing.blank(np.array(read, float)), words


def _parse_cell(cell: Any, decimal: str, missing: MissingCodes) -> float | None:
    if isinstance(cell, str):
        return np.nan if missing.covers(cell) else number(cell, decimal)
    if cell is None:
        return np.nan
    if isinstance(cell, bool | np.bool_ | bytes):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None
