"""The full-information likelihood with ordinal variables, whose units are the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.completions import DRAWS, completions, incomplete_rows
from fiml.kinds.ordinal.likelihood.corners import boxes_of
from fiml.kinds.ordinal.likelihood.density import ordinal_density
from fiml.kinds.ordinal.likelihood.evaluation import OrdinalEvaluation
from fiml.kinds.ordinal.likelihood.rule import GUARD, MOST_WORK, Grid, Lines, Rule
from fiml.kinds.ordinal.likelihood.units import Units, continuous_part, distinct_units, positions
from fiml.likelihood.autodiff import Autodiff
from fiml.likelihood.interface import Density, Drift, Evaluation, Summands
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.resampling import with_every_category
from fiml.likelihood.summed import SummedLikelihood
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array

ROUGHEST = 0.01


@dataclass(frozen=True)
class OrdinalLikelihood(SummedLikelihood):
    """The likelihood on one integration rule. In the rows, an ordinal variable holds its category, counted from 0."""

    coordinates: Coordinates
    rule: Rule
    rows: Sequence[RowStack]  # each group's, for one data set or for one to each problem
    units: Sequence[Sequence[Sequence[Units]]]  # by group, data set and pattern
    weights: Sequence[Array]  # each group's (batch, rows)
    drift: Drift = Drift()  # noqa: RUF009

    @classmethod
    def of(cls, coordinates: Coordinates, rule: Rule, rows: Sequence[RowStack]) -> OrdinalLikelihood:
        units = [distinct_units(coordinates.table, group, stack) for group, stack in enumerate(rows)]
        return cls(coordinates, rule, rows, units, [stack.weights for stack in rows])

    @cached_property
    def continuous(self) -> list[Patterns]:
        """Each group's summaries of the continuous variables alone; none, if there are none."""
        table, found = self.coordinates.table, []
        for group, (stack, weights) in enumerate(zip(self.rows, self.weights, strict=True)):
            if len(table.ordered) < len(table.observed):
                part = continuous_part(table, group, stack)
                each = [
                    replace(part.take(np.array([k % len(part.values)])), weight=row) for k, row in enumerate(weights)
                ]
                observed = np.broadcast_to(part.observed, (len(weights), *part.observed.shape[1:]))
                found.append(Patterns(observed, np.concatenate([one.cross() for one in each])))
        return found

    def grids(self) -> list[tuple[Grid | Lines, int]]:
        """The grid of each pattern in the first data set, with that pattern's number of distinct rows."""
        return [
            (self.rule.chosen(group, one.known), len(one)) for group, sets in enumerate(self.units) for one in sets[0]
        ]

    def on(self, digits: float) -> OrdinalLikelihood:
        """The same likelihood, with a rule built at the same point but accurate to these digits."""
        return replace(self, rule=replace(self.rule, digits=digits))

    def with_drift(self, drift: Drift) -> OrdinalLikelihood:
        """A copy that records the drift. It keeps the last evaluation, whose Hessian may have taken many seconds."""
        checked = replace(self, drift=drift)
        checked._latest.update(self._latest)
        return checked

    @property
    def roughness(self) -> float:
        """Roughly how far the log-likelihood may jump where a grid is refined."""
        rows = sum(stack.values.shape[1] for stack in self.rows)
        return min(rows**0.5 * 10 ** -(GUARD * self.rule.digits), ROUGHEST)

    @property
    def error(self) -> float:
        return float(np.nan_to_num(self.drift.loglik))

    @cached_property
    def work(self) -> float:
        return sum(grid.work.total(rows) for grid, rows in self.grids())

    @property
    def is_affordable(self) -> bool:
        return self.work < MOST_WORK and all(grid.is_affordable(rows) for grid, rows in self.grids())

    def suits(self, point: Array) -> bool:
        """Whether no grid has to grow at this point (1, coordinates)."""
        groups = zip(self.units, self.coordinates.inputs(point), strict=True)
        return not any(
            boxes_of(self.rule, group, units, inputs.array[0]).has_grown
            for group, (sets, inputs) in enumerate(groups)
            for units in sets[0]
        )

    @property
    def density(self) -> Density:
        return self.density_of(0)

    def density_of(self, group: int) -> Density:
        return self._densities[group]

    @cached_property
    def _densities(self) -> list[Density]:
        found = []
        for group, sets in enumerate(self.units):
            continuous = positions(self.coordinates.table, group)[1]
            patterns = dict.fromkeys([tuple(continuous.tolist()), *(one.known for units in sets for one in units)])
            found.append(ordinal_density([self.rule.chosen(group, known) for known in patterns], continuous))
        return found

    @cached_property
    def summands(self) -> list[Summands]:
        return [Summands(weights, self.units_of(stack)) for stack, weights in zip(self.rows, self.weights, strict=True)]

    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        return rows.values, rows.present

    def complete_summands(self, points: Array) -> list[Summands]:
        found = []
        for group, (weights, data, _) in enumerate(self.summands):
            drawn = np.repeat(
                np.broadcast_to(data[0], (len(points), *data[0].shape[1:]))[:, :, None], self.draws, axis=2
            )
            for problem in np.flatnonzero(np.isfinite(points).all(axis=1)):
                rows, completed = self.take(np.array([problem])).completed(group, points[problem])
                drawn[problem, rows] = completed
            found.append(Summands(weights, (*data, drawn), self.draws))
        return found

    @property
    def draws(self) -> int:
        """The number of completions to draw for each incomplete row."""
        return math.ceil(DRAWS / sum(stack.values.shape[1] for stack in self.rows))

    def completed(self, group: int, point: Array) -> tuple[Array, Array]:
        """For a single problem: a group's incomplete rows, and draws of them (rows, draws, 1 + variables)."""
        table, stack = self.coordinates.table, self.rows[group]
        rows, inputs = incomplete_rows(table, group, stack), self.coordinates.inputs(point[None])[group].array[0]
        return rows, completions(table, group, inputs, stack.part(rows), self.draws)

    @cached_property
    def seen(self) -> Array:
        pairs = zip(self.rows, self.weights, strict=True)
        return np.stack([(weights[:, None] @ stack.present)[:, 0] for stack, weights in pairs], axis=1)

    def take(self, which: Array) -> OrdinalLikelihood:
        weights = [weights if len(weights) == 1 else weights[which] for weights in self.weights]
        part = replace(self, weights=weights)
        if len(self.rows[0].values) == 1:
            return part
        units = [[sets[problem] for problem in which] for sets in self.units]
        return replace(part, rows=[stack.take(which) for stack in self.rows], units=units)

    def on_rows(self, rows: Sequence[RowStack]) -> OrdinalLikelihood:
        return self.of(self.coordinates, self.rule, rows)

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> OrdinalLikelihood:
        """The likelihood with its own rows counted by these weights. The argument `rows` is not used."""
        counts = with_every_category(self.coordinates.table, self.rows, weights)
        return replace(self, weights=[count * stack.weights for count, stack in zip(counts, self.rows, strict=True)])

    def evaluate(self, points: Array) -> Evaluation:
        return (
            Autodiff(self, self.coordinates, points) if self.coordinates.autodiff else OrdinalEvaluation(self, points)
        )

    @property
    def cells(self) -> int:
        """A size that holds a batch to a few seconds' work, so that the progress bar moves.

        Larger batches would not be faster, since problems are evaluated one by one.
        """
        return sum(stack.values[0].size for stack in self.rows) + int(self.work / 100)
