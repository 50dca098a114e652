"""The apostrophe that keeps a spreadsheet from running a CSV's text as a formula: putting it on, and taking it off."""

import re
from typing import Any

import pandas as pd

from fiml.data.cells import number

_RISKY = re.compile(r"'*\s*[=+\-@]")


def guarded(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Text that already looks guarded gets another one, so that `unguarded` restores it exactly.
    """
    return f"'{cell}" if isinstance(cell, str) and _RISKY.match(cell) and number(cell) is None else cell


def unguarded(cell: Any) -> Any:
    """The cell as it was before `guarded`. Text in a pair of single quotes, such as '-', was quoted and not guarded."""
    if not isinstance(cell, str) or cell[:1] != "'" or not _RISKY.match(cell, 1):
        return cell
    return cell if cell.endswith("'") and cell.count("'") == 2 else cell[1:]


def unguarded_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Remove the guarding apostrophes from a CSV file that fiml wrote and another reader has loaded."""
    plain = frame.rename(columns=unguarded)
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O" and any(unguarded(cell) is not cell for cell in column.dropna().tolist()):
            plain.isetitem(place, column.map(unguarded))
    return plain
