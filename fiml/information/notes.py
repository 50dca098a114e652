"""Arrays of notes, one for each figure of a table."""

from typing import Any

import numpy as np

from fiml.numerics.arrays import Array


def blank_notes(shape: tuple[int, ...]) -> Array:
    return np.full(shape, "", object)


def add_note(notes: Array, where: Any, text: Any) -> None:
    """Append to the notes at these places."""
    if np.size(old := notes[where]):
        notes[where] = old + np.where((old != "") & (np.asarray(text, object) != ""), "; ", "").astype(object) + text
