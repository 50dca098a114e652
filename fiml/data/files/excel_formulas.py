"""The cells of an .xlsx sheet whose formulas failed or were never worked out, which Excel readers give as empty."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

NOT_CALCULATED = "a formula with no saved result"
_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")


class Broken(NamedTuple):
    cell: str  # such as B4
    column: int  # from 0
    content: str  # the error, such as #REF!, or NOT_CALCULATED


def broken_cells(path: Path, sheet: str) -> Iterator[Broken]:
    """Yield the cells of a sheet that hold an error, or a formula with no saved result.

    #N/A is left out, since it is Excel's own word for a missing value. Formats older than .xlsx yield nothing.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        part = _part_of(book, sheet)
        if part not in book.namelist() or not _SUSPECT.search(book.read(part)):
            return
        with book.open(part) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith("}row"):
                    yield from filter(None, map(_broken, element))
                    element.clear()


def _part_of(book: zipfile.ZipFile, sheet: str) -> str:
    """The name, within the archive, of the file that holds this sheet."""
    parts = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not set(parts) <= set(book.namelist()):
        return ""
    workbook, relations = (ElementTree.fromstring(book.read(part)) for part in parts)
    entries = [entry for entry in workbook.iterfind(".//{*}sheet") if entry.get("name") == sheet]
    links = {value for entry in entries for key, value in entry.items() if key.endswith("}id")}
    target = next((relation.get("Target", "") for relation in relations if relation.get("Id") in links), "")
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _broken(cell: ElementTree.Element) -> Broken | None:
    place, value = re.fullmatch(r"([A-Z]+)([0-9]+)", cell.get("r", "")), cell.findtext("{*}v") or ""
    failed = cell.get("t") == "e" and value != "#N/A"
    unsaved = cell.find("{*}f") is not None and not value and cell.get("t") not in ("str", "inlineStr")
    if not place or not (failed or unsaved):
        return None
    column = sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(place[1])))
    return Broken(place[0], column - 1, value if failed else NOT_CALCULATED)
