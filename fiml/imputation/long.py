"""Imputations as one long table, in which `.imp` numbers them and `.id` the rows, as R's mice has it."""

import os
from typing import Any

import pandas as pd

from fiml.data.frames import read
from fiml.errors import FimlError
from fiml.imputation.entry import MARK, METHODS, Imputations

VERSION = 1
NUMBER, ROW, ORIGIN = ".imp", ".id", ".fiml"
_NUMBERINGS = (NUMBER, "Imputation_", "_Imputation_", "_mi_m")  # mice, SPSS, SAS and Stata


def as_long(imputations: Imputations) -> pd.DataFrame:
    """The last column records this format's version and the method, on which the pooling rules depend."""
    if taken := {NUMBER, ROW, ORIGIN} & set(imputations[0].columns):
        raise FimlError(f"The data already have a column {min(taken)!r}. Are they imputed already?")
    long = pd.concat(imputations, ignore_index=True)
    long.insert(0, NUMBER, long.index // len(imputations[0]) + 1)
    long.insert(1, ROW, long.index % len(imputations[0]) + 1)
    long[ORIGIN] = f"v{VERSION} {imputations.method}"
    return long


def as_list(imputations: Any) -> list[Any]:
    if isinstance(imputations, pd.DataFrame | str | os.PathLike):
        imputations = _split(imputations if isinstance(imputations, pd.DataFrame) else read(imputations))
    frames = list(imputations)
    if len(frames) < 2:
        raise FimlError("Pooling needs two imputations or more.")
    return frames


def _split(long: pd.DataFrame) -> list[pd.DataFrame]:
    column = next((name for name in _NUMBERINGS if name in long.columns), None)
    if column is None:
        raise FimlError(f"Give a list of imputations, or one table whose column {NUMBER!r} numbers them.")
    # Number 0 is the incomplete original.
    frames = [frame for number, frame in long.groupby(column) if number != 0]
    for frame in frames if ORIGIN in long.columns else ():
        version, _, method = str(frame[ORIGIN].iloc[0]).partition(" ")
        if version != f"v{VERSION}" or method not in METHODS:
            raise FimlError(f"These imputations are marked {version} {method}, which needs a later release of fiml.")
        frame.attrs = {MARK: {"version": VERSION, "method": method}}
    return frames
