"""The solver's coordinates: free of the variables' units, and an affine function of the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.arrays import Array
from fiml.jets import Jet
from fiml.model.table import ParameterTable
from fiml.structure import Tangents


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
    """theta = origin + transform @ point, where the point is measured in standard deviations."""

    table: ParameterTable
    units: Units  # of the observed and the latent variables
    origin: Array
    transform: Array
    inverse_transform: Array

    @abstractmethod
    def implied(self, points: Array) -> Sequence[ImpliedMoments]: ...

    def theta(self, points: Array) -> Array:
        return self.origin + points @ self.transform.T

    def point(self, theta: Array) -> Array:
        return (theta - self.origin) @ self.inverse_transform.T
