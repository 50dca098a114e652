"""The estimates in an Mplus output file."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fiml.common.encoding import decode
from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.cells import as_text, number
from fiml.model.table import ParameterTable

Entry = tuple[str, str, str, int, float, float]  # lhs, op, rhs, group, estimate and standard error

_RELATIONS = {"BY": "=~", "|": "=~", "ON": "~", "WITH": "~~"}
_SINGLES = {
    "Means": "~1",
    "Intercepts": "~1",
    "Variances": "~~",
    "Residual Variances": "~~",
    "Thresholds": "|",
    "Scales": "~*~",
}
_RESULTS = re.compile(r"^[ \t]*MODEL RESULTS\s*$", re.MULTILINE)
_IN_HEADINGS, _IN_ROWS = 8, 10  # the letters of a name that are printed


def mplus_text(estimates: Any) -> str:
    """Return the Mplus output that `estimates` holds or names as a file, or "" if it is something else."""
    if isinstance(estimates, str) and "\n" in estimates:
        return estimates
    if not (isinstance(estimates, str | os.PathLike) and Path(estimates).is_file()):
        return ""
    with Path(estimates).open("rb") as file:
        text = decode(file.read(50_000_000))
    return text if "MODEL RESULTS" in text or Path(estimates).suffix.lower() == ".out" else ""


def mplus_entries(text: str, table: ParameterTable, sizes: Sequence[int]) -> Iterator[Entry]:
    """Yield an entry for each estimate under MODEL RESULTS. `sizes` holds the number of rows in each group."""
    heading = _RESULTS.search(text)
    if heading is None:
        raise FimlError("The Mplus output has no MODEL RESULTS section. Check that its estimation ended normally.")
    lines = list(takewhile(lambda line: not _starts_a_section(line), text[heading.end() :].splitlines()))
    printed = [words[1] for words in map(str.split, lines) if len(words) > 1 and words[0] == "Group"]
    groups = _group_numbers(printed, text[: heading.start()], table, sizes)
    lhs, op, group = "", "", 0
    for words in filter(None, map(str.split, lines)):
        if words[0] == "Group" and len(words) > 1:
            group, op = groups[words[1]], ""
        elif len(words) == 2 and words[1] in _RELATIONS:
            op = _RELATIONS[words[1]]
            lhs = _name(words[0], _IN_HEADINGS, table, op)
        elif len(words) > 1 and re.fullmatch(r"-?[0-9]*\.[0-9]+([DE][-+]?[0-9]+)?|\*+", words[1]):
            value = np.nan if "*" in words[1] else float(words[1].replace("D", "E"))
            if op:
                variable, _, threshold = words[0].partition("$")
                name, se = _name(variable, _IN_ROWS, table), number(words[2]) if words[2:] else None
                rhs = name if lhs else {"~1": "", "|": f"t{threshold}"}.get(op, name)
                yield lhs or name, op, rhs, group, value, np.nan if se is None else se
        else:
            lhs, op = "", _SINGLES.get(" ".join(words), "")


def _starts_a_section(line: str) -> bool:
    return line.isupper() and not line[0].isspace() and line.split()[-1] not in _RELATIONS and "." not in line


def _group_numbers(printed: list[str], preamble: str, table: ParameterTable, sizes: Sequence[int]) -> dict[str, int]:
    """Map each group label that Mplus printed to the number of a group in the data.

    Groups are matched by the codes in the GROUPING command, else by label, else by size, else in the order of the
    codes.
    """
    if len(printed) != len(table.group_names) and (printed or len(table.group_names) > 1):
        count = counted(max(len(printed), 1), "group")
        raise FimlError(f"The Mplus output has {count}, but the data have {len(table.group_names)}.")
    command = re.search(r"\bGROUP\w*\s*(?:IS|ARE|=)[^;(]*\(([^)]*)\)", preamble, re.IGNORECASE)
    codes = {
        label.upper(): as_text(float(code))
        for code, label in re.findall(r"(-?[\d.]*\d)\s*=\s*([^\s,]+)", command[1] if command else "")
    }
    counts = dict(re.findall(r"^\s*Group (\S+) +(\d+)\s*$", preamble, re.MULTILINE))
    for theirs, ours in (
        ([codes.get(label.upper(), "") for label in printed], table.group_names),
        ([label.casefold() for label in printed], [name.casefold() for name in table.group_names]),
        ([counts.get(label, "") for label in printed], list(map(str, sizes))),
    ):
        if sorted(theirs) == sorted(set(ours)):
            return {label: ours.index(key) for label, key in zip(printed, theirs, strict=True)}
    numbers = [number(name) for name in table.group_names]
    order = range(len(printed)) if None in numbers else np.argsort(np.array(numbers)).tolist()
    return dict(zip(printed, order, strict=False))


def _name(printed: str, width: int, table: ParameterTable, op: str = "") -> str:
    """Find the variable that a printed name stands for.

    Mplus prints names in capitals, cuts them short, and allows no dots.
    """
    wanted, folded = printed.casefold(), {name: name.casefold().replace(".", "_") for name in table.variables}
    for length in (max(width, len(wanted)), _IN_HEADINGS):
        found = [name for name, spelling in folded.items() if wanted in (spelling[:length], name.casefold()[:length])]
        if len(found) > 1 and op:
            found = [name for name in found if any((row.lhs, row.op) == (name, op) for row in table.rows)] or found
        if len(found) > 1:
            raise FimlError(f"{printed!r} in the Mplus output could be any of {listing(found)}. Rename them.")
        if found:
            return found[0]
    return printed
