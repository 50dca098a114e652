"""The two covariances of the score at the estimates that r* needs, for any likelihood.

phi is the score's covariance with the log-likelihood at another point, and P its covariance with the score there
(Skovgaard 1996). A likelihood that knows its own expectation gives both exactly. For any other they are sums over rows
drawn from the fitted model or, where there is no way to draw, over the sample's own rows (Severini 1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.data.stacks import RowStack
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.likelihood.interface import Evaluation
from fiml.numerics.arrays import Array
from fiml.numerics.batches import batch_size_for


class ScoreCovariances:
    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._sums: dict[int, _RowSums] = {}

    @cached_property
    def _exact(self) -> tuple[Array, Array] | None:
        return self._solution.here.truth_derivatives(self._solution.point)

    def at_estimates(self, problems: Array) -> tuple[Array, Array]:
        """phi and P at these problems' own estimates."""
        if self._exact:
            return self._exact[0][problems], self._exact[1][problems]
        phi, mixed = zip(*(self._sums_of(problem).at_estimates for problem in problems.tolist()), strict=True)
        return np.concatenate(phi), np.concatenate(mixed)

    def at(self, problems: Array, points: Array) -> tuple[Array, Array]:
        """phi (tasks, coordinates) and P (tasks, coordinates, coordinates), at a point for each of these problems."""
        solution = self._solution
        if self._exact:
            exact = solution.likelihood.take(problems).at(points).truth_derivatives(solution.point[problems])
            assert exact
            return exact
        phi, mixed = np.empty(points.shape), np.empty((*points.shape, points.shape[1]))
        for problem in np.unique(problems).tolist():
            tasks = problems == problem
            phi[tasks], mixed[tasks] = self._sums_of(problem).at(points[tasks])
        return phi, mixed

    def _sums_of(self, problem: int) -> "_RowSums":
        if problem not in self._sums:
            one = self._solution.take(np.array([problem]))
            self._sums[problem] = _RowSums(one, uncertainty_of(one).drawn_rows() or one.rows)
        return self._sums[problem]


@dataclass(frozen=True)
class _RowSums:
    """The covariances as weighted sums over each group's rows, for a single problem."""

    solution: Solution
    rows: Sequence[RowStack]

    @cached_property
    def _unweighted(self) -> list[RowStack]:
        return [replace(stack, weight=None) for stack in self.rows]

    @cached_property
    def _weighted_scores(self) -> list[Array]:
        """Each row's score at the estimates, times its weight. Centring takes out much of the draws' own error."""
        here, found = self.solution.likelihood.evaluate(self.solution.point), []
        for group, stack in enumerate(self.rows):
            scores, weights = _scores(here, group, self._unweighted[group])[0], stack.weights[0]
            found.append((scores - weights @ scores / weights.sum()) * weights[:, None])
        return found

    @cached_property
    def at_estimates(self) -> tuple[Array, Array]:
        return self.at(self.solution.point)

    def at(self, points: Array) -> tuple[Array, Array]:
        phi, mixed = np.zeros(points.shape), np.zeros((*points.shape, points.shape[1]))
        size = batch_size_for(sum(scores.size for scores in self._weighted_scores))
        for first in range(0, len(points), size):
            part = slice(first, first + size)
            there = self.solution.likelihood.take(np.zeros(len(points[part]), int)).evaluate(points[part])
            for group, (stack, scores) in enumerate(zip(self._unweighted, self._weighted_scores, strict=True)):
                phi[part] += there.row_logliks(group, stack) @ scores
                mixed[part] += scores.T @ _scores(there, group, stack)
        return phi, mixed


def _scores(here: Evaluation, group: int, stack: RowStack) -> Array:
    """The rows' scores as one array: (batch, rows, coordinates)."""
    blocks = list(here.row_scores(group, stack))
    scores = np.zeros((len(blocks[0][1]), stack.values.shape[1], blocks[0][1].shape[2]))
    for rows, block in blocks:
        scores[:, rows] = block
    return scores
