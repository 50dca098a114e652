"""All that the solver, the informations and the intervals know of a likelihood.

A new likelihood writes a `Density`. `RowLikelihood` and `Autodiff` make the rest from it; to be faster, it may
instead have a `Likelihood` and an `Evaluation` of its own, as the normal one has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.numerics.arrays import Array


class Density(NamedTuple):
    """One unit's log-density in JAX. `inputs` is the array that the model gives the unit's group."""

    observed: Callable[..., Any]  # (inputs, *unit)
    # Of the complete data, averaged over the unit's missing values as the fitted inputs have them.
    complete: Callable[..., Any]  # (inputs, fitted, *unit)
    # Of the observed data, averaged over all the values that the true inputs would give the unit. Only r* needs it.
    expected: Callable[..., Any] | None = None  # (inputs, truth, *unit)
    name: str = ""  # with one, compiled code is kept on disk; so only for densities that are the library's own
    cells: int = 0  # roughly how many numbers it holds for one unit, if that is more than its inputs


class Summands(NamedTuple):
    """One group's units. Every array leads with (batch, units); a batch of 1 is shared by all problems."""

    weights: Array
    data: tuple[Array, ...]
    draws: int = 1  # how often the density is worked out for each unit


class Evaluation(ABC):
    """A likelihood at a batch of points, with derivatives in the coordinates. Each is computed when asked for."""

    @property
    @abstractmethod
    def loglik(self) -> Array: ...

    @property
    @abstractmethod
    def gradient(self) -> Array: ...

    @property
    @abstractmethod
    def information(self) -> Array:
        """The observed information: the negative Hessian."""

    @abstractmethod
    def complete_information(self) -> Array:
        """The negative Hessian of the complete data's expected log-likelihood."""

    @abstractmethod
    def expected_information(self) -> Array:
        """A matrix of the information's size that is singular exactly where the model is not identified."""

    @abstractmethod
    def truth_derivatives(self, truth: Array) -> tuple[Array, Array]:
        """How the expected log-likelihood here, and its gradient, move with the truth: r*'s phi and P."""

    @abstractmethod
    def row_logliks(self, group: int, rows: RowStack) -> Array:
        """(batch, rows)"""

    @abstractmethod
    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice | Array, Array]]:
        """Some of the rows at a time, with their gradients (batch, rows, coordinates)."""


class Likelihood(ABC):
    """A model with the data of a batch of problems. The variables are centred and scaled as the model says."""

    @property
    def roughness(self) -> float:
        """By how much the log-likelihood may jump between close points, which a line search must step over."""
        return 0.0

    @property
    def error(self) -> float:
        """How far the log-likelihood at the estimates may be off, if it is an approximation."""
        return 0.0

    @property
    @abstractmethod
    def density(self) -> Density: ...

    def density_of(self, group: int) -> Density:
        return self.density

    @property
    @abstractmethod
    def summands(self) -> Sequence[Summands]: ...

    def complete_summands(self, points: Array) -> Sequence[Summands]:
        """The units as the complete density takes them, which may include draws made at these fitted points."""
        return self.summands

    @abstractmethod
    def units_of(self, rows: RowStack) -> tuple[Array, ...]:
        """Each of these rows as a unit of its own."""

    @property
    @abstractmethod
    def seen(self) -> Array:
        """(batch, groups, 1 + variables): the number of rows, and then of those that have each variable."""

    @property
    def seen_if_complete(self) -> Array:
        return np.broadcast_to(self.seen[..., :1], self.seen.shape)

    @abstractmethod
    def take(self, which: Array) -> Self: ...

    @abstractmethod
    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> Self:
        """A single problem, under each of a batch of weightings (batch, rows) of each group's rows."""

    def on_rows(self, rows: Sequence[RowStack]) -> Self:
        """The same model with other data, one set for each problem."""
        raise FimlError("This likelihood cannot be fitted to several data sets at once.")

    def without(self, rows: Sequence[RowStack], unit_of_rows: Sequence[Array], problem: Array, unit: Array) -> Self:
        """Each of these problems, less the rows of the unit beside it."""
        return self.take(problem).reweighted(rows, [1.0 * (units != unit[:, None]) for units in unit_of_rows])

    @abstractmethod
    def evaluate(self, points: Array) -> Evaluation: ...

    def at(self, points: Array) -> Evaluation:
        """Remembers one evaluation, since the solver's last is the one that inference needs next."""
        key = points.tobytes()
        evaluation = self._latest.get(key) or self.evaluate(points)
        self._latest.clear()
        self._latest[key] = evaluation
        return evaluation

    def defined_at(self, problems: Array, points: Array) -> Array:
        return np.isfinite(self.take(problems).evaluate(points).loglik)

    @property
    def cells(self) -> int:
        """Roughly how many numbers one problem's data hold."""
        return sum(array[0].size for group in self.summands for array in group.data)

    @property
    def filled_cells(self) -> Array:
        """The same for each problem, without the units that only pad it to the size of its batch."""
        return np.sum([(weights > 0).sum(axis=1) * data[-1][0, 0].size for weights, data, _ in self.summands], axis=0)

    @cached_property
    def _latest(self) -> dict[bytes, Evaluation]:
        return {}
