"""SPSS, Stata and SAS files."""

import re
from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from fiml.common.errors import import_extra
from fiml.data.source import FrameSource, Source, column_names

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_DATED = re.compile(r"%-?[td]|.*(DATE|TIME|YR|YY|8601)", re.IGNORECASE)  # the formats of dates and times


def open_statistical(path: Path, reader: str) -> Source:
    """Read an SPSS, Stata or SAS file with the pyreadstat function that `reader` names.

    ReadStat turns user-missing and special missing values into NaN, and keeps labelled values as codes.
    """
    pyreadstat = import_extra("pyreadstat", "stats", "Reading SPSS, Stata and SAS files")
    read, notes = partial(_in_its_encoding, getattr(pyreadstat, reader), path), []
    try:
        frame, meta = read()
    except (OverflowError, ValueError):
        frame, meta = read(disable_datetime_conversion=True)
        for name in [name for name, kind in meta.original_variable_types.items() if _DATED.match(kind or "")]:
            try:
                frame[name] = read(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                notes.append(
                    f"{name!r} holds dates out of the supported range, so it was read as the numbers that are stored."
                )
    source = FrameSource(frame)
    source.notes = notes
    source.value_labels = {
        name: {float(code): str(label) for code, label in labels.items() if isinstance(code, Real) and code == code}
        for name, labels in zip(
            column_names([*meta.variable_value_labels]), meta.variable_value_labels.values(), strict=True
        )
    }
    return source


def _in_its_encoding(read: Callable[..., Any], path: Path, **options: Any) -> Any:
    """Read the file, and try again in Windows-1252 if its text cannot be decoded.

    Files of Stata before 14 and SAS transport files declare no encoding. They are tried as UTF-8 first, because text in
    another encoding is seldom valid UTF-8.
    """
    if read.__name__ == "read_por":
        return read(str(path), **options)
    try:
        return read(str(path), encoding="UTF-8" if read.__name__ in ("read_dta", "read_xport") else None, **options)
    except Exception as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
    return read(str(path), encoding="WINDOWS-1252", **options)
