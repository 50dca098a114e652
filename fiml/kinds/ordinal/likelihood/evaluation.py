"""The ordinal likelihood and its derivatives: the continuous variables' closed forms, plus each pattern's boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.boxes import Boxes
from fiml.kinds.ordinal.likelihood.corners import CornerBoxes, boxes_of
from fiml.kinds.ordinal.likelihood.rule import Rule
from fiml.kinds.ordinal.likelihood.units import Units, continuous_part, distinct_units
from fiml.likelihood.interface import Evaluation
from fiml.likelihood.normal import scores as normal_scores
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.terms import NormalTerms
from fiml.model.coordinates import Coordinates
from fiml.model.structure import Inputs
from fiml.numerics.arrays import Array, transpose

BLOCK_CELLS = 4_000_000  # rows times coordinates


class OrdinalData(Protocol):
    """What an evaluation needs of its likelihood."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def rule(self) -> Rule: ...

    @property
    def rows(self) -> Sequence[RowStack]: ...

    @property
    def units(self) -> Sequence[Sequence[Sequence[Units]]]: ...

    @property
    def weights(self) -> Sequence[Array]: ...

    @property
    def continuous(self) -> list[Patterns]: ...

    @property
    def draws(self) -> int: ...

    def take(self, which: Array) -> OrdinalData: ...

    def completed(self, group: int, point: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class OrdinalEvaluation(Evaluation):
    likelihood: OrdinalData
    points: Array

    @cached_property
    def _inputs(self) -> Sequence[Inputs]:
        return self.likelihood.coordinates.inputs(self.points)

    @cached_property
    def _continuous(self) -> ClosedForms | None:
        groups = self.likelihood.continuous
        return ClosedForms(self.likelihood.coordinates, self.points, groups) if groups else None

    def _boxes(self, group: int, sets: Sequence[Sequence[Units]]) -> Iterator[tuple[int, Units, Boxes | CornerBoxes]]:
        for problem, inputs in enumerate(self._inputs[group].array):
            for units in sets[problem % len(sets)]:
                yield problem, units, boxes_of(self.likelihood.rule, group, units, inputs)

    @cached_property
    def _parts(self) -> list[tuple[int, int, Boxes | CornerBoxes, Array]]:
        """The problem, group, boxes and unit weights of each pattern, for every problem and group."""
        return [
            (problem, group, boxes, units.weights(weights[problem % len(weights)]))
            for group, weights in enumerate(self.likelihood.weights)
            for problem, units, boxes in self._boxes(group, self.likelihood.units[group])
        ]

    @cached_property
    def loglik(self) -> Array:
        total = np.zeros(len(self.points))
        for problem, _, boxes, weights in self._parts:
            total[problem] += boxes.logliks(weights > 0) @ weights
        return total + (self._continuous.loglik if self._continuous else 0)

    def _derivatives(self, second: bool) -> tuple[Array, Array, list[Array]]:
        gradient, hessian = np.zeros(self.points.shape), np.zeros((*self.points.shape, self.points.shape[1]))
        slopes = [np.zeros(inputs.array.shape) for inputs in self._inputs]
        for problem, group, boxes, weights in self._parts:
            found = boxes.derivatives(weights, self._inputs[group].jacobian[problem], second)
            gradient[problem] += found.gradient
            hessian[problem] += found.hessian
            slopes[group][problem] += found.slope
        return gradient + (self._continuous.gradient if self._continuous else 0), hessian, slopes

    @cached_property
    def gradient(self) -> Array:
        return self._derivatives(second=False)[0]

    @cached_property
    def information(self) -> Array:
        gradient, hessian, slopes = self._derivatives(second=True)
        vars(self).setdefault("gradient", gradient)
        hessian += sum(inputs.curvature(slope) for inputs, slope in zip(self._inputs, slopes, strict=True))
        return (self._continuous.information if self._continuous else 0) - (hessian + transpose(hessian)) / 2

    def complete_information(self) -> Array:
        return self.information + np.array([self._lost_information(problem) for problem in range(len(self.points))])

    def _lost_information(self, problem: int) -> Array:
        """The variance of the complete rows' scores given what was observed. Their mean is the observed score."""
        likelihood, point = self.likelihood.take(np.array([problem])), self.points[problem]
        one, total = OrdinalEvaluation(likelihood, point[None]), np.zeros((len(point), len(point)))
        if not np.isfinite(self.information[problem]).all():  # a failed fit, at which nothing can be drawn
            return total
        for group, stack in enumerate(likelihood.rows):
            rows, completed = likelihood.completed(group, point)
            step = max(BLOCK_CELLS // (len(point) * likelihood.draws), 1)
            for first in range(0, len(rows), step):
                some, drawn = rows[first : first + step], completed[first : first + step]
                observed = one.unweighted_scores(group, stack.part(some))[0]
                complete = one.unweighted_scores(group, RowStack.of(drawn.reshape(1, -1, drawn.shape[2])[..., 1:]))
                gaps = complete.reshape(len(some), -1, len(point)) - observed[:, None]
                gaps = (gaps * np.sqrt(likelihood.weights[group][0, some])[:, None, None]).reshape(-1, len(point))
                total += gaps.T @ gaps / likelihood.draws
        return total

    def expected_information(self) -> Array:
        """An estimate of the expected information: the sum of the scores' outer products."""
        total = np.zeros(())
        for group, (stack, weights) in enumerate(zip(self.likelihood.rows, self.likelihood.weights, strict=True)):
            for rows, scores in self._blocks_of_scores(group, stack):
                total = total + transpose(scores * weights[:, rows, None]) @ scores
        return total

    def _normal_rows(self, group: int, rows: RowStack) -> tuple[Array, RowStack]:
        """The inverses for these rows' continuous variables, and those variables without weights."""
        assert self._continuous
        part = continuous_part(self.likelihood.coordinates.table, group, rows)
        part = part.take(np.arange(len(self.points)) % len(part.values))
        return NormalTerms(Patterns(part.observed, part.cross()), self._continuous.implied[group].moments).inverse, part

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        found = np.zeros((len(self.points), rows.values.shape[1]))
        for problem, units, boxes in self._boxes(group, distinct_units(self.likelihood.coordinates.table, group, rows)):
            found[problem, units.rows] = boxes.logliks(np.ones(len(units), bool))[units.unit_of_row]
        if self._continuous:
            found += normal_scores.row_logliks(self._continuous.implied[group].moments, *self._normal_rows(group, rows))
        return found * rows.weights

    def unweighted_scores(self, group: int, rows: RowStack) -> Array:
        found = np.zeros((len(self.points), rows.values.shape[1], self.points.shape[1]))
        for problem, units, boxes in self._boxes(group, distinct_units(self.likelihood.coordinates.table, group, rows)):
            found[problem, units.rows] = boxes.scores(self._inputs[group].jacobian[problem])[units.unit_of_row]
        if self._continuous:
            tangents = self._continuous.implied[group].tangents
            for part, scores in normal_scores.row_scores(tangents, *self._normal_rows(group, rows)):
                found[:, part] += scores
        return found

    def _blocks_of_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        step = max(BLOCK_CELLS // self.points.size, 1)
        for first in range(0, rows.values.shape[1], step):
            part = slice(first, first + step)
            yield part, self.unweighted_scores(group, rows.part(part))

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        return ((part, scores * rows.weights[:, part, None]) for part, scores in self._blocks_of_scores(group, rows))
