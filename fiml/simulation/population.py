"""The population that data are drawn from, and the model that analyses them by default."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.data.sample import Sample
from fiml.data.summary import PatternSummary
from fiml.fitting.search import estimates_of
from fiml.information.solution import Solution
from fiml.model.defaults import Defaults
from fiml.model.modifiers import FREED
from fiml.model.path_coordinates import raw_moments
from fiml.model.syntax import Relation, Syntax
from fiml.model.table import SLOPES
from fiml.model.table_building import build_table
from fiml.numerics.arrays import Array, augment, diagonal, mean_and_cov, outer, positive_definite, unit_diagonal
from fiml.simulation.disturbances import Terms


@dataclass(frozen=True)
class Population:
    variables: list[str]
    groups: list[str]
    means: Array  # (groups, variables)
    covs: Array
    terms: Terms | None  # that the variables are made of, if the population is a proper path model

    @property
    def sds(self) -> Array:
        return np.sqrt(diagonal(self.covs))

    @classmethod
    def of_syntax(cls, syntax: Syntax, groups: Sequence[str], defaults: Defaults) -> "Population":
        """Variances that are not given are 1; covariances and intercepts, 0. Every path needs a value."""
        table = build_table(syntax, Defaults(std_lv=defaults.std_lv, auto=defaults.auto), groups)
        values = np.zeros(len(table.rows))
        for place, row in enumerate(table.rows):
            tied = [row] if row.free < 0 else table.parameters[row.free]
            given = [value for tied_row in tied for value in (tied_row.fixed, tied_row.start) if value is not None]
            if not given and row.op in SLOPES:
                raise FimlError(f"The population gives no value for {row.name!r}. Write one, as in 'y ~ 0.5*x'.")
            values[place] = given[0] if given else row.is_variance
        size = len(table.observed)
        means, covs = map(
            np.array, zip(*(raw_moments(table, values, group) for group in range(len(groups))), strict=True)
        )
        if not positive_definite(unit_diagonal(covs[:, :size, :size]), 1e-10).all():
            raise FimlError("The population's values imply a covariance matrix that is not positive definite.")
        return cls(table.observed, list(groups), means[:, :size], covs[:, :size, :size], Terms.of(table, values))

    @classmethod
    def of_solution(cls, solution: Solution) -> "Population":
        table, units = solution.table, solution.coordinates.units
        center, scale = (unit[:, : len(table.observed)] for unit in (units.center, units.scale))
        means, covs = mean_and_cov(np.concatenate([implied.moments for implied in solution.normal.implied]))
        terms = Terms.of(table, table.values(estimates_of(solution))) if table.has_paths else None
        return cls(table.observed, table.groups, center + means * scale, covs * outer(scale, scale), terms)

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


def _no_rows() -> NoReturn:
    raise FimlError("A population has no rows.")


def freed(syntax: Syntax, defaults: Defaults) -> Syntax:
    """The population's own model with its values set free, but for those that give factors their scale and origin."""
    roles = syntax.roles
    markers = {(line.lhs, line.op, line.block): line for line in reversed(syntax.relations) if line.op in ("=~", "<~")}

    def keeps_value(relation: Relation) -> bool:
        first = markers.get((relation.lhs, relation.op, relation.block)) is relation
        if relation.op in ("=~", "<~"):
            return first if relation.op == "<~" else defaults.growth or (first and not defaults.std_lv)
        if relation.op == "~1":
            return relation.lhs in roles.indicators if defaults.growth else relation.lhs in roles.latent
        return relation.op == "~~" and relation.lhs == relation.rhs and relation.lhs in roles.latent and defaults.std_lv

    def is_default(relation: Relation) -> bool:
        """Naming these would cost a predictor its default covariances."""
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
        relations += [] if is_default(line) else [line]
    return replace(syntax, relations=relations)
