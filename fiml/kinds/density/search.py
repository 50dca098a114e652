"""The search on a user's density: its integrand, its starts, and the checks that come before any step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.common.errors import FimlError
from fiml.fitting.search import Found, Rough
from fiml.kinds.density.checks import refuse_bad_start, refuse_too_large
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.likelihood import Group
from fiml.kinds.density.integral.search import IntegratedSearch
from fiml.kinds.density.latent_counts import reaching_latent_counts
from fiml.kinds.density.model import DensityModel
from fiml.kinds.density.normalization import check_normalization
from fiml.kinds.density.row_function import RowFunction, traceable
from fiml.numerics.arrays import Array

TRIAL_EVALUATIONS = 80


@dataclass(frozen=True)
class DensitySearch(IntegratedSearch):
    @property
    def model(self) -> DensityModel:
        assert isinstance(self.specification.function, DensityModel)
        return self.specification.function

    @cached_property
    def integrand(self) -> Integrand:
        model, table, rows = self.model, self.specification.table, self.data.sample.rows
        function = traceable(RowFunction(model, tuple(table.observed)))
        ranges = [(model.ranges | model.latent).get(name) for name in function.names]
        centre, spread = np.zeros(len(ranges)), np.ones(len(ranges))
        for place, (kind, column) in enumerate(zip(ranges, rows.values[rows.used].T, strict=False)):
            if kind and len(seen := kind.unbounded(column[~np.isnan(column)])):
                centre[place], spread[place] = seen.max() if kind.name == "count" else seen.mean(), seen.std() or 1
        parameters = len(table.parameters) // len(table.blocks)
        integrand = Integrand(function, parameters, function.names, ranges, len(table.observed), centre, spread)
        return reaching_latent_counts(integrand, self.rows[0], self._given_start)

    @property
    def _given_start(self) -> Array:
        return np.concatenate([value.ravel() for value in self.model.start.values()])

    @cached_property
    def groups(self) -> list[Group]:
        groups = super().groups
        refuse_too_large(self.integrand, groups, self.data.sample)
        return groups

    def start(self, rough: Rough, jitter: np.random.Generator | None = None) -> Array:
        """The user's starting values; with `jitter`, each is moved, since a start of 0 is common."""
        given = self.specification.start(*rough)
        if jitter is None:
            return given
        return given * jitter.lognormal(0, 0.5, len(given)) + (given == 0) * jitter.normal(0, 0.5, len(given))

    @property
    def explores(self) -> bool:
        """Latent classes give a likelihood many maxima."""
        return any(not kind.is_continuous for kind in self.model.latent.values())

    def run(self) -> Found:
        theta = self._given_start
        refuse_bad_start(self.integrand, self.groups, theta, self.data.sample)
        # The likelihood of what is no density is often unbounded, and a search for its maximum would take minutes.
        caveat, is_harmless = check_normalization(self.integrand, self.groups, theta, "the starting values")
        if not is_harmless and not self.climb(np.tile(theta, len(self.groups)), TRIAL_EVALUATIONS).maximum.converged[0]:
            raise FimlError(f"No maximum was found. {caveat}")
        return super().run()
