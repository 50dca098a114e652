"""Imputations as one long table, in which `.imp` numbers them and `.id` the rows, as R's mice has it."""

import os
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
    if isinstance(imputations, pd.DataFrame | str | os.PathLike):
        imputations = _split(imputations if isinstance(imputations, pd.DataFrame) else read(imputations))
    frames = list(imputations)
    if len(frames) < 2:
        raise FimlError("Pooling needs two imputations or more.")
    return frames


def _split(long: pd.DataFrame) -> list[pd.DataFrame]:
    column = next((name for name in IMPUTATION_NUMBERS if name in long.columns), None)
    if column is None:
        raise FimlError(f"Give a list of imputations, or one table whose column {NUMBER!r} numbers them.")
    frames = dict(list(long.groupby(column)))
    # Number 0 is often the incomplete original.
    if 0 in frames and frames[0].isna().sum().sum() > long[long[column] != 0].isna().sum().sum() / max(
        len(frames) - 1, 1
    ):
        del frames[0]
    return list(frames.values())


def mark_of(frame: Any) -> dict[str, Any]:
    """What a frame records of how it was imputed, if anything."""
    if not isinstance(frame, pd.DataFrame) or ORIGIN not in frame.columns or frame.empty:
        return getattr(frame, "attrs", {}).get(MARK, {})
    version, _, method = str(frame[ORIGIN].iloc[0]).partition(" ")
    if version != f"v{VERSION}" or method not in METHODS:
        raise FimlError(f"These imputations are marked {version} {method}, which needs a later release of fiml.")
    return {"version": VERSION, "method": method}
