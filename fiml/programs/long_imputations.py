"""Imputations as one long table, in which `.imp` numbers them and `.id` the rows, as R's mice has it."""

import io
import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError
from fiml.data.frames import read
from fiml.data.screening import IMPUTATION_NUMBERS

VERSION = 1
METHODS = ("posterior", "ml")
MARK = "fiml_imputation"  # the key in each frame's attrs, by which `pool` knows which rules apply
NUMBER, ROW, ORIGIN = ".imp", ".id", ".fiml"
ORIGINAL_FIRST = ("_mi_m", "_mj")  # Stata's, whose 0 is always the original
ROW_NUMBERS = ("_mi_id", "_mi", ROW)


def as_long(imputations: Sequence[pd.DataFrame], method: str) -> pd.DataFrame:
    """The last column records this format's version and the method, on which the pooling rules depend."""
    if taken := {NUMBER, ROW, ORIGIN} & set(imputations[0].columns):
        raise FimlError(f"The data already have a column {min(taken)!r}. Are they imputed already?")
    long = pd.concat(imputations, ignore_index=True)
    long.insert(0, NUMBER, long.index // len(imputations[0]) + 1)
    long.insert(1, ROW, long.index % len(imputations[0]) + 1)
    long[ORIGIN] = f"v{VERSION} {method}"
    return long


def as_list(imputations: Any) -> list[Any]:
    if isinstance(imputations, str | os.PathLike | io.IOBase) or hasattr(imputations, "columns"):
        imputations = _split(imputations if isinstance(imputations, pd.DataFrame) else read(imputations))
    frames = list(imputations)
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
    """Stata's mlong style repeats only the rows that had a missing value."""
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
    """In that style, `_2_bmi` is bmi in imputation 2."""
    found = [match for name in wide.columns if (match := re.fullmatch(r"_(\d+)_(.+)", str(name))) and match[2] in wide]
    rest = wide.drop(columns=[match[0] for match in found])
    numbers = sorted({int(match[1]) for match in found})
    return [rest.assign(**{match[2]: wide[match[0]] for match in found if int(match[1]) == m}) for m in numbers]


def mark_of(frame: Any) -> dict[str, Any]:
    """What a frame records of how it was imputed, if anything."""
    if not isinstance(frame, pd.DataFrame) or ORIGIN not in frame.columns or frame.empty:
        return getattr(frame, "attrs", {}).get(MARK, {})
    version, _, method = str(frame[ORIGIN].iloc[0]).partition(" ")
    if version != f"v{VERSION}" or method not in METHODS:
        raise FimlError(f"These imputations are marked {version} {method}, which needs a later release of fiml.")
    return {"version": VERSION, "method": method}
