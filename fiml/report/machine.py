"""CSV and JSON, for other programs to read."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from fiml.data.formula_guard import guarded

JSON_VERSION = 1
_OPERATORS = frozenset({"=~"})  # lavaan's own, which programs that read the table must find unchanged


def as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=guarded)
    for place, name in enumerate(table.columns):
        column = table.iloc[:, place]
        if column.dtype.kind not in "fiubMm":
            is_operator = column.isin(_OPERATORS) & (name == "op")
            safe.isetitem(place, column.astype(object).where(is_operator, column.astype(object).map(guarded)))
    return safe.to_csv(index=False, lineterminator="\n").removesuffix("\n")


def _plain(value: Any) -> Any:
    """Make a value fit for JSON, which has no NaN or infinity: NaN becomes null, and infinity "inf" or "-inf"."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain({"version": JSON_VERSION, **content}), indent=1, ensure_ascii=False, allow_nan=False)
