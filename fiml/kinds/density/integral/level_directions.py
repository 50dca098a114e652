"""The directions in which a likelihood has lost the curvature that it has at moderate values of the parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fiml.likelihood.framed import maximize_along
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.solver import Constraints, Maximum
from fiml.numerics.arrays import Array, orthonormal_rows

NO_INFORMATION = 1e-12  # an eigenvalue of a matrix with a unit diagonal
NO_PART = 1e-5  # of a parameter in the level directions, as a share of its standard error at home
ROUNDING = 1e-14  # relative, in the information
TOLERANCE = 1e-12


@dataclass(frozen=True)
class Home:
    """A point of moderate values in a single problem, whose information is the yardstick for all others."""

    point: Array  # (coordinates,)
    metric: Array  # of the information's size, with no negative eigenvalues
    rows: float

    @classmethod
    def of(cls, likelihood: Likelihood, point: Array) -> Self:
        here = likelihood.evaluate(point[None])
        information, products = (np.nan_to_num(matrix[0]) for matrix in (here.information, here.expected_information()))
        scale = _scale_of(np.abs(information) + products)
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        metric = ((vectors * np.abs(values)) @ vectors.T * scale * scale[:, None] + products) / 2
        return cls(point, metric, float(likelihood.seen[0, :, 0].sum()))

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """Columns that are uncorrelated and one standard error long, with a flag for those that are identified."""
        scale = _scale_of(self.metric)
        values, vectors = np.linalg.eigh(self.metric / scale / scale[:, None])
        return vectors / np.sqrt(np.where(values > NO_INFORMATION, values, 1)) / scale[:, None], values > NO_INFORMATION

    @property
    def axes(self) -> Array:
        """Those columns, each as long as the standard error that one row would give."""
        return self._whitening[0] * np.sqrt(self.rows)

    def climb(self, likelihood: Likelihood, start: Array, constraints: Constraints, most_evaluations: int) -> Maximum:
        options = {"tolerance": TOLERANCE, "most_evaluations": most_evaluations}
        return maximize_along(self.axes[None], likelihood, self.point[None], start, constraints, **options)

    def level_directions(self, maximum: Maximum, most: float) -> Array:
        """Rows that span the directions with less than `most` curvature, over a move as large as the way from home.

        They are orthonormal in the metric, and no constraint holds them. One that is level at home too is left out.
        """
        whitening = self._whitening[0][:, self._whitening[1]]
        inward = whitening.T @ self.metric
        distance = max(float(np.linalg.norm(inward @ (maximum.point[0] - self.point))), 1)  # in standard errors
        rounding = ROUNDING * ((whitening * _scale_of(self.metric)[:, None]) ** 2).sum()
        curvature = whitening.T @ maximum.information[0] @ whitening
        if maximum.active.any():
            held = orthonormal_rows((maximum.normals[0, maximum.active[0]] @ whitening)[None])[0][0]
            along = np.eye(len(curvature)) - held.T @ held
            curvature = along @ curvature @ along + held.T @ held
        values, vectors = np.linalg.eigh(curvature)
        directions = (whitening @ vectors[:, np.abs(values) < most / distance**2 + rounding]).T
        return directions * ((directions**2).sum(axis=0) > NO_PART**2 * (whitening**2).sum(axis=1))

    def heading(self, point: Array, directions: Array) -> Array:
        """The part of the way from home to this point that lies in these directions."""
        return (point - self.point) @ self.metric @ directions.T @ directions


def _scale_of(matrix: Array) -> Array:
    return np.sqrt(np.where(matrix.diagonal() > 1e-30, matrix.diagonal(), 1))
