"""The solver's coordinates: the parameters, free of the variables' units and origins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiml.model.factor_centring import FactorCentring
from fiml.model.structure import Inputs, Tangents
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet

LEAST_VARIANCE = 1e-5


@dataclass(frozen=True)
class Units:
    """Each group's centre and scale (groups, variables). Moments are those of (x - centre) / scale."""

    center: Array
    scale: Array


class ImpliedMoments(ABC):
    """One group's moments at a batch of points, with single entries as jets for estimands."""

    moments: Array

    @property
    @abstractmethod
    def tangents(self) -> Tangents: ...

    @abstractmethod
    def curvature(self, weight: Array) -> Array: ...

    @property
    @abstractmethod
    def all_moments(self) -> Array:
        """The moments of the observed and the latent variables."""

    @property
    def array(self) -> Array:
        return self.moments

    @property
    def jacobian(self) -> Array:
        return self.tangents.dense()

    @abstractmethod
    def _entry_gradient(self, i: int, j: int) -> Array: ...

    def entry(self, i: int, j: int, order: int) -> Jet:
        value = self.all_moments[:, i, j]
        if order < 2:
            return Jet(value, self._entry_gradient(i, j) if order else None)
        weight = np.zeros(self.all_moments.shape)
        weight[:, i, j] += 0.5
        weight[:, j, i] += 0.5
        return Jet(value, self._entry_gradient(i, j), self.curvature(weight))


class Coordinates(ABC):
    """theta = origin + transform @ point, where the point is measured in standard deviations.

    Only the intercepts that follow a centred factor depart from that, by a correction that depends on the paths.
    """

    table: ParameterTable
    units: Units  # of the observed and the latent variables
    origin: Array
    transform: Array
    inverse_transform: Array
    centring: FactorCentring = FactorCentring()
    autodiff: bool = False  # whether all derivatives come from autodiff, and none from closed forms
    kept_proper: bool = False  # whether the search is held to admissible estimates

    @abstractmethod
    def implied(self, points: Array) -> Sequence[ImpliedMoments]: ...

    def inputs(self, points: Array) -> Sequence[Inputs]:
        """Return the inputs of each group's density at these points. By default they are the implied moments."""
        return self.implied(points)

    @abstractmethod
    def traced_inputs(self, point: Any) -> Sequence[Any]:
        """Return the inputs of each group's density at one point, as JAX arrays."""

    def residual_covariances(self, points: Array) -> list[Array]:
        """Each block's covariances of the residuals, by position; none, if the model has no equations."""
        return []

    def held_admissible(self) -> "Coordinates | None":
        """Return these coordinates constrained to admissible estimates, for a likelihood with no maximum otherwise.

        The result is None if there are no such constraints to add.
        """
        return None

    def may_vanish(self, name: str, block: int) -> bool:
        """Whether a residual variance needs a lower bound to stay above 0.

        The data keep a predictor's variance positive.
        """
        return (name, block) not in self.table.exogenous

    def edge_of(self, name: str, is_last: bool) -> tuple[float, float]:
        """Return the lower bound that `kept_proper` puts on a residual variance, in two parts that are added.

        The first is a share of the whole variance, and the second a constant in the solver's units. `is_last` says that
        no other residual's variance is conditioned on this one.
        """
        return 0.0, LEAST_VARIANCE

    def traced_point(self, theta: Any) -> Any:
        """Convert parameters to coordinates as `point` does, but in JAX."""
        corrections = self.centring.corrections(lambda row: row.fixed if row.free < 0 else theta[row.free])
        for place, correction in corrections.items():
            theta = theta.at[place].add(-correction)
        return self.inverse_transform @ (theta - self.origin)

    def theta(self, points: Array) -> Array:
        theta = self.origin + points @ self.transform.T
        return theta + self._correction(theta) if self.centring.followers else theta

    def point(self, theta: Array) -> Array:
        return (theta - self._correction(theta) - self.origin) @ self.inverse_transform.T

    def _correction(self, theta: Array) -> Array:
        correction = np.zeros(theta.shape)
        for place, shift in self.centring.corrections(
            lambda row: row.fixed if row.free < 0 else theta[:, row.free]
        ).items():
            correction[:, place] = shift
        return correction

    def jacobians(self, point: Array) -> tuple[Array, Array]:
        """Return the Jacobian of theta in the coordinates, and its inverse, at one point (1, coordinates)."""
        if not self.centring.followers:
            return self.transform, self.inverse_transform
        unit, bend = np.eye(len(self.origin)), np.zeros(self.transform.shape)
        for place, correction in self._corrections(point, order=1).items():
            bend[place] = correction.gradient[0]
        return (unit + bend) @ self.transform, self.inverse_transform @ (unit - bend)

    def bend(self, point: Array, weight: Array) -> Array:
        """Return the Hessian of `weight @ coordinates` with respect to theta, at one point."""
        total = np.zeros(self.transform.shape)
        for place, correction in self._corrections(point, order=2).items():
            total -= weight @ self.inverse_transform[:, place] * correction.hessian[0]
        return total

    def _corrections(self, point: Array, order: int) -> dict[int, Any]:
        theta, unit = self.theta(point), np.eye(len(self.origin))

        def value(row: Row) -> Jet:
            if row.free < 0:
                return Jet.linear(np.array([row.fixed]), 0 * unit[0], order)
            return Jet.linear(theta[:, row.free], unit[row.free], order)

        return self.centring.corrections(value)
