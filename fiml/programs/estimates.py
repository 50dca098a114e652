"""Reading the estimates of other programs, and matching them to a parameter table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import listing
from fiml.data.cells import as_text
from fiml.data.formula_guard import unguarded_frame
from fiml.data.frames import read_table
from fiml.data.request import Reading
from fiml.data.sample import Sample
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.kind import Feature
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.programs.given import Given, as_estimate, row_named
from fiml.programs.mplus import Entry, mplus_entries, mplus_text
from fiml.programs.openmx import NAMING_COLUMNS, is_openmx_table, openmx_estimates
from fiml.programs.statsmodels_models import is_statsmodels_result
from fiml.programs.statsmodels_results import statsmodels_estimates

_COLUMNS = {
    "lhs": ("lhs", "lval"),
    "op": ("op",),
    "rhs": ("rhs", "rval"),
    "estimate": ("estimate", "est"),
}


def read_estimates(estimates: Any, table: ParameterTable, sample: Sample) -> Given:
    if isinstance(estimates, Mapping | pd.Series):
        return _from_mapping(dict(estimates.items()), table)
    if is_statsmodels_result(estimates):
        return statsmodels_estimates(estimates, table, sample)
    if hasattr(estimates, "endog_names"):
        raise FimlError("The estimates are a statsmodels model, and not its result. Give what its fit() returns.")
    if text := mplus_text(estimates):
        table.kind.require(Feature.MPLUS_OUTPUT)
        sizes = [summary.n for summary in sample.summaries]
        return _matched(mplus_entries(text, table, sizes), table, repeat(0))
    is_frame = isinstance(estimates, pd.DataFrame)
    frame = unguarded_frame(estimates) if is_frame else read_figures(estimates, Reading(), NAMING_COLUMNS)
    if is_openmx_table(frame):
        return openmx_estimates(frame, table)
    return replace(
        _matched(_frame_entries(frame, table), table, _levels(frame, table)),
        is_ours={"estimate", "fmi", "df"} <= set(frame.columns),
    )


def read_figures(data: Any, reading: Reading, also_names: Sequence[str] = ()) -> pd.DataFrame:
    """Read a table of estimates. Names are kept exactly as written, since a factor may well be called NA."""
    names = ("lhs", "lval", "op", "rhs", "rval", "group", "label", *also_names)
    table = read_table(data, reading, verbatim=names)
    for caveat in table.caveats(()):
        warn(caveat)
    return table.without(table.frame.isna().all(axis=1).to_numpy())


def _from_mapping(estimates: dict[Any, Any], table: ParameterTable) -> Given:
    given = Given()
    for key, value in estimates.items():
        name = "".join(key) if isinstance(key, tuple) else str(key)
        if name not in table.definitions:
            for index in np.ndindex(np.shape(value)):  # a function's parameter may be an array
                entry = name + (str(list(index)).replace(" ", "") if index else "")
                given.matched.append((table.find(entry), as_estimate(entry, np.asarray(value, object)[index])))
    return given


def _matched(entries: Iterator[Entry], table: ParameterTable, levels: Iterator[int]) -> Given:
    given = Given()
    for (lhs, op, rhs, group, value, se), level in zip(entries, levels, strict=False):
        if op == "~" and rhs == "1":
            op, rhs = "~1", ""
        if row := row_named(table, lhs, op, rhs, group, level):
            given.add(row, value, se)
        elif value and op in (*SLOPES, "~~", "~1", "|"):
            given.unknown.append(Row(lhs, op, rhs, group, level=level, group_number=group).name)
    return given


def _frame_entries(frame: pd.DataFrame, table: ParameterTable) -> Iterator[Entry]:
    columns = {str(name).strip().lower(): name for name in frame.columns}
    found = {
        role: next((candidate for candidate in names if candidate in columns), None) for role, names in _COLUMNS.items()
    }
    if None in found.values():
        raise FimlError(
            f"The estimates need the columns lhs, op, rhs and est (or lval, op, rval and Estimate; or OpenMx's "
            f"name, matrix, row, col and Estimate), but have {listing(frame.columns)}."
        )
    lhs, op, rhs = (
        ["" if pd.isna(cell) else as_text(cell) for cell in frame[columns[str(found[role])]]]
        for role in ("lhs", "op", "rhs")
    )
    groups = [""] * len(frame)
    if "group" in columns:
        groups = ["" if pd.isna(cell) else as_text(cell) for cell in frame[columns["group"]]]
    # R writes NA where a row has no group, or no right-hand side.
    groups = ["" if group == "NA" and group not in table.group_names else group for group in groups]
    rhs = ["" if operator == "~1" else name for operator, name in zip(op, rhs, strict=True)]
    # lavaan numbers its groups; other tables name them.
    names, values = table.group_names, frame[columns[str(found["estimate"])]]
    by_name = found["estimate"] != "est" and set(groups) - {""} <= set(names)
    for *key, group, value, se in zip(lhs, op, rhs, groups, values, _standard_errors(frame, columns), strict=True):
        if group and not by_name and not group.isdigit():
            table.group_number(group)
        number = (
            names.index(group) if group in names and (by_name or not group.isdigit()) else max(int(group or 1) - 1, 0)
        )
        yield key[0], key[1], key[2], number, as_estimate("".join(key), value), se


def _standard_errors(frame: pd.DataFrame, columns: dict[str, Any]) -> list[float]:
    """Return each row's standard error, or NaN where the table has none (semopy writes a dash there)."""
    column = next((frame[columns[name]] for name in ("se", "std. err") if name in columns), [np.nan] * len(frame))
    return list(map(float, pd.to_numeric(pd.Series(column, dtype=object), errors="coerce")))


def _levels(frame: pd.DataFrame, table: ParameterTable) -> Iterator[int]:
    """Each row's level. lavaan keeps the user's own names for the levels, and lists level 1 first."""
    if not table.has_levels:
        yield from repeat(0)
    column = next((name for name in frame.columns if str(name).strip().lower() == "level"), None)
    if column is None:
        raise FimlError("The estimates of a two-level model need a column named level.")
    levels = ["" if pd.isna(cell) else as_text(cell).lower() for cell in frame[column]]
    within = ("", "0", "1", "within", *[name for name in levels[:1] if name not in ("2", "between")])
    yield from (WITHIN if level in within else BETWEEN for level in levels)
