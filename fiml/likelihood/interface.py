"""All that the solver, the informations and the intervals know of a likelihood.

A new likelihood may write a `Density`, from which `RowLikelihood` and `Autodiff` make the rest. To be faster, or to
integrate by itself, it has a `Likelihood` and an `Evaluation` of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.likelihood.ridge import Ridge
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array


class Density(NamedTuple):
    """One unit's log-density in JAX. `inputs` is the array that the model gives the unit's group."""

    observed: Callable[..., Any]  # (inputs, *unit)
    # The complete-data log-density, averaged over the unit's missing values under the fitted inputs.
    complete: Callable[..., Any]  # (inputs, fitted, *unit)
    # The observed-data log-density, averaged over the unit's distribution under the true inputs. It serves r*.
    expected: Callable[..., Any] | None = None  # (inputs, truth, *unit)
    name: str = ""  # if set, compiled code is cached on disk; so only the library's own densities have a name
    cells: int = 0  # roughly how many numbers it holds for one unit, if that is more than its inputs


class Summands(NamedTuple):
    """One group's units. Every array leads with (batch, units); a batch of 1 is shared by all problems."""

    weights: Array
    data: tuple[Array, ...]
    draws: int = 1  # how often the density is worked out for each unit


class Drift(NamedTuple):
    """What a finer rule of integration would change."""

    estimates: float = np.nan  # the largest move, in standard errors
    loglik: float = np.nan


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

    def truth_derivatives(self, truth: Array) -> tuple[Array, Array] | None:
        """The derivatives of the expected log-likelihood here, and of its gradient, with respect to the true point.

        These are phi and P in the formula for r*. A likelihood that does not know its expectation gives None.
        """
        return None

    @abstractmethod
    def row_logliks(self, group: int, rows: RowStack) -> Array:
        """Each row's log-likelihood, with shape (batch, rows)."""

    @abstractmethod
    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice | Array, Array]]:
        """Yield the rows in blocks: which rows a block holds, and their scores (batch, rows, coordinates)."""


class Likelihood(ABC):
    """A model with the data of a batch of problems. The variables are centred and scaled as the model says."""

    # For each problem, the ridge on which its search ended, if any. It may be empty if no problem has one.
    ridges: Sequence[Ridge | None] = ()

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
    def seen(self) -> Array:
        """(batch, groups, 1 + variables): the number of rows, and then of those that have each variable."""

    @property
    def seen_if_complete(self) -> Array:
        return np.broadcast_to(self.seen[..., :1], self.seen.shape)

    @abstractmethod
    def take(self, which: Array) -> Self: ...

    @abstractmethod
    def reweighted(self, rows: Sequence[RowStack], weights: Sequence[Array]) -> Self:
        """The likelihood of a single problem under a batch of row weights, given as (batch, rows) for each group."""

    def on_rows(self, rows: Sequence[RowStack]) -> Self:
        """The same model with other data, one set for each problem."""
        raise FimlError("This likelihood cannot be fitted to several data sets at once.")

    def without(self, rows: Sequence[RowStack], unit_of_rows: Sequence[Array], problem: Array, unit: Array) -> Self:
        """A batch of leave-one-out likelihoods, in which entry i is `problem[i]` without the rows of `unit[i]`."""
        return self.take(problem).reweighted(rows, [1.0 * (units != unit[:, None]) for units in unit_of_rows])

    @abstractmethod
    def evaluate(self, points: Array) -> Evaluation: ...

    def at(self, points: Array) -> Evaluation:
        """Evaluate at these points, and cache the result, since inference needs the solver's last one next."""
        key = points.tobytes()
        evaluation = self._latest.get(key) or self.evaluate(points)
        self._latest.clear()
        self._latest[key] = evaluation
        return evaluation

    def defined_at(self, problems: Array, points: Array) -> Array:
        return np.isfinite(self.take(problems).evaluate(points).loglik)

    def traced(self, kind: str, coordinates: Coordinates, point: Array) -> Callable[[int, Any], Any]:
        """A single problem's log-likelihood in JAX, as a function of a group's number and its inputs.

        `kind` is "observed" or "complete". `point` is the maximum, at which the missing values are predicted.
        """
        raise FimlError("This fit has no log-likelihood in JAX.")

    @property
    @abstractmethod
    def cells(self) -> int:
        """Roughly how many numbers one problem's data hold."""

    @property
    def filled_cells(self) -> Array:
        """Roughly how many numbers each problem's data hold, without the units that pad it to its batch's size."""
        return np.array([self.cells])

    @cached_property
    def _latest(self) -> dict[bytes, Evaluation]:
        return {}
