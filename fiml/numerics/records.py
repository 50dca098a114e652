"""Dataclasses whose fields are arrays with a common batch axis."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from fiml.numerics.arrays import Array

Record = TypeVar("Record")


def take(record: Record, which: Array) -> Record:
    """Return a record of the same type that holds only the batch entries `which`."""
    whole: Any = record
    return type(record)(*(getattr(whole, field.name)[which] for field in fields(whole)))


def concatenated(records: Sequence[Record]) -> Record:
    first: Any = records[0]
    return type(first)(
        *(np.concatenate([getattr(record, field.name) for record in records]) for field in fields(first))
    )


def put(record: Any, which: Array, part: Any) -> None:
    for field in fields(record):
        getattr(record, field.name)[which] = getattr(part, field.name)
