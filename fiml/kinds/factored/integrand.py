"""A factored model's rows as points to integrate, and their completions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.density.integral.integrand import Integrand, Posterior
from fiml.kinds.density.integral.units import Units
from fiml.kinds.density.ranges import Range
from fiml.kinds.factored.density import DROPPED, SEEN, UNSEEN, FactoredDensity
from fiml.kinds.factored.derivatives import DifferentiatedDensity
from fiml.kinds.factored.draws import completed_values, even_draws
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.plan import Plan, plan_for
from fiml.kinds.factored.variables import COUNTS, GIVEN, Variable
from fiml.numerics.arrays import Array, distinct_rows

COMPLETED_UNITS = 2_500  # that are drawn, however many points each needs
FEWEST_COMPLETIONS, MOST_COMPLETIONS = 2, 1024  # of one unit


@dataclass(frozen=True)
class FactoredIntegrand(Integrand):
    density: FactoredDensity
    observed: Sequence[str] = ()  # the data's columns, in their order
    kept: Sequence[int] = ()  # variables that are never left out
    completed_points: int = 60_000  # at which the complete data need the density

    @classmethod
    def of(cls, equations: Equations, observed: Sequence[str], centre: Array, spread: Array, autodiff: bool) -> Self:
        """`centre` and `spread` are the variables' own. There is no room for closed forms yet; see `suiting`."""
        variables = equations.variables
        return cls(
            (FactoredDensity if autodiff else DifferentiatedDensity)(equations, 0, 0),
            len(equations.cells),
            [variable.name for variable in variables],
            list(map(_range, variables)),
            len(variables),
            centre,
            spread,
            observed=observed,
        )

    @property
    def equations(self) -> Equations:
        return self.density.equations

    @property
    def has_latent(self) -> bool:
        return bool(self.is_latent.any())

    def quickly(self) -> Self:
        """Every family is smooth and log-concave in its linear predictor, so the integrands are nearly normal."""
        return replace(self, is_rough=True)

    @property
    def is_latent(self) -> Array:
        return np.array([variable.is_latent for variable in self.equations.variables])

    def values_of(self, rows: RowStack) -> Array:
        """The variables' values in the rows of all the stack's data sets, with NaN for what is not known."""
        columns = np.where(rows.present, rows.values, np.nan)[..., 1:].reshape(-1, len(self.observed))
        values = self.equations.variable_values(dict(zip(self.observed, columns.T, strict=True)))
        return np.where(np.isnan(values) & ~self.equations.is_modelled, 0, values)  # a row that is wholly empty

    def _plans(self, unknown: Array) -> tuple[list[Plan], Array]:
        patterns, of_row = distinct_rows(unknown)
        return [plan_for(self.equations, np.flatnonzero(one).tolist(), self.kept) for one in patterns], of_row

    def suiting(self, rows: Sequence[RowStack]) -> Self:
        """With room in each point for what these rows, and complete ones, integrate in closed form."""
        plans, _ = self._plans(np.vstack([self.is_latent, *(np.isnan(self.values_of(stack)) for stack in rows)]))
        slots = max(self.density.slots, *(len(plan.closed) for plan in plans))
        axes, count = max(self.density.axes, *(len(plan.through) for plan in plans)), self.columns
        others = count + slots + axes
        return replace(
            self,
            density=replace(self.density, slots=slots, axes=axes),
            names=[*self.names[:count], *[""] * others, *["a linear predictor"] * axes],
            ranges=[*self.ranges[:count], *[None] * others, *[Range("real")] * axes],
            centre=np.append(self.centre[:count], np.zeros(others + axes)),
            spread=np.append(self.spread[:count], np.ones(others + axes)),
        )

    def units(self, rows: RowStack) -> tuple[Units, Array]:
        units, place = self._distinct(self.values_of(rows))
        return units, place.reshape(rows.pattern.shape)

    def _distinct(self, values: Array) -> tuple[Units, Array]:
        """The distinct rows of the variables' values as units, and each row's place among them."""
        distinct, place = distinct_rows(np.nan_to_num(values, nan=np.inf))
        plans, of_unit = self._plans(unknown := np.isinf(distinct))
        layouts = np.full((len(plans), len(self.ranges)), -1.0)
        for layout, plan in zip(layouts, plans, strict=True):
            point = self.density.split(layout)
            point.values[:], point.states[:], point.standard[:] = np.nan, UNSEEN, 0
            point.values[plan.closed], point.closed[: len(plan.closed)] = self.centre[plan.closed], plan.closed
            point.values[list(plan.dropped)], point.states[list(plan.dropped)] = 0, DROPPED
            point.through[: len(plan.through)], point.standard[: len(plan.through)] = plan.through, np.nan
        points = layouts[of_unit]
        point = self.density.split(points)
        point.values[~unknown], point.states[~unknown] = distinct[~unknown], SEEN
        return Units(self.ranges, np.ascontiguousarray(points.T)), place

    def _is_incomplete(self, points: Array) -> Array:
        return ((self.density.split(points.T).states != SEEN) & ~self.is_latent).any(axis=1)

    def drawn(self, part: Posterior, integrals: Array, inputs: Array, uniform: Array) -> Array:
        """Draw all variables' values for these integrals, from uniform draws (integrals, draws, 1 + variables)."""
        totals = np.append(0, np.cumsum(part.share))
        firsts, lasts = part.firsts[integrals, None], np.append(part.firsts[1:], len(part.share))[integrals, None]
        wanted = totals[firsts] + uniform[..., 0] * (totals[lasts] - totals[firsts])
        chosen = np.clip(np.searchsorted(totals, wanted) - 1, firsts, lasts - 1).ravel()
        point = self.density.split(part.points[:, chosen].T)
        return completed_values(self.equations, inputs, point, uniform[..., 1:].reshape(len(chosen), -1))

    def completed(self, units: Units, part: Posterior, weights: Array, theta: Array) -> tuple[Units, Array]:
        """Seeded quasi-random completions. The closed forms and the variables that are left out have no grid."""
        count = self._completions(units)
        chosen, incomplete = weights > 0, self._is_incomplete(part.points[:, part.firsts])
        drawn, whole = np.flatnonzero(chosen & incomplete), np.flatnonzero(chosen & ~incomplete)
        uniform = even_draws(np.random.default_rng(int(part.unit[0])), len(drawn), count, 1 + self.columns)
        values = [part.points[: self.columns, part.firsts[whole]].T]
        values += [self.drawn(part, drawn, theta, uniform)] if len(drawn) else []
        found, place = self._distinct(np.where(self.is_latent, np.nan, np.vstack(values)))
        return found, np.bincount(place, np.append(weights[whole], weights[drawn].repeat(count) / count))

    def _completions(self, units: Units) -> int:
        """How many completions each incomplete unit gets: a power of 2."""
        whole, _ = self._distinct(np.where(self.is_latent, np.nan, 0)[None])
        affordable = max(self.completed_points / self.total_size(whole), COMPLETED_UNITS)
        each = affordable / max(self._is_incomplete(units.points).sum(), 1)
        return 2 ** int(np.log2(np.clip(each, FEWEST_COMPLETIONS, MOST_COMPLETIONS)))


def _range(variable: Variable) -> Range | None:
    if variable.family == GIVEN:
        return None
    if variable.values:
        return Range("listed", tuple(map(float, range(len(variable.values)))))
    return Range("count" if variable.family in COUNTS else "real")
