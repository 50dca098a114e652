"""Series and frames that print `attrs["note"]` beneath their figures, which stay plain numbers."""

import textwrap
from html import escape
from typing import Any

import pandas as pd

WIDTH = 100


def _with_note(text: str, attrs: dict[str, Any]) -> str:
    return "\n".join([text, *textwrap.wrap(attrs.get("note", ""), WIDTH)])


class AnnotatedSeries(pd.Series):  # type: ignore[misc]
    @property
    def _constructor(self) -> type:
        return AnnotatedSeries

    def __repr__(self) -> str:
        return _with_note(super().__repr__(), self.attrs)


class AnnotatedFrame(pd.DataFrame):  # type: ignore[misc]
    @property
    def _constructor(self) -> type:
        return AnnotatedFrame

    def __repr__(self) -> str:
        return _with_note(super().__repr__(), self.attrs)

    def _repr_html_(self) -> str | None:
        html, note = super()._repr_html_(), self.attrs.get("note")
        return f"{html}<p>{escape(note)}</p>" if html and note else html


def annotated(figures: pd.Series | pd.DataFrame, *sentences: str) -> Any:
    """Return the series or frame with a note that prints beneath it, made of the non-empty sentences."""
    result = AnnotatedSeries(figures) if isinstance(figures, pd.Series) else AnnotatedFrame(figures)
    result.attrs = figures.attrs | ({"note": " ".join(filter(None, sentences))} if any(sentences) else {})
    return result
