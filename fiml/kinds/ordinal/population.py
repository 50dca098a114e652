"""A population in which some variables are normal responses cut at thresholds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution
from fiml.kinds.ordinal.cut_responses import CutResponses
from fiml.kinds.ordinal.table_rules import ResponseRules
from fiml.model.kind import Kind
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array
from fiml.simulation.population import Population, given_values, unlike_ordered


@dataclass(frozen=True)
class CutPopulation(Population):
    """A population with ordinal variables. Its means and covariances are those of the category numbers."""

    responses: CutResponses = field(kw_only=True)

    @property
    def ordered(self) -> list[str]:
        return [self.variables[place] for place in self.responses.thresholds[0]]

    @classmethod
    def of_syntax(cls, syntax: Syntax, groups: Sequence[str], settings: Settings, kind: Kind) -> Population:
        rules = ResponseRules(_categories(syntax, len(groups)), settings.parameterization)
        table, values = given_values(syntax, groups, settings.defaults, kind, rules)
        if none := [row.lhs for row, value in zip(table.rows, values, strict=True) if row.remainder and not value > 0]:
            raise FimlError(
                f"The population leaves {listing(none)} no residual variance: under delta, its whole variance is 1. "
                'Make the paths smaller, or use parameterization="theta".'
            )
        return cls.of_values(table, values)

    @classmethod
    def of_values(cls, table: ParameterTable, values: Array) -> Population:
        uncut = Population.of_values(table, values)
        responses = CutResponses.of(table, values, uncut.means, uncut.covs)
        return cls(uncut.variables, uncut.groups, *responses.recorded_moments(), uncut.terms, responses=responses)

    @classmethod
    def of_solution(cls, solution: Solution) -> Population:
        return cls.of_values(solution.table, solution.table.values(estimates_of(solution)))

    def drawn_cov(self, group: int) -> Array:
        return self.responses.covs[group]

    def recorded(self, group: int, drawn: Array) -> Array:
        return (self.responses.cut(group, drawn) - self.means[group]) / self.sds[group]

    def check_moments_known(self) -> None:
        raise FimlError("With non-normal responses, the true moments of the categories' numbers are not known.")

    def analysed_with(self, settings: Settings, options: Mapping[str, Any]) -> Settings:
        """The options for fitting. The population's ordinal variables are analysed as such, unless ordered=False."""
        named = settings.ordered
        if named and not isinstance(named, bool) and set(named) != set(self.ordered):
            raise unlike_ordered(self.ordered)
        if "ordered" in options and not named:
            return replace(settings, parameterization="delta")
        return replace(settings, ordered=self.ordered)


def _categories(syntax: Syntax, groups: int) -> dict[tuple[str, int], list[str]]:
    counts: dict[str, int] = {}
    for line in syntax.relations:
        if line.op == "|":
            counts[line.lhs] = max(counts.get(line.lhs, 0), int(line.rhs[1:]))
    limits.check(max(counts.values(), default=0) + 1, limits.CATEGORIES, "categories")
    return {
        (name, group): list(map(str, range(count + 1))) for name, count in counts.items() for group in range(groups)
    }
