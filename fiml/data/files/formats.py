"""Opening each kind of data: frames, Excel, Parquet, SPSS, Stata, SAS, and else delimited text."""

import contextlib
import importlib.util
import io
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError, import_extra
from fiml.common.words import listing, suggestion
from fiml.data.cells import as_text
from fiml.data.files.layout import HEAD_ROWS, filled, find_header
from fiml.data.files.text import TextSource, summary_row
from fiml.data.source import CHUNK_CELLS, Chunk, FrameSource, Result, Source, column_names, columns_at

_STATS_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_SIGNATURES = {
    b"PAR1": ".parquet",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"<stata_dta>": ".dta",
    b"HEADER RECORD*******LIB": ".xpt",
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xlsx",
}


def open_source(data: Any, wanted: Collection[str] = (), sheet: str | int | None = None) -> Source:
    """`wanted` names the columns that the caller expects, which helps to find a header."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return FrameSource(data)
    if isinstance(data, str | os.PathLike):
        return _open_path(Path(os.path.expanduser(data)), wanted, sheet)  # noqa: PTH111 (Path's can raise)
    if library == "polars":
        return FrameSource(_from_polars(data.lazy().collect()))
    if library in ("dask", "dask_expr") and hasattr(data, "columns"):
        return DaskSource(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return FrameSource(data.to_pandas())
    if isinstance(data, Mapping):
        with _reading("the mapping of columns"):
            return FrameSource(pd.DataFrame(dict(data)))
    if isinstance(data, io.IOBase):
        content = data.read()
        return TextSource(content.encode() if isinstance(content, str) else content, "the data", wanted)
    raise FimlError(f"The data must be a pandas, Polars or Dask frame or a file's path, not a {type(data).__name__}.")


@contextlib.contextmanager
def _reading(title: str) -> Iterator[None]:
    try:
        yield
    except FimlError:
        raise
    except Exception as error:  # each library reports a damaged file in its own way
        reason = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise FimlError(f"Could not read {title}: {reason.rstrip('.')}.") from error


def _open_path(path: Path, wanted: Collection[str], sheet: str | int | None) -> Source:
    title = repr(str(path))
    with _reading(title):
        if path.is_dir():
            return ParquetSource(path)
        if not path.exists():
            beside = [sibling.name for sibling in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
            raise FimlError(f"There is no file {title}. {suggestion(path.name, beside)}".strip())
        if not path.is_file():  # a pipe can be read only once
            return TextSource(path.read_bytes(), title, wanted)
        with path.open("rb") as file:
            head = file.read(32)
        kind = next(
            (format_name for mark, format_name in _SIGNATURES.items() if head.startswith(mark)), path.suffix.lower()
        )
        if kind == ".parquet":
            return ParquetSource(path)
        if kind == ".xlsx":
            return _excel(path, wanted, sheet)
        if kind in _STATS_READERS:
            return _stats_file(path, _STATS_READERS[kind])
    if kind in (".rds", ".rda", ".rdata"):
        raise FimlError(f"{title} is in R's own format. In R, save the data with write.csv().")
    return TextSource(path, title, wanted)


def _from_polars(frame: Any) -> pd.DataFrame:
    """Column by column, because Polars' own conversion needs pyarrow."""

    def convert(column: Any) -> Any:
        if column.dtype.is_integer() or column.dtype.is_float():
            return column.to_numpy()
        if str(column.dtype).startswith("Enum"):
            return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
        return pd.Series(column.to_list(), dtype=object)

    return pd.DataFrame({column.name: convert(column) for column in frame.get_columns()})


def _excel(path: Path, wanted: Collection[str], sheet: str | int | None) -> Source:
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
            if source := _sheet(pd.read_excel(book, title, header=None, dtype=object, na_filter=False), wanted):
                found[title] = source
                if set(wanted) <= set(source.names):
                    break
    if not found:
        raise FimlError(f"{str(path)!r} holds no table.")
    title = max(found, key=lambda title: len(set(wanted) & set(found[title].names)))
    if sheet is None and len(titles) > 1:
        found[title].notes = [f"Of the sheets {listing(titles)}, {title!r} was read. Choose another with sheet=."]
    return found[title]


def _sheet(cells: pd.DataFrame, wanted: Collection[str]) -> Source | None:
    limits.check(cells.shape[1], limits.FILE_COLUMNS, "columns in the file")
    cells = cells.where(cells.notna(), "")
    head = [list(map(as_text, row)) for row in cells.head(HEAD_ROWS).to_numpy()]
    if not any(map(filled, head)):
        return None
    header = find_header(head, wanted)
    body = cells.iloc[header + 1 :].set_axis(head[header], axis=1).reset_index(drop=True)
    source = FrameSource(body, np.arange(len(body)) + header + 2)
    source.caveats = list(summary_row(cells.iloc[-1].tolist()))
    return source


def _stats_file(path: Path, reader: str) -> Source:
    """ReadStat turns user-missing and special missing values into NaN, and keeps labelled values as codes."""
    pyreadstat = import_extra("pyreadstat", "stats", "Reading SPSS, Stata and SAS files")
    frame, meta = getattr(pyreadstat, reader)(str(path))
    source = FrameSource(frame)
    source.labelled = frozenset(meta.variable_value_labels)
    return source


class ParquetSource(Source):
    """One file, or a folder of them."""

    def __init__(self, path: Path) -> None:
        self._parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet files")
        self._title = repr(str(path))
        self._files = (
            sorted(path.glob("*.parquet"), key=lambda candidate: (len(candidate.name), candidate))
            if path.is_dir()
            else [path]
        )
        if not self._files:
            raise FimlError(f"{self._title} is a folder, and holds no Parquet files.")
        self._labels = self._parquet.read_schema(self._files[0]).names
        self.names = column_names(self._labels)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        labels, first = [self._labels[place] for place in columns], 0
        with _reading(self._title):
            for path in self._files:
                with self._parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                    size = max(1, CHUNK_CELLS // len(labels))
                    for batch in file.iter_batches(size, columns=list(dict.fromkeys(labels))):
                        series = [batch.column(label).to_pandas() for label in labels]
                        yield Chunk(series, pd.RangeIndex(first, first + len(batch)), first)
                        first += len(batch)
        if not first:
            yield Chunk([pd.Series([], dtype=float) for _ in labels], pd.RangeIndex(0))


class DaskSource(Source):
    is_remote = True

    def __init__(self, frame: Any) -> None:
        self._frame, self.names = frame, column_names(frame.columns)

    def _tasks(self, function: Callable[[Chunk], Any], columns: Sequence[int]) -> list[Any]:
        import dask

        labels = [self._frame.columns[place] for place in columns]
        distinct = list(dict.fromkeys(labels))
        places = [distinct.index(label) for label in labels]
        apply = dask.delayed(_OnPartition(function, places), name="summarise-partition", pure=False)
        return [apply(part) for part in self._frame[distinct].to_delayed()]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return (task.compute() for task in self._tasks(lambda chunk: chunk, columns))

    def map(self, function: Callable[[Chunk], Result], columns: Sequence[int]) -> Iterator[Result]:
        """The function runs where each partition lies, and only its result travels."""
        import dask

        return iter(dask.compute(*self._tasks(function, columns)))


class _OnPartition:
    def __init__(self, function: Callable[[Chunk], Any], columns: Sequence[int]) -> None:
        self._function, self._columns = function, columns

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self._function(Chunk(columns_at(frame, self._columns), frame.index, first=None))
