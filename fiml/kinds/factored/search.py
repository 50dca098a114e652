"""The search on a factored likelihood."""

from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from fiml.fitting.search import Rough
from fiml.kinds.density.checks import refuse_too_large
from fiml.kinds.density.integral.likelihood import Group
from fiml.kinds.density.integral.search import IntegratedSearch
from fiml.kinds.factored.coordinates import FactoredCoordinates
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.integrand import FactoredIntegrand
from fiml.kinds.factored.preparation import FactoredSpecification
from fiml.kinds.factored.start import start_values, with_scores
from fiml.kinds.factored.variables import CATEGORICAL, CENSORED, COUNTS, NORMAL
from fiml.numerics.arrays import Array

_FEWER = "Each factor of such outcomes, and one part of each product of unknown values, adds one. Fit a smaller model."


@dataclass(frozen=True)
class FactoredSearch(IntegratedSearch):
    specification: FactoredSpecification

    @cached_property
    def equations(self) -> Equations:
        return Equations.of(self.specification.table, self.specification.variables)

    @cached_property
    def _scored(self) -> list[Array]:
        """Each group's values, with a score for each factor."""
        table = self.specification.table
        columns = (np.where(rows.present, rows.values, np.nan)[0, :, 1:].T for rows in self.rows)
        groups = [self.equations.variable_values(dict(zip(table.observed, own, strict=True))) for own in columns]
        return np.split(with_scores(table, self.equations, np.vstack(groups)), np.cumsum(list(map(len, groups)))[:-1])

    @cached_property
    def integrand(self) -> FactoredIntegrand:
        equations, values = self.equations, np.ma.masked_invalid(np.vstack(self._scored))
        centre, spread = values.mean(axis=0).filled(0), values.std(axis=0).filled(0)
        centre[equations.places(*COUNTS)] = values.max(axis=0).filled(0)[equations.places(*COUNTS)]
        spread = np.where(spread > 0, spread, 1)
        observed, autodiff = self.specification.table.observed, self.specification.autodiff
        return FactoredIntegrand.of(equations, observed, centre, spread, autodiff).suiting(self.rows)

    @cached_property
    def groups(self) -> list[Group]:
        groups = super().groups
        refuse_too_large(self.integrand, groups, self.data.sample, _FEWER)
        return groups

    @cached_property
    def may_be_steps(self) -> list[Array]:
        """Each categorical outcome's coefficients: in each equation and group alone, and then all together."""
        table, found = self.specification.table, dict[tuple[int, ...], None]()
        for variable in (self.equations.variables[place] for place in self.equations.places(*CATEGORICAL)):
            rows = [row for row in table.rows if row.target in variable.targets and row.free >= 0]
            for part in (attrgetter("target", "group"), attrgetter("group"), lambda _: None):
                for key in dict.fromkeys(map(part, rows)):
                    found[tuple(row.free for row in rows if part(row) == key)] = None
        return list(map(np.array, found))

    def laid_out(self, theta: Array, unit: Array) -> FactoredCoordinates:
        variables, spread = self.equations.variables, self.integrand.spread
        typical = {variables[place].name: float(spread[place]) for place in self.equations.places(NORMAL, *CENSORED)}
        return FactoredCoordinates(self.specification.table, theta, unit, self.equations, typical)

    def start(self, rough: Rough, jitter: np.random.Generator | None = None) -> Array:
        table = self.specification.table
        theta = start_values(table, self.equations, self._scored, self.integrand.spread)
        if jitter:
            is_slope = [rows[0].op in ("~", "=~") for rows in table.parameters]
            theta[is_slope] *= jitter.lognormal(-0.3, 0.5, sum(is_slope))
        return theta
