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
        self._title, self._files = repr(str(path)), _files_in(path) if path.is_dir() else {path: {}}
        if not self._files:
            raise FimlError(f"{self._title} is a folder, and holds no Parquet files.")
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


def _files_in(folder: Path) -> dict[Path, dict[str, str]]:
    """With each one's partition. Only folders that name a partition are entered."""
    files: dict[Path, dict[str, str]] = {}
    for entry in sorted(folder.iterdir(), key=lambda entry: (len(entry.name), entry)):
        key, _, value = map(unquote, entry.name.partition("="))
        if entry.name.startswith("."):
            continue
        if entry.is_dir() and value:
            level = {key: "" if value == NO_PARTITION else value}
            files |= {path: level | deeper for path, deeper in _files_in(entry).items()}
        elif entry.suffix.lower() in SUFFIXES:
            files |= _files_in(entry) if entry.is_dir() else {entry: {}}
    return files
