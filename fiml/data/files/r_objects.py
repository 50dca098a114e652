"""R's vectors, factors and data frames as pandas columns.

The rdata package parses the file. Each column is then converted by its storage type, so that neither an unknown class
nor some other object of the workspace can keep it from being read.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.encoding import decode_label
from fiml.data.source import FrameSource, column_names
from fiml.numerics.arrays import Array

_NUMBERS = ("LGL", "INT", "REAL", "CPLX")
_DATES = {"Date": "D", "POSIXct": "s"}


def compact_integers(state: Any) -> tuple[Any, Array]:
    """Expand a sequence such as 60:1, which R stores as its length, start and step.

    This replaces rdata's own version, which cuts a decreasing sequence short.
    """
    count, start, step = map(int, state.value[:3])
    return replace(state.info, type=type(state.info.type).INT), (start + step * np.arange(count)).astype(np.int32)


@dataclass(frozen=True)
class RObjects:
    rdata: Any
    encoding: str  # of the machine that wrote the file; it applies to text that declares no encoding

    def _text(self, value: Any) -> str | None:
        value = value.referenced_object or value
        if value.info.type.name == "SYM":
            return self._text(value.value)
        flags = self.rdata.parser.CharFlags
        marked = "utf-8" if value.info.gp & flags.UTF8 else "cp1252" if value.info.gp & flags.LATIN1 else self.encoding
        return None if value.value is None else decode_label(value.value, marked)

    def _pairs(self, chain: Any) -> dict[str, Any]:
        found = {}
        while chain is not None and chain.info.type.name == "LIST":
            name, (value, chain) = chain.tag, chain.value
            found[str(self._text(name)) if name else ""] = value
        return found

    def _values(self, vector: Any) -> Array:
        """Return a vector's values, with NaN or None for NA. Any other object gives an empty array."""
        if vector is None or vector.info.type.name not in (*_NUMBERS, "STR"):
            return np.zeros(0)
        if vector.info.type.name == "STR":
            return np.array([self._text(cell) for cell in vector.value], object)
        values = vector.value
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(object if values.dtype == bool else float), np.nan)
        # R's NA is a signalling NaN, at which NumPy would warn in every sum.
        return np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values

    def _attribute(self, value: Any, name: str) -> Array:
        return self._values(self._pairs(value.attributes).get(name))

    def classes(self, value: Any) -> list[str]:
        return self._attribute(value, "class").tolist()

    def members(self, value: Any) -> dict[str, Any]:
        """The objects of a workspace or of a named list; or else the object itself, without a name."""
        if value.info.type.name == "LIST":
            return self._pairs(value)
        if value.info.type.name == "VEC" and "data.frame" not in self.classes(value):
            return dict(zip(self._attribute(value, "names"), value.value, strict=False))
        return {"": value}

    def as_table(self, value: Any) -> FrameSource | None:
        """A data frame, or a matrix with column names; None for any other object."""
        if value.info.type.name == "VEC" and "data.frame" in self.classes(value):
            return self._frame(value)
        shape, names = self._attribute(value, "dim"), self._pairs(value.attributes).get("dimnames")
        if len(shape) != 2 or names is None or not len(headings := self._values(names.value[1])):
            return None
        cells = self._values(value)
        return FrameSource(pd.DataFrame(cells.reshape(shape, order="F"), columns=headings)) if len(cells) else None

    def _frame(self, value: Any) -> FrameSource:
        """Convert an R data frame.

        A one-column matrix, as scale() leaves, counts as an ordinary column. Wider matrices and nested lists are left
        out.
        """
        pairs = zip(column_names([*self._attribute(value, "names")]), value.value, strict=True)
        vectors = [
            (name, vector)
            for name, vector in pairs
            if vector.info.type.name in (*_NUMBERS, "STR") and self._attribute(vector, "dim")[1:].prod() == 1
        ]
        frame = pd.DataFrame({place: self._column(vector) for place, (_, vector) in enumerate(vectors)})
        source = FrameSource(frame.set_axis([name for name, _ in vectors], axis=1))
        source.value_labels = {name: labels for name, vector in vectors if (labels := self._value_labels(vector))}
        return source

    def _column(self, vector: Any) -> Any:
        values, classes = self._values(vector), self.classes(vector)
        if "factor" in classes:  # a level that is itself NA, as addNA() makes it, is missing
            levels = self._attribute(vector, "levels").tolist()
            labels = [levels[int(code) - 1] if code > 0 else None for code in values]
            known = dict.fromkeys(level for level in levels if level is not None)
            return pd.Categorical(labels, list(known), ordered="ordered" in classes)
        if "integer64" in classes:  # bit64 keeps them in the bits of doubles, and its NA is the lowest one
            whole = np.asarray(vector.value, np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if unit := next((_DATES[name] for name in classes if name in _DATES), ""):
            return pd.to_datetime(values.astype(float), unit=unit, errors="coerce")
        # haven keeps SPSS's user-missing codes, which are missing when SPSS's own files are read.
        column, span = pd.Series(values), self._attribute(vector, "na_range")
        missing = column.isin(self._attribute(vector, "na_values")) | (column.between(*span) if len(span) else False)
        return column.mask(missing) if missing.any() else column

    def _value_labels(self, vector: Any) -> dict[float, str]:
        """Return the value labels, by code, that haven, labelled or foreign attached to a numeric column."""
        attributes = self._pairs(vector.attributes)
        labels = attributes.get("labels", attributes.get("value.labels"))
        if labels is None or not {vector.info.type.name, labels.info.type.name} <= {"INT", "REAL"}:
            return {}
        pairs = zip(self._values(labels).tolist(), self._attribute(labels, "names"), strict=False)
        return {float(code): str(label) for code, label in pairs if code == code}
