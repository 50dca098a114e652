"""Imputations as one long table, in which `.imp` numbers them and `.id` the rows, as R's mice has it."""

import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.cells import as_text
from fiml.data.formula_guard import unguarded_frame
from fiml.data.frames import read_table
from fiml.data.request import Reading, Request
from fiml.data.screening import IMPUTATION_NUMBERS
from fiml.data.source import FrameSource, Source

VERSIONS = ("v1", "v2")  # the second adds a record, and is written only where there is something to record
METHODS = ("posterior", "ml")
MARK = "fiml_imputation"  # the key in each frame's attrs, by which `pool` knows which rules apply
# The entries of a mark that a file keeps, if they are not empty.
RECORDED = ("assumed", "cluster", "weights", "nonlinear", "model")
NUMBER, ROW, ORIGIN = ".imp", ".id", ".fiml"
ORIGINAL_FIRST = ("_mi_m", "_mj")  # Stata's, whose 0 is always the original
ROW_NUMBERS = ("_mi_id", "_mi", ROW)


def as_long(imputations: Sequence[pd.DataFrame], method: str) -> pd.DataFrame:
    """Stack the imputations in one table, whose last column holds the format's version and the imputation method.

    The pooling rules depend on the method. In version 2, that cell of each imputation's first row also holds JSON: what
    is `RECORDED` of the mark, the order of the ordered categories, which text would lose, and the columns that took
    part, if the user chose them.
    """
    if taken := {NUMBER, ROW, ORIGIN} & set(imputations[0].columns):
        raise FimlError(f"The data already have a column {min(taken)!r}. Are they imputed already?")
    long = pd.concat(imputations, ignore_index=True)
    long.insert(0, NUMBER, long.index // len(imputations[0]) + 1)
    long.insert(1, ROW, long.index % len(imputations[0]) + 1)
    mark, typed = mark_of(imputations[0]), imputations[0].select_dtypes("category")
    orders = {str(name): [*map(as_text, column.cat.categories)] for name, column in typed.items() if column.cat.ordered}
    record = {name: value for name in RECORDED if (value := mark.get(name))} | ({"ordered": orders} if orders else {})
    if mark.get("named"):
        record |= {name: mark[name] for name in ("variables", "group")}
    long[ORIGIN] = f"{VERSIONS[bool(record)]} {method}"
    if record:
        long.loc[long[ROW] == 1, ORIGIN] += " " + json.dumps(record, ensure_ascii=False)
    return long


def as_list(imputations: Any, reading: Reading, request: Request) -> tuple[list[Any], Reading]:
    """Return the imputations as a list, and the options for reading each.

    A long file is read as `fit` would read it for the request.
    """
    if isinstance(imputations, pd.DataFrame):
        long = unguarded_frame(imputations) if ORIGIN in imputations.columns else imputations
        imputations = _split(long.dropna(how="all"))
    elif isinstance(imputations, str | os.PathLike | io.IOBase | Source) or hasattr(imputations, "columns"):
        table = read_table(imputations, reading, request.columns, design=[request.group, request.cluster])
        parts = _split(table.without(table.frame.isna().all(axis=1).to_numpy()))
        return [table.source_of(frame) for frame in _checked(parts)], replace(reading, names=())
    return _checked(imputations), reading


def _checked(imputations: Iterable[Any]) -> list[Any]:
    frames = [_with_orders(frame) for frame in imputations]
    if len(frames) < 2:
        raise FimlError("Pooling needs two imputations or more.")
    return frames


def _split(long: pd.DataFrame) -> list[pd.DataFrame]:
    column = next((name for name in IMPUTATION_NUMBERS if name in long.columns), None)
    if column is None:
        if frames := _from_stata_wide(long):
            return frames
        raise FimlError(f"Give a list of imputations, or one table whose column {NUMBER!r} numbers them.")
    numbers = pd.to_numeric(long[column].astype(object).replace("Original data", 0), errors="coerce")
    if long[column].isna().any():
        raise FimlError(
            f"{column!r} is missing in row {int(long[column].isna().argmax()) + 1:,}, so it belongs to no imputation."
        )
    keys = numbers if numbers.notna().all() else long[column]
    parts = dict(list(long.drop(columns="_mi_miss", errors="ignore").groupby(keys.to_numpy())))
    # Number 0 is often the incomplete original.
    others = [part for key, part in parts.items() if key != 0]
    if 0 not in parts or not others or not (column in ORIGINAL_FIRST or _holes(parts[0]) > max(map(_holes, others))):
        return list(parts.values())
    row = next((name for name in ROW_NUMBERS if name in long.columns), None)
    return [_with_complete_rows(part, parts[0], row) for part in others]


def _holes(frame: pd.DataFrame) -> int:
    return int(frame.isna().sum().sum())


def _with_complete_rows(part: pd.DataFrame, original: pd.DataFrame, row: str | None) -> pd.DataFrame:
    """Add the original's complete rows to an imputation, since Stata's mlong style repeats only the others."""
    if len(part) >= len(original):
        return part
    if row is None or not original[row].is_unique or not part[row].is_unique or not part[row].isin(original[row]).all():
        raise FimlError(
            f"The imputations have {len(part):,} rows and the original data {len(original):,}, and no column such as "
            "'_mi_id' says which they are. Export every row of each imputation."
        )
    whole = pd.concat([part, original[~original[row].isin(part[row])]]).set_index(row, drop=False).loc[original[row]]
    return whole.drop(columns=[name for name in IMPUTATION_NUMBERS if name in whole.columns]).reset_index(drop=True)


def _from_stata_wide(wide: pd.DataFrame) -> list[pd.DataFrame]:
    """Split a table in Stata's wide style, where `_2_bmi` is bmi in imputation 2, into its imputations."""
    found = [match for name in wide.columns if (match := re.fullmatch(r"_(\d+)_(.+)", str(name))) and match[2] in wide]
    rest = wide.drop(columns=[match[0] for match in found])
    numbers = sorted({int(match[1]) for match in found})
    return [rest.assign(**{match[2]: wide[match[0]] for match in found if int(match[1]) == m}) for m in numbers]


def mark_of(frame: Any) -> dict[str, Any]:
    """What a frame records of how it was imputed, if anything."""
    frame = frame.frame if isinstance(frame, FrameSource) else frame
    if not isinstance(frame, pd.DataFrame) or ORIGIN not in frame.columns or frame.empty:
        return getattr(frame, "attrs", {}).get(MARK, {})
    version, _, rest = max(map(str, frame[ORIGIN].unique()), key=len).partition(" ")
    method, _, record = rest.partition(" ")
    if version not in VERSIONS or method not in METHODS:
        raise FimlError(f"These imputations are marked {version} {method}, which needs a later release of fiml.")
    try:
        return {**json.loads(record or "{}"), "version": 1 + VERSIONS.index(version), "method": method}
    except (ValueError, TypeError):
        raise FimlError(f"The record in the column {ORIGIN!r} is damaged: {record[:60]!r}.") from None


def _with_orders(frame: Any) -> Any:
    orders = {name: levels for name, levels in mark_of(frame).get("ordered", {}).items() if name in frame}
    texts = {name: frame[name].map(as_text, na_action="ignore") for name in orders}
    whole = [name for name in orders if texts[name].dropna().isin(orders[name]).all()]
    return (
        frame.assign(**{name: pd.Categorical(texts[name], orders[name], ordered=True) for name in whole})
        if whole
        else frame
    )


def recorded_method(source: Source) -> str | None:
    """Return the imputation method that a long file records, or None if it records none."""
    if ORIGIN not in source.names:
        return None
    column = next(source.chunks([source.find(ORIGIN)])).columns[0]
    return mark_of(pd.DataFrame({ORIGIN: column})).get("method")
