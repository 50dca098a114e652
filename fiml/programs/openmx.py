"""The estimates in OpenMx's table of parameters, `summary(fit)$parameters`."""

import re
from collections.abc import Sequence

import pandas as pd

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.cells import as_text
from fiml.model.table import ParameterTable, Row
from fiml.programs.given import Given, as_estimate, row_named

NAMING_COLUMNS = ("name", "matrix", "row", "col")
_RAM = ("A", "S", "M", "Thresholds")


def is_openmx_table(frame: pd.DataFrame) -> bool:
    return {*NAMING_COLUMNS, "estimate"} <= {str(name).strip().lower() for name in frame.columns}


def openmx_estimates(frame: pd.DataFrame, table: ParameterTable) -> Given:
    """Match each parameter by its cell of a RAM matrix, or else by its label."""
    frame = frame.rename(columns=lambda name: str(name).strip().lower())
    labels, matrices, rows, columns = (
        ["" if pd.isna(cell) else as_text(cell) for cell in frame[name]] for name in NAMING_COLUMNS
    )
    errors = pd.to_numeric(frame.reindex(columns=["std.error"])["std.error"], errors="coerce").astype(float)
    places = [matrix.rpartition(".")[::2] for matrix in matrices]
    given = Given()
    groups = _group_numbers(list(dict.fromkeys(owner for owner, _ in places if owner)), table.group_names, given)
    entries = zip(labels, places, rows, columns, frame["estimate"], errors, strict=True)
    for label, (owner, matrix), row, column, estimate, se in entries:
        group, value = groups.get(owner, 0), as_estimate(label, estimate)
        relation = _relation(matrix, row, column, table)
        found = row_named(table, *relation, group) if relation else _labelled(label, group, table)
        if found:
            given.add(found, value, se)
        elif value:
            given.unknown.append(Row(*relation, group).name if relation else label)
    if not given.matched:
        raise FimlError(
            f"None of OpenMx's parameters, {listing(labels, 4)}, is in the model. They are matched by the variables "
            "that name their cells of the RAM matrices A, S, M and Thresholds, or else by their labels."
        )
    return given


def _relation(matrix: str, row: str, column: str, table: ParameterTable) -> tuple[str, str, str] | None:
    """What a cell of a RAM matrix says, in lavaan's terms; or None if the model's variables do not name that cell."""
    variables = [_variable(name, table) for name in ((row, column) if matrix in ("A", "S") else (column,))]
    if matrix not in _RAM or not all(variables) or not table.has_paths:
        return None
    if matrix == "Thresholds":
        number = re.search(r"[0-9]+$", row)
        return (variables[0], "|", f"t{int(number[0])}") if number else None
    return (variables[0], "~1", "") if matrix == "M" else (variables[0], "~" if matrix == "A" else "~~", variables[1])


def _variable(name: str, table: ParameterTable) -> str:
    """The model's variable of this name. OpenMx allows no dots or spaces, so those may have been replaced."""
    if name in table.variables:
        return name
    alike = [variable for variable in table.variables if _letters(variable) == _letters(name)]
    return alike[0] if len(alike) == 1 else ""


def _labelled(label: str, group: int, table: ParameterTable) -> Row | None:
    return table.by_label.get(label) or row_named(table, label, ":=", "", group)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name)).casefold()


def _group_numbers(submodels: Sequence[str], groups: Sequence[str], given: Given) -> dict[str, int]:
    """Map each submodel to a group: the one that it is named after, as `female` or `sex_2` is, or else by its order."""
    if len(groups) == 1 >= len(submodels):
        return {}
    if len(submodels) > len(groups) or not submodels:
        raise FimlError(
            f"OpenMx's parameters are in {counted(max(len(submodels), 1), 'model')}, but the data have "
            f"{counted(len(groups), 'group')}. Give group= the column that defined its groups, if it had any."
        )
    for is_named in (str.__eq__, str.endswith):
        found = [[k for k, group in enumerate(groups) if is_named(_letters(one), _letters(group))] for one in submodels]
        if all(len(places) == 1 for places in found) and len({places[0] for places in found}) == len(found):
            return {one: places[0] for one, places in zip(submodels, found, strict=True)}
    given.notes.append(
        f"OpenMx's submodels {listing(submodels)} were taken as the groups {listing(groups[: len(submodels)])}, in "
        "that order. To match them by name, name each submodel after its group."
    )
    return {one: place for place, one in enumerate(submodels)}
