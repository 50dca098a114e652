"""The base of public objects that wrap an internal record, which is what the lower layers work on."""

from typing import Generic, TypeVar

from fiml.common.errors import FimlError

Record_co = TypeVar("Record_co", covariant=True)


class Front(Generic[Record_co]):
    def __init__(self, record: Record_co) -> None:
        self._record = record


def record_of(front: Front[Record_co]) -> Record_co:
    if not isinstance(front, Front):
        raise FimlError(f"This takes the result of fiml.fit(), not {type(front).__name__}.")
    return front._record
