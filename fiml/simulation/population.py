"""The population that data are drawn from, and the model that analyses them by default."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.data.sample import Sample
from fiml.data.summary import PatternSummary
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import Settings
from fiml.information.solution import Solution
from fiml.model.defaults import Defaults
from fiml.model.kind import Kind
from fiml.model.modifiers import FREED
from fiml.model.path_coordinates import raw_moments
from fiml.model.relation import Relation
from fiml.model.syntax import ORDINAL_OPERATORS, Syntax
from fiml.model.table import SLOPES, ParameterTable
from fiml.model.table_building import build_table
from fiml.model.table_rules import TableRules
from fiml.numerics.arrays import Array, augment, diagonal, mean_and_cov, outer, positive_definite, unit_diagonal
from fiml.simulation.disturbances import Terms


@dataclass(frozen=True)
class Population:
    variables: list[str]
    groups: list[str]
    means: Array  # (groups, variables)
    covs: Array
    terms: Terms | None  # the independent terms that make up the variables, if the population is a proper path model

    @property
    def sds(self) -> Array:
        return np.sqrt(diagonal(self.covs))

    @classmethod
    def of_syntax(cls, syntax: Syntax, groups: Sequence[str], settings: Settings, kind: Kind) -> "Population":
        return cls.of_values(*given_values(syntax, groups, settings.defaults, kind, TableRules()))

    @classmethod
    def of_values(cls, table: ParameterTable, values: Array) -> "Population":
        size, groups = len(table.observed), range(len(table.blocks))
        means, covs = map(np.array, zip(*(raw_moments(table, values, group) for group in groups), strict=True))
        moments = means[:, :size], covs[:, :size, :size]
        if not positive_definite(unit_diagonal(moments[1]), 1e-10).all():
            raise FimlError("The population's values imply a covariance matrix that is not positive definite.")
        return cls(table.observed, table.group_names, *moments, Terms.of(table, values))

    @classmethod
    def of_solution(cls, solution: Solution) -> "Population":
        table, units = solution.table, solution.coordinates.units
        center, scale = (unit[:, : len(table.observed)] for unit in (units.center, units.scale))
        means, covs = mean_and_cov(np.concatenate([implied.moments for implied in solution.normal.implied]))
        terms = Terms.of(table, table.values(estimates_of(solution))) if table.has_paths else None
        return cls(table.observed, table.group_names, center + means * scale, covs * outer(scale, scale), terms)

    def drawn_cov(self, group: int) -> Array:
        """The covariances of the continuous values that are drawn."""
        return self.covs[group]

    def recorded(self, group: int, drawn: Array) -> Array:
        """The values that the data record for these continuous draws. Both are standardized."""
        return drawn

    def check_moments_known(self) -> None:
        """Refuse non-normal draws, if those would change the means and covariances."""

    def analysed_with(self, settings: Settings, options: Mapping[str, Any]) -> Settings:
        """The options for fitting the simulated data. `options` are those that the user gave."""
        if settings.ordered:
            raise unlike_ordered([])
        return settings

    def places(self, names: Sequence[str]) -> list[int]:
        if unknown := [name for name in names if name not in self.variables]:
            hint = suggestion(unknown[0], self.variables)
            raise FimlError(f"The model uses {listing(unknown)}, which the population does not have. {hint}")
        return [self.variables.index(name) for name in names]

    def as_sample(self, names: Sequence[str], sizes: Sequence[int]) -> Sample:
        """Complete data whose moments are exactly the population's. A fit to them gives the true values."""
        places, observed = self.places(names), np.ones((1, len(names)), bool)
        summaries = [
            PatternSummary(mean[places], observed, n * augment(np.zeros(len(names)), cov[np.ix_(places, places)])[None])
            for mean, cov, n in zip(self.means, self.covs, sizes, strict=True)
        ]
        return Sample(list(names), self.groups, summaries, _no_rows)


def unlike_ordered(names: list[str]) -> FimlError:
    return FimlError(
        f"ordered= must name the population's ordinal variables, which are {listing(names) or 'none'}. "
        "Thresholds make one, as in 'y | -0.5*t1 + 0.5*t2'."
    )


def given_values(
    syntax: Syntax, groups: Sequence[str], defaults: Defaults, kind: Kind, rules: TableRules
) -> tuple[ParameterTable, Array]:
    """The population's parameter table and its values.

    Variances that are not given are 1, and covariances and intercepts are 0. Every path and threshold needs a value.
    """
    table = build_table(syntax, Defaults(std_lv=defaults.std_lv, auto=defaults.auto), kind, groups, rules)
    theta = np.zeros(len(table.parameters))
    for place, tied in enumerate(table.parameters):
        given = [row.start for row in tied if row.start is not None]
        if not given and tied[0].op in (*SLOPES, "|"):
            example = "y | -0.5*t1 + 0.5*t2" if tied[0].op == "|" else "y ~ 0.5*x"
            raise FimlError(f"The population gives no value for {tied[0].name!r}. Write one, as in {example!r}.")
        theta[place] = given[0] if given else tied[0].is_variance or tied[0].op == "~*~"
    return table, table.values(theta)


def _no_rows() -> NoReturn:
    raise FimlError("A population has no rows.")


def freed(syntax: Syntax, defaults: Defaults, ordinal: bool) -> Syntax:
    """The population's own model with its values set free, but for those that fix a scale or an origin.

    Its thresholds are kept only if the analysis is `ordinal`.
    """
    roles = syntax.roles
    markers = {(line.lhs, line.op, line.block): line for line in reversed(syntax.relations) if line.op in ("=~", "<~")}

    def keeps_value(relation: Relation) -> bool:
        first = markers.get((relation.lhs, relation.op, relation.block)) is relation
        if relation.op in ("=~", "<~"):
            return first if relation.op == "<~" else defaults.growth or (first and not defaults.std_lv)
        if relation.lhs in roles.ordinal and relation.rhs in (relation.lhs, ""):
            return ordinal
        if relation.op == "~1":
            return relation.lhs in roles.indicators if defaults.growth else relation.lhs in roles.latent
        return relation.op == "~~" and relation.lhs == relation.rhs and relation.lhs in roles.latent and defaults.std_lv

    def is_default(relation: Relation) -> bool:
        """Whether a line only names a default moment of the predictors, which would cost them default covariances."""
        return (
            relation.op in ("~~", "~1")
            and {relation.lhs, relation.rhs} - {""} <= set(roles.predictors)
            and not relation.modifiers
        )

    relations = []
    for line in syntax.relations:
        if not keeps_value(line) and FREED not in line.modifiers.get("fixed", ()):
            line = replace(line, modifiers={kind: values for kind, values in line.modifiers.items() if kind != "fixed"})
        elif (
            line.op == "~1"
            and "intercepts" in defaults.group_equal
            and len(values := line.modifiers.get("fixed", ())) > 1
        ):
            line = replace(line, modifiers=line.modifiers | {"fixed": (values[0], *[FREED] * (len(values) - 1))})
        relations += [] if is_default(line) or (line.op in ORDINAL_OPERATORS and not ordinal) else [line]
    return replace(syntax, relations=relations)
