"""Which models are of a form that often has more than one maximum."""

from collections import Counter
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from fiml.model.table import SLOPES, ParameterTable

SHARED_INDICATORS = 2


def invites_local_maxima(table: ParameterTable) -> bool:
    """Whether factors compete for the same indicators, as in exploratory and bifactor models, or paths form a loop."""
    return _factors_compete(table) or _has_a_loop(table)


def _factors_compete(table: ParameterTable) -> bool:
    factors: dict[tuple[str, int], list[str]] = {}
    for row in table.rows:
        if row.op == "=~" and row.free >= 0:
            factors.setdefault((row.rhs, row.group), []).append(row.lhs)
    shared = Counter((group, *pair) for (_, group), names in factors.items() for pair in combinations(sorted(names), 2))
    return max(shared.values(), default=0) >= SHARED_INDICATORS


def _has_a_loop(table: ParameterTable) -> bool:
    graph = TopologicalSorter[tuple[str, int]]()
    for row in table.rows:
        if row.op in SLOPES and row.op != "=~" and row.fixed != 0:
            graph.add((row.target, row.group), (row.source, row.group))
    try:
        graph.prepare()
    except CycleError:
        return True
    return False
