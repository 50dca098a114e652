"""R's .rds and .RData files: which of their objects is the table that is meant."""

import bz2
import contextlib
import gzip
import lzma
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from fiml.common.errors import FimlError, import_extra
from fiml.common.words import listing, suggestion
from fiml.data.files.r_objects import RObjects, compact_integers
from fiml.data.source import FrameSource, Source

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_SIGNATURES = (b"RDX2\nX\n", b"RDX3\nX\n", b"X\n\0\0\0\2", b"X\n\0\0\0\3")


def is_r_data(path: Path, head: bytes) -> bool:
    """Whether a file that starts with these bytes is R's, whatever its name."""
    for mark, opened in _COMPRESSIONS.items():
        if head.startswith(mark):
            with contextlib.suppress(OSError, EOFError, zlib.error, lzma.LZMAError), opened(path) as file:
                head = file.read(8)
            break
    return head.startswith(_SIGNATURES)


def open_r_data(path: Path, wanted: Collection[str], sheet: str | int | None) -> Source:
    """Open a data frame in an R file: the one that `sheet` names, or else the one with the most wanted columns."""
    frames = _tables(path)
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
    if repeated := [name for name, count in Counter(source.names).items() if count > 1 and name]:
        raise FimlError(
            f"The data have several columns named {listing(repeated)}. In R, rename them: "
            "names(data) <- make.unique(names(data))."
        )
    return source


def _tables(path: Path) -> dict[str, FrameSource]:
    """The data frames and matrices of a workspace or a list, by name; or the one object of the file."""
    rdata = import_extra("rdata", "r", "Reading R's data files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of each class that it does not know, and gives the plain values
        try:
            sequences = {**rdata.parser.DEFAULT_ALTREP_MAP, b"compact_intseq": compact_integers}
            parsed = rdata.parser.parse_data(path.read_bytes(), altrep_constructor_dict=sequences)
        except ValueError as error:
            if "RObjectType" not in str(error):
                raise
            raise FimlError(
                f"{str(path)!r} holds an object that only R can read, such as a fitted model. Save the data frame "
                'alone: saveRDS(data, "data.rds").'
            ) from None
        objects = RObjects(rdata, parsed.extra.encoding or "utf-8")
        members = objects.members(parsed.object)
        # A table of counts is a result, unless there is nothing else.
        rows = {name: value for name, value in members.items() if "table" not in objects.classes(value)}
        for candidates in (rows, members):
            if found := {name: table for name, value in candidates.items() if (table := objects.as_table(value))}:
                return found
    return {}
