"""A group's distinct rows, by the pattern of their continuous variables."""

from dataclasses import dataclass

import numpy as np

from fiml.data.stacks import RowStack
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, distinct_rows


@dataclass(frozen=True)
class Units:
    known: tuple[int, ...]  # the positions of the continuous variables that they have
    categories: Array  # (units, items), from 0; -1 is missing
    values: Array  # (units, known)
    rows: Array  # the rows that have this pattern
    unit_of_row: Array

    def __len__(self) -> int:
        return len(self.categories)

    def weights(self, of_rows: Array) -> Array:
        return np.bincount(self.unit_of_row, of_rows[self.rows], len(self))


def positions(table: ParameterTable, group: int) -> tuple[Array, Array]:
    """The positions of a group's ordinal variables, and those of its continuous ones."""
    continuous = [name for name in table.present(table.observed, group) if name not in table.ordered]
    first, second = (
        np.array([table.position[name] for name in names], int) for names in (table.items(group), continuous)
    )
    return first, second


def distinct_units(table: ParameterTable, group: int, rows: RowStack) -> list[list[Units]]:
    """The distinct rows of each data set in the stack, split by the pattern of their continuous variables."""
    (items, continuous), found = positions(table, group), list[list[Units]]()
    for values, present in zip(rows.values, rows.present, strict=True):
        categories, (masks, pattern) = np.where(present, values, -1)[:, items], distinct_rows(present[:, continuous])
        found.append([])
        for place, mask in enumerate(masks):
            members, known = np.flatnonzero(pattern == place), continuous[mask]
            both, unit = distinct_rows(np.hstack([categories[members], values[members[:, None], known]]))
            units = both[:, : len(items)].astype(int), both[:, len(items) :]
            found[-1].append(Units(tuple(known.tolist()), *units, members, unit))
    return found


def continuous_part(table: ParameterTable, group: int, rows: RowStack) -> RowStack:
    """The same rows, unweighted, with the ordinal variables missing."""
    kept = np.isin(np.arange(rows.values.shape[2]), positions(table, group)[1])
    return RowStack.of(np.where(rows.present & kept, rows.values, np.nan)[..., 1:])
