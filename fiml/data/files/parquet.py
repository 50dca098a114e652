"""Parquet files, read in chunks."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from fiml.common.errors import FimlError, import_extra
from fiml.common.words import listing
from fiml.data.source import CHUNK_CELLS, SAVED_INDEX, Chunk, Source, column_names, reading_errors

SUFFIXES = (".parquet", ".parq", ".pq")
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetSource(Source):
    """One file, or a folder of them. Folders within it that are named `column=value` give that column."""

    def __init__(self, path: Path) -> None:
        self._parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet files")
        passed_over: list[Path] = []
        self._title, self._files = repr(str(path)), _files_in(path, passed_over) if path.is_dir() else {path: {}}
        unread = listing(entry.relative_to(path) for entry in passed_over)
        advice = f"Parquet files in {unread} were not read, since no such folder is named as a partition, column=value."
        if not self._files:
            raise FimlError(
                f"{self._title} is a folder, and holds no Parquet files. {advice if unread else ''}".strip()
            )
        self.caveats = [f"{advice} If they are part of the data, move them to the main folder."] if unread else []
        stored = self._parquet.read_schema(next(iter(self._files))).names
        keys = (key for partition in self._files.values() for key in partition)
        self._labels = list(dict.fromkeys([*(label for label in stored if not SAVED_INDEX.fullmatch(label)), *keys]))
        self.names = column_names(self._labels)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        labels, first = [self._labels[place] for place in columns], 0
        with reading_errors(self._title):
            for path, partition in self._files.items():
                with self._parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                    stored = [label for label in dict.fromkeys(labels) if label not in partition]
                    if lacking := set(stored) - set(file.schema_arrow.names):
                        raise FimlError(f"{str(path)!r} lacks {listing(sorted(lacking))}, which the other files have.")
                    for batch in file.iter_batches(max(1, CHUNK_CELLS // len(labels)), columns=stored):
                        series = [
                            pd.Series([partition[label]] * len(batch), dtype=object)
                            if label in partition
                            else batch.column(label).to_pandas()
                            for label in labels
                        ]
                        yield Chunk(series, pd.RangeIndex(first, first + len(batch)), first)
                        first += len(batch)
        if not first:
            yield Chunk([pd.Series([], dtype=float) for _ in labels], pd.RangeIndex(0))


def _files_in(folder: Path, passed_over: list[Path]) -> dict[Path, dict[str, str]]:
    """Map each Parquet file under the folder to the values of its partition columns.

    Subfolders that hold Parquet files but name no partition are appended to `passed_over`.
    """
    files: dict[Path, dict[str, str]] = {}
    for entry in sorted(folder.iterdir(), key=lambda entry: (len(entry.name), entry)):
        key, equals, value = map(unquote, entry.name.partition("="))
        if entry.name.startswith("."):
            continue
        if not entry.is_dir():
            files |= {entry: {}} if _is_parquet(entry) else {}
        elif equals:
            level = {key: "" if value == NO_PARTITION else value}
            files |= {path: level | deeper for path, deeper in _files_in(entry, passed_over).items()}
        elif entry.suffix.lower() in SUFFIXES:
            files |= _files_in(entry, passed_over)
        elif not entry.name.startswith("_") and any(map(_is_parquet, entry.rglob("*"))):
            passed_over.append(entry)
    return files


def _is_parquet(path: Path) -> bool:
    """Whether a file holds Parquet data, judging by its name or its first bytes.

    A summary file such as _metadata starts with the same bytes, but holds no rows and does not count.
    """
    if path.suffix.lower() in SUFFIXES:
        return True
    if path.name.startswith("_") or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"
