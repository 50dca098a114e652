"""Opening each kind of data: frames, Excel, Parquet, SPSS, Stata, SAS, R, and else delimited text."""

import io
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.data.files.excel import open_workbook
from fiml.data.files.parquet import ParquetSource
from fiml.data.files.r_data import is_r_data, open_r_data
from fiml.data.files.statistical import READERS, open_statistical
from fiml.data.files.text import TextSource
from fiml.data.partitioned import DaskSource
from fiml.data.request import Reading
from fiml.data.source import FrameSource, Source, reading_errors

R_SUFFIXES = (".rds", ".rda", ".rdata")
_NAMED_ALREADY = "names= is for a text file or a sheet without a header, and these data name their columns themselves."
_SIGNATURES = {
    b"PAR1": ".parquet",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"<stata_dta>": ".dta",
    b"HEADER RECORD*******LIB": ".xpt",
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xlsx",
}


def open_source(data: Any, wanted: Collection[str] = (), reading: Reading | None = None) -> Source:
    """Open a frame, file or stream as a `Source`. `wanted` names the expected columns, which helps to find a header."""
    reading = reading or Reading()
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return _open_path(Path(os.path.expanduser(data)), wanted, reading)  # noqa: PTH111 (Path's can raise)
    if isinstance(data, io.IOBase):
        content = data.read()
        return TextSource(content.encode() if isinstance(content, str) else content, "the data", wanted, reading.names)
    if reading.names:
        raise FimlError(_NAMED_ALREADY)
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return FrameSource(data)
    if library == "polars":
        return FrameSource(_from_polars(data.lazy().collect()))
    if library in ("dask", "dask_expr") and hasattr(data, "columns"):
        return DaskSource(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return FrameSource(data.to_pandas())
    if isinstance(data, Mapping):
        with reading_errors("the mapping of columns"):
            return FrameSource(pd.DataFrame(dict(data)))
    raise FimlError(f"The data must be a pandas, Polars or Dask frame or a file's path, not a {type(data).__name__}.")


def _open_path(path: Path, wanted: Collection[str], reading: Reading) -> Source:
    title, sheet, names = repr(str(path)), reading.sheet, reading.names
    with reading_errors(title):
        if path.is_dir() and names:
            raise FimlError(_NAMED_ALREADY)
        if path.is_dir():
            return ParquetSource(path)
        if not path.exists():
            beside = [sibling.name for sibling in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
            raise FimlError(f"There is no file {title}. {suggestion(path.name, beside)}".strip())
        if not path.is_file():  # a pipe can be read only once
            return TextSource(path.read_bytes(), title, wanted, names)
        with path.open("rb") as file:
            head = file.read(32)
        kind = next(
            (format_name for mark, format_name in _SIGNATURES.items() if head.startswith(mark)), path.suffix.lower()
        )
        kind = ".rds" if is_r_data(path, head) else kind
        if names and kind in (".parquet", *READERS, *R_SUFFIXES):
            raise FimlError(_NAMED_ALREADY)
        if kind == ".xlsx" and path.suffix.lower() == ".fiml":  # both are zip archives
            raise FimlError(f"{title} is a saved fit, and not a table of data. Open it with fiml.load().")
        if kind == ".parquet":
            return ParquetSource(path)
        if kind == ".xlsx" or kind in R_SUFFIXES:
            source = open_workbook(path, wanted, sheet, names) if kind == ".xlsx" else open_r_data(path, wanted, sheet)
            source.has_sheets = True
            return source
        if kind in READERS:
            return open_statistical(path, READERS[kind])
    return TextSource(path, title, wanted, names)


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert a Polars frame to pandas column by column, because Polars' own conversion needs pyarrow."""

    def convert(column: Any) -> Any:
        if column.dtype.is_integer() or column.dtype.is_float():
            return column.to_numpy()
        if str(column.dtype).startswith("Enum"):
            return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
        return pd.Series(column.to_list(), dtype=object)

    return pd.DataFrame({column.name: convert(column) for column in frame.get_columns()})
