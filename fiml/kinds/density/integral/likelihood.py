"""The likelihood of a density whose missing and latent values are integrated out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.density.integral.integrals import Integrals
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.traced import traced_sum
from fiml.kinds.density.integral.units import Units
from fiml.likelihood.interface import Drift, Evaluation, Likelihood
from fiml.likelihood.ridge import Ridge
from fiml.model.coordinates import Coordinates
from fiml.model.structure import Inputs
from fiml.numerics.arrays import Array, times, transpose

SMOOTHEST, ROUGHEST = 1e-6, 0.05


@dataclass(frozen=True)
class Group:
    rows: RowStack
    units: Units
    unit_of_row: Array  # (data sets, rows)

    @classmethod
    def of(cls, integrand: Integrand, rows: RowStack) -> Group:
        return cls(rows, *integrand.units(rows))

    def unit_weights(self, of_rows: Array) -> Array:
        """Add up each unit's rows' weights: from (problems, rows) to (problems, units)."""
        places = self.unit_of_row + len(self.units) * np.arange(len(of_rows))[:, None]
        return np.bincount(places.ravel(), of_rows.ravel(), len(of_rows) * len(self.units)).reshape(len(of_rows), -1)


@dataclass(frozen=True)
class IntegratedLikelihood(Likelihood):
    """Each group's density takes that group's parameters, and its rows in their own units."""

    coordinates: Coordinates
    integrand: Integrand
    groups: Sequence[Group]
    weights: Sequence[Array]  # each group's (problems, units); a single row is shared by all problems
    drift: Drift = field(default_factory=Drift)
    running_off: Sequence[int] = ()  # the parameters in which the search levelled off, without reaching a limit
    ridges: Sequence[Ridge | None] = ()

    @classmethod
    def of(cls, coordinates: Coordinates, integrand: Integrand, groups: Sequence[Group]) -> Self:
        return cls(coordinates, integrand, groups, [group.unit_weights(group.rows.weights) for group in groups])

    @cached_property
    def points(self) -> int:
        """At how many points one data set needs the density."""
        sizes = (self.integrand.total_size(group.units) // len(group.unit_of_row) for group in self.groups)
        return sum(sizes)

    @cached_property
    def is_exact(self) -> bool:
        return not any(any(piece.shape) for group in self.groups for piece in group.units.pieces)

    @property
    def roughness(self) -> float:
        """The points follow the parameters, so the value and the gradient agree only to the rule's error."""
        return 0.0 if self.is_exact else float(np.clip(np.nan_to_num(self.drift.loglik, nan=1), SMOOTHEST, ROUGHEST))

    @property
    def error(self) -> float:
        return float(np.nan_to_num(self.drift.loglik))

    @property
    def cells(self) -> int:
        return self.points * len(self.integrand.ranges)

    @cached_property
    def seen(self) -> Array:
        def of_group(group: Group, weights: Array) -> Array:
            present = np.zeros((len(group.units), group.rows.values.shape[2]))
            present[group.unit_of_row] = group.rows.present
            return weights @ present

        return np.stack(list(map(of_group, self.groups, self.weights)), axis=1)

    @property
    def seen_if_complete(self) -> Array:
        # Rounding must not make weighted complete data look incomplete.
        whole = super().seen_if_complete
        return np.where(np.abs(self.seen - whole) < 1e-12 * whole, self.seen, whole)

    def take(self, which: Array) -> Self:
        def of_group(group: Group) -> Group:
            several = len(group.unit_of_row) > 1
            return Group(group.rows.take(which), group.units, group.unit_of_row[which]) if several else group

        weights = [weights if len(weights) == 1 else weights[which] for weights in self.weights]
        ridges = self.ridges if len(self.ridges) < 2 else [self.ridges[problem] for problem in which.tolist()]
        taken = replace(self, groups=list(map(of_group, self.groups)), weights=weights, ridges=ridges)
        return taken._without_spare_units() if len(which) == 1 and self.has_several else taken

    @property
    def has_several(self) -> bool:
        """Whether each problem has a data set of its own."""
        return len(self.groups[0].unit_of_row) > 1

    def _without_spare_units(self) -> Self:
        """A single problem's likelihood, without the units of the other data sets of its batch."""
        groups, weights = [Group.of(self.integrand, group.rows) for group in self.groups], []
        for old, new, of_units in zip(self.groups, groups, self.weights, strict=True):
            places = np.empty(len(new.units), int)
            places[new.unit_of_row] = old.unit_of_row
            weights.append(of_units[:, places])
        return replace(self, groups=groups, weights=weights)

    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> Self:
        pairs = zip(self.groups, weights, strict=True)
        return replace(self, weights=[group.unit_weights(counts * group.rows.weights) for group, counts in pairs])

    def on_rows(self, rows: Sequence[RowStack]) -> Self:
        integrand = self.integrand.suiting(rows)
        groups = [Group.of(integrand, stack) for stack in rows]
        return replace(self.of(self.coordinates, integrand, groups), drift=self.drift)

    def evaluate(self, points: Array) -> IntegratedEvaluation:
        return IntegratedEvaluation(self, points)

    def integrals_at(self, points: Array) -> list[Integrals]:
        """Each group's integrals, from the cached evaluation."""
        here = self.at(points)
        assert isinstance(here, IntegratedEvaluation)
        return here.integrals

    def traced(self, kind: str, coordinates: Coordinates, point: Array) -> Callable[[int, Any], Any]:
        groups = self.integrals_at(point)
        parts = [[one] if kind == "observed" else [part for _, part in one.completed()] for one in groups]
        sums = [list(map(traced_sum, of_group)) for of_group in parts]
        return lambda group, theta: sum(part(theta) for part in sums[group])


@dataclass(frozen=True)
class IntegratedEvaluation(Evaluation):
    likelihood: IntegratedLikelihood
    points: Array
    _of_rows: dict[tuple[int, int], tuple[RowStack, Integrals, Array]] = field(default_factory=dict)

    @cached_property
    def inputs(self) -> Sequence[Inputs]:
        return self.likelihood.coordinates.inputs(self.points)

    @cached_property
    def integrals(self) -> list[Integrals]:
        likelihood, batch = self.likelihood, len(self.points)
        return [
            Integrals(
                likelihood.integrand, group.units, inputs.array, np.broadcast_to(weights, (batch, len(group.units)))
            )
            for group, inputs, weights in zip(likelihood.groups, self.inputs, likelihood.weights, strict=True)
        ]

    @cached_property
    def loglik(self) -> Array:
        return np.sum([group.loglik for group in self.integrals], axis=0)

    def _in_coordinates(self, matrices: Sequence[Array]) -> Array:
        """Add up the groups' matrices. The parameters are linear in the coordinates, so no curvature is added."""
        pairs = zip(self.inputs, matrices, strict=True)
        total = np.sum([inputs.jacobian @ matrix @ transpose(inputs.jacobian) for inputs, matrix in pairs], axis=0)
        return (total + transpose(total)) / 2

    @cached_property
    def gradient(self) -> Array:
        pairs = zip(self.inputs, self.integrals, strict=True)
        return np.sum([times(inputs.jacobian, group.gradient) for inputs, group in pairs], axis=0)

    @cached_property
    def information(self) -> Array:
        return self._in_coordinates([group.information for group in self.integrals])

    def complete_information(self) -> Array:
        if self.likelihood.has_several:  # the completions are draws, which must not depend on the rest of the batch
            alone = (
                self.likelihood.take(one).evaluate(self.points[one]) for one in np.arange(len(self.points))[:, None]
            )
            return np.concatenate([evaluation.complete_information() for evaluation in alone])
        return self._in_coordinates([group.complete_information() for group in self.integrals])

    def expected_information(self) -> Array:
        """An estimate of the expected information: the sum of the scores' outer products."""
        products = (transpose(one.unit_scores * one.weights[..., None]) @ one.unit_scores for one in self.integrals)
        return self._in_coordinates(list(products))

    def _for_rows(self, group: int, rows: RowStack) -> tuple[Integrals, Array]:
        """The integrals of these rows' units, and each row's unit (problems, rows)."""
        if (group, id(rows)) not in self._of_rows:
            own, known = self.likelihood.groups[group], self.integrals[group]
            found = own if rows is own.rows else Group.of(known.integrand, rows)
            wanted = found.unit_weights(np.broadcast_to(rows.weights, (len(self.points), rows.values.shape[1])))
            if found is not own or not known.weights[wanted > 0].all():
                known = replace(known, units=found.units, weights=wanted)
            # The rows are kept too, so that no others take their id.
            self._of_rows[group, id(rows)] = rows, known, found.unit_of_row
        return self._of_rows[group, id(rows)][1:]

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        integrals, units = self._for_rows(group, rows)
        return integrals.unit_logliks[np.arange(len(self.points))[:, None], units] * rows.weights

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        integrals, units = self._for_rows(group, rows)
        scores = integrals.unit_scores[np.arange(len(self.points))[:, None], units] * rows.weights[..., None]
        yield slice(None), scores @ transpose(self.inputs[group].jacobian)


def integrated(likelihood: Likelihood) -> IntegratedLikelihood:
    assert isinstance(likelihood, IntegratedLikelihood)
    return likelihood
