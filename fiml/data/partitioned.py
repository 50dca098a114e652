"""Dask frames, which are summarised where their partitions lie."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from fiml.data.source import Chunk, Result, Source, column_names, columns_at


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
