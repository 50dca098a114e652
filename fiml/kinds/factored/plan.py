"""How each pattern of missing values is integrated, with as few dimensions as the model allows.

A variable that nothing observed depends on is left out. Normal variables that enter linearly are integrated in closed
form (Klein and Moosbrugger 2000), and reach any other outcome through its linear predictor alone. The rest are summed,
or put on the grid.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.variables import NORMAL


class Plan(NamedTuple):
    dropped: set[int]
    closed: list[int]  # the normal variables that are integrated in closed form
    through: list[int]  # the equations whose linear predictors go on the grid, since those variables enter them


def plan_for(equations: Equations, unknown: Collection[int], kept: Collection[int] = ()) -> Plan:
    """The plan for a row that lacks the `unknown` variables. Those in `kept` are not left out."""
    dropped = _dropped(equations, set(unknown) - set(kept))
    active = [place for place in range(len(equations.variables)) if place not in dropped]
    closed = {place for place in unknown if place not in dropped and equations.variables[place].family == NORMAL}
    terms = [term for place in active for term in equations.sources[place]]
    outcomes = [place for place in active if equations.variables[place].family != NORMAL]
    entered = {place: {part for term in equations.sources[place] for part in term} for place in outcomes}
    reach = Counter(part for parts in entered.values() for part in parts)
    while clashes := [term for term in terms if sum(part in closed for part in term) > 1]:
        counts = Counter(part for term in clashes for part in term if part in closed)
        closed.remove(max(sorted(counts), key=lambda place: (counts[place], reach[place])))

    def through(left: set[int]) -> list[int]:
        return [
            int(equations.first_equation[place]) + number
            for place, parts in entered.items()
            if parts & left
            for number in range(len(equations.variables[place].targets))
        ]

    # Putting a variable on the grid costs a dimension, and saves those of the equations that only it enters.
    ranked = sorted((place for place in closed if reach[place]), key=lambda place: (-reach[place], place))
    count = min(range(len(ranked), -1, -1), key=lambda count: count + len(through(closed - set(ranked[:count]))))
    closed -= set(ranked[:count])
    return Plan(dropped, sorted(closed), through(closed))


def _dropped(equations: Equations, unknown: set[int]) -> set[int]:
    """The unknown variables on which no other variable that is kept depends, by a path or by a covariance."""
    needed = [place for place in range(len(equations.variables)) if place not in unknown]
    for place in needed:  # the list grows, until it holds all that the known variables depend on
        others = equations.linked[place].union(*equations.sources[place]) & unknown
        unknown = unknown - others
        needed += others
    return unknown
