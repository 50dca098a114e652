"""The density of one point of a factored model, with its linear normal variables integrated out, in JAX."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.families import LOG_ROOT_TWO_PI, log_densities
from fiml.numerics.elimination import triangular_roots

DROPPED, SEEN, UNSEEN = range(3)  # a variable's state at a point
NO_SPREAD = 1e-12  # keeps the root of a linear predictor's variance differentiable where its slopes are 0


class Point(NamedTuple):
    values: Any  # (..., variables); any number for one that is dropped, and its mean for one that is in closed form
    states: Any  # (..., variables)
    closed: Any  # (..., slots) the variables that are integrated in closed form; -1 is none
    through: Any  # (..., axes) the equations whose linear predictors are on the grid; -1 is none
    standard: Any  # (..., axes) those linear predictors, standardized given the normal variables that are known


@dataclass(frozen=True)
class FactoredDensity:
    """A point is a flat array of the fields of `Point`."""

    equations: Equations
    slots: int
    axes: int

    @cached_property
    def _hash(self) -> int:
        return hash((self.equations, self.slots, self.axes))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_hash"}  # it differs between processes

    def split(self, points: Any) -> Point:
        count = len(self.equations.variables)
        ends = np.cumsum([0, count, count, self.slots, self.axes, self.axes])
        return Point(*(points[..., start:end] for start, end in pairwise(ends)))

    def __call__(self, inputs: Any, flat: Any) -> Any:
        equations, point = self.equations, self.split(flat)
        linear, is_kept = equations.linear(jnp, inputs, point.values, point.closed), 1.0 * (point.states != DROPPED)
        total, eta = 0.0, linear.eta
        if len(equations.normal):
            white, log_sds = whitened(equations, inputs, jnp.vstack([linear.residual_slopes, linear.residual]))
            white, chosen = white * is_kept[equations.normal], 1.0 * (point.through[:, None] == np.arange(len(eta)))
            total, shift, cov = _integrated(white, chosen @ linear.eta_slopes.T, point.closed >= 0)
            total -= (log_sds + LOG_ROOT_TWO_PI) @ is_kept[equations.normal]
            if self.axes:
                used = point.through >= 0
                eta += (shift + _root_times(cov + jnp.diag(jnp.where(used, NO_SPREAD, 1)), point.standard)) @ chosen
                total -= (point.standard**2 / 2 + LOG_ROOT_TWO_PI) @ used
        return total + log_densities(equations, inputs, point.values, eta, point.states == SEEN, is_kept)


def whitened(equations: Equations, inputs: Any, residuals: Any) -> tuple[Any, Any]:
    """Rows of residuals made independent and standard, and the log of the scale that each column was divided by."""
    count = equations.covarying
    sds = jnp.sqrt(equations.variances(jnp, inputs, equations.normal[count:]))
    if not count:
        return residuals / sds, jnp.log(sds)
    root, inverse = triangular_roots(equations.covariances(jnp, inputs, equations.normal[:count]))
    white = jnp.hstack([residuals[:, :count] @ inverse.T, residuals[:, count:] / sds])
    return white, jnp.log(jnp.append(jnp.diag(root), sds))


def _integrated(white: Any, eta_slopes: Any, used: Any) -> tuple[Any, Any, Any]:
    """Integrate exp(-|residual + u . slopes|^2 / 2) over u, where `white` holds the slopes and then the residual.

    Returns the log of the integral, and the mean and covariance matrix of `eta_slopes @ u` under it.
    """
    slots, axes = len(used), len(eta_slopes)
    products = (white[:, None] * white).sum(axis=2) + jnp.diag(jnp.append(1.0 - used, 0))
    border = jnp.pad(eta_slopes, ((0, 0), (0, 1)))
    matrix, log = jnp.block([[products, border.T], [border, jnp.zeros((axes, axes))]]), LOG_ROOT_TWO_PI * used.sum()
    for _ in range(slots):
        log -= jnp.log(matrix[0, 0]) / 2
        matrix = matrix[1:, 1:] - jnp.outer(matrix[1:, 0], matrix[0, 1:] / matrix[0, 0])
    return log - matrix[0, 0] / 2, matrix[1:, 0], -matrix[1:, 1:]


def _root_times(cov: Any, standard: Any) -> Any:
    """Cholesky's lower factor of a small matrix, times a vector."""
    found = jnp.zeros(len(cov))
    for axis in range(len(cov)):
        column = cov[:, axis] / jnp.sqrt(cov[axis, axis]) * (np.arange(len(cov)) >= axis)
        found, cov = found + column * standard[axis], cov - jnp.outer(column, column)
    return found
