"""Factors that the solver keeps centred.

A factor's intercept is fixed at 0, so a slope on a predictor such as the year of birth moves the factor's mean by
thousands of standard deviations, and its indicators' intercepts must follow along a curve. If those are all free,
the solver can hold the factor's mean still instead. The likelihood is the same, and the intercepts are corrected after.
An ordinal variable's response is such a factor too, and its thresholds follow it. So is a variable's part within
clusters, whose intercept is fixed at 0: its part between them takes up the opposite shift.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.arrays import Array

FAR_FROM_ZERO = 10  # standard deviations
Variable = tuple[str, int]  # a name and a group
Values = Callable[[Row], Any]  # as arrays or as jets


@dataclass(frozen=True)
class FactorCentring:
    # Each factor, after those that predict it, with each path's row, value at the origin and source's centre.
    factors: dict[Variable, list[tuple[Row, float, float]]] = field(default_factory=dict)
    followers: dict[int, list[Row]] = field(default_factory=dict)  # an intercept's place in theta, and its loadings

    @classmethod
    def of(
        cls, table: ParameterTable, values: Array, center: Array, scale: Array, unseen: list[str], below: dict[int, int]
    ) -> "FactorCentring":
        """Find the factors that the solver should keep centred, and the intercepts that must be corrected for that.

        `center` and `scale` are (blocks, variables), with the constant first. `unseen` names the variables that are not
        observed. `below` gives, for a block whose variables have further parts at a lower level, that level's block.
        """
        cells = table.cells
        distant = np.abs(center / scale)[cells.group, cells.source] > FAR_FROM_ZERO
        if (
            not distant.any()
            or not (distant & cells.is_path & np.isin(cells.target, [table.position[name] for name in unseen])).any()
        ):
            return cls()
        incoming: dict[Variable, list[tuple[Row, float, float]]] = defaultdict(list)
        outgoing: dict[Variable, list[Row]] = defaultdict(list)
        for row, value in zip(table.rows, values.tolist(), strict=True):
            if row.op in SLOPES and row.fixed != 0:
                incoming[row.target, row.group].append((row, value, center[row.group, table.position[row.source]]))
                outgoing[row.source, row.group].append(row)
        intercepts = {(row.lhs, row.group): row for row in table.rows if row.op == "~1"}
        free = {
            variable: row.free
            for variable, row in intercepts.items()
            if row.free >= 0 and len(table.parameters[row.free]) == 1
        }
        cut = {
            variable: rows
            for variable, rows in table.thresholds.items()
            if all(row.free >= 0 and len(table.parameters[row.free]) == 1 for row in rows)
        }
        between = [
            (name, block)
            for name, block in free
            if block in below
            if intercepts[name, below[block]].free < 0 and incoming[name, below[block]]
        ]
        for name, block in between:
            incoming[name, block] = [(Row(name, "~", name, below[block], fixed=-1.0), -1.0, 0.0)]
        found: list[Variable] = []
        while more := [
            (name, group)
            for (name, group), row in intercepts.items()
            if (name, group) in between
            or (
                row.free < 0
                and (
                    name in table.latent
                    or (name, group) in cut
                    or any(
                        lower == group and (name, upper) in between and (name, upper) in found
                        for upper, lower in below.items()
                    )
                )
            )
            if incoming[name, group] and (name, group) not in found
            if all((path.target, group) in (*free, *found) for path in outgoing[name, group])
        ]:
            found += more
        followers = defaultdict(list)
        for path in (path for factor in found for path in outgoing[factor] if (path.target, path.group) in free):
            followers[free[path.target, path.group]].append(path)
        for name, group in found:
            for row in [intercepts[name, group]] if (name, group) in between else cut.get((name, group), ()):
                followers[row.free].append(Row(name, "~", name, group, fixed=-1.0))
        return cls({factor: incoming[factor] for factor in reversed(found)}, dict(followers))

    def shifts(self, value: Values) -> dict[Variable, Any]:
        """Return the shift of each centred factor: its value in the solver minus its value in the model."""
        shifts: dict[Variable, Any] = {}
        for factor, paths in self.factors.items():
            shifts[factor] = sum(
                value(row) * shifts.get((row.source, row.group), 0.0) - (value(row) - at_origin) * center
                for row, at_origin, center in paths
            )
        return shifts

    def corrections(self, value: Values) -> dict[int, Any]:
        """What to add to the solver's intercepts."""
        shifts = self.shifts(value)
        return {
            place: sum(value(row) * shifts[row.source, row.group] for row in rows)
            for place, rows in self.followers.items()
        }
