"""What a path diagram shows of one group, apart from where it is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from fiml.model.kind import Feature
from fiml.model.table import ParameterTable


class Edge(NamedTuple):
    start: int
    end: int
    op: str
    text: str
    fixed: bool


@dataclass(frozen=True)
class Diagram:
    """The nodes and edges of a path diagram.

    Intercepts, thresholds, auxiliary variables and whatever is fixed at 0 are left out.
    """

    names: list[str]
    shapes: list[str]  # box, ellipse, or hexagon for a composite
    arrows: list[Edge]
    covariances: list[Edge]
    variances: list[Edge]
    measures: list[tuple[int, int]]  # each factor and indicator, even if the loading is 0

    @classmethod
    def of(cls, table: ParameterTable, group: int, estimates: Iterable[float]) -> Diagram:
        """Build one group's diagram. `estimates` holds a value for each row of the table that is not hidden."""
        table.kind.require(Feature.PATH_DIAGRAM)
        names = [name for name in table.present(table.variables, group) if name not in table.auxiliary]
        shown = zip((row for row in table.rows if not row.hidden), estimates, strict=False)
        rows = [(row, value) for row, value in shown if row.group == group and row.op not in ("~1", "|", "~*~")]
        edges = [
            Edge(names.index(row.source), names.index(row.target), row.op, _number(value), row.free < 0)
            for row, value in rows
            if row.fixed != 0
        ]
        edges += [
            Edge(names.index(row.rhs), names.index(row.lhs), row.op, f"\N{BLACK CIRCLE} {row.slope}", False)
            for row in table.random_paths
            if row.group == group
        ]
        # A variable that a lower level has too stands here for its latent part between clusters.
        lower = [block for block in table.blocks_beside(group) if block < group]
        latent = {
            name
            for name in names
            if name not in table.columns or any((name, block) not in table.absent for block in lower)
        }
        composites = {row.lhs for row, _ in rows if row.op == "<~"}
        return cls(
            names,
            ["hexagon" if name in composites else "ellipse" if name in latent else "box" for name in names],
            [edge for edge in edges if edge.op != "~~"],
            [edge for edge in edges if edge.op == "~~" and edge.start != edge.end],
            [edge for edge in edges if edge.start == edge.end],
            [(names.index(row.lhs), names.index(row.rhs)) for row, _ in rows if row.op == "=~"],
        )

    def is_predicted(self, node: int) -> bool:
        return any(edge.end == node for edge in self.arrows)


def _number(value: float) -> str:
    if math.isnan(value):
        return "?"
    if 100 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:z.2f}" if value == 0 or 0.1 <= abs(value) < 100 else f"{value:.2g}"
