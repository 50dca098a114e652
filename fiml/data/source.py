"""A table that is read in chunks, wherever it is kept."""

import contextlib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeVar

import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.numerics.arrays import Array

Result = TypeVar("Result")

CHUNK_CELLS = 2_000_000
SKIPPED_CHEAPLY = 2  # pandas goes through this many columns in the time that it takes to pick one
SAVED_INDEX = re.compile(
    r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?"
)  # row numbers, as pandas saves them


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of the columns that were asked for."""

    columns: Sequence[pd.Series]
    index: pd.Index
    first: int | None = 0  # how many rows came before, if that is known
    lines: Array | None = None  # where each row stands in its file

    def place(self, position: int) -> str:
        """Describe a row for a message, counting rows from 1."""
        label = self.index[position]
        if self.first is None:
            return f"the row with index {label}"
        row = f"row {self.first + position + 1:,}"
        if self.lines is not None:
            return f"{row} (line {self.lines[position]:,} of the file)"
        return f"{row} (index {label})"


class Source(ABC):
    """A table that is read in chunks. For a new format, subclass this and add it to `formats.open_source`."""

    names: list[str]
    decimal = ""  # the decimal mark that the file as a whole shows
    value_labels: Mapping[str, Mapping[float, str]] = MappingProxyType({})  # by column, and then by code
    column_caveats: Mapping[str, str] = MappingProxyType({})  # which matter only if that column is used
    has_sheets = False  # whether `sheet=` could have chosen another table
    is_typed = True  # False where every cell is text, so that a numeral's being text means nothing
    notes: Sequence[str] = ()
    caveats: Sequence[str] = ()
    headless = False  # what was taken for the header looks like data
    is_remote = False  # rows are not worth keeping, because they would have to be fetched

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Yield these columns in chunks of rows. There is always at least one chunk, which may have no rows."""

    def map(self, function: Callable[[Chunk], Result], columns: Sequence[int]) -> Iterator[Result]:
        return map(function, self.chunks(columns))

    def find(self, name: str, where: str = "") -> int:
        wanted = unicodedata.normalize("NFC", name)
        places = [place for place, column in enumerate(self.names) if column == wanted]
        if not places:
            hint = suggestion(name, filter(None, self.names))
            raise FimlError(f"{name!r}{where} is not a column of the data. {hint}".strip())
        if len(places) > 1:
            raise FimlError(
                f"The data have {len(places)} columns named {name!r} (columns "
                f"{' and '.join(str(place + 1) for place in places)}). Rename or remove all but one."
            )
        return places[0]


def column_names(labels: Sequence[Any]) -> list[str]:
    return [unicodedata.normalize("NFC", str(label).strip()) for label in labels]


class FrameSource(Source):
    """A table that is wholly in memory."""

    def __init__(self, frame: pd.DataFrame, lines: Array | None = None) -> None:
        if frame.columns.nlevels > 1:
            raise FimlError("The frame has several levels of column names. Flatten them to one.")
        self.frame, self._lines = frame, lines
        self._labels = frame.columns.tolist()
        self.names = column_names(self._labels)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        yield Chunk(columns_at(self.frame, columns), self.frame.index, lines=self._lines)


def columns_at(frame: pd.DataFrame, columns: Sequence[int]) -> list[pd.Series]:
    if frame.shape[1] <= SKIPPED_CHEAPLY * len(columns):
        every = [column for _, column in frame.items()]
        return [_as_categorical(every[place]) for place in columns]
    return [_as_categorical(frame.iloc[:, place]) for place in columns]


def _as_categorical(column: pd.Series) -> pd.Series:
    """Convert an Arrow dictionary column to a pandas categorical, which keeps its order. Leave others as they are."""
    if not hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index)


@contextlib.contextmanager
def reading_errors(title: str) -> Iterator[None]:
    try:
        yield
    except FimlError:
        raise
    except Exception as error:  # each library reports a damaged file in its own way
        reason = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise FimlError(f"Could not read {title}: {reason.rstrip('.')}.") from error
