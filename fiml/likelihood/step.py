"""One Newton step under constraints, for each problem of a batch."""

from dataclasses import dataclass

import numpy as np

from fiml.numerics.arrays import (
    Array,
    diagonal,
    dot,
    orthonormal_rows,
    outer,
    positive_definite,
    solve,
    times,
    transpose,
)

FLAT = 1e-10  # curvature below this, on a unit diagonal, counts as none
SADDLE = -1e-6
SLACK = 1e-9


@dataclass(frozen=True)
class Restrictions:
    """Constraints at a batch of points: each value must be 0 or, if not an equality, at least 0."""

    value: Array  # (batch, constraints)
    gradient: Array  # (batch, constraints, coordinates)
    hessian: Array  # (batch, constraints, coordinates, coordinates), or empty if all are linear
    equality: Array  # (constraints,)

    @classmethod
    def none(cls, points: Array) -> "Restrictions":
        batch, size = points.shape
        return cls(np.zeros((batch, 0)), np.zeros((batch, 0, size)), np.empty(0), np.zeros(0, bool))

    def take(self, which: Array) -> "Restrictions":
        hessian = self.hessian[which] if self.hessian.size else self.hessian
        return Restrictions(self.value[which], self.gradient[which], hessian, self.equality)

    def joined(self, other: "Restrictions") -> "Restrictions":
        hessian = np.empty(0)
        if self.hessian.size or other.hessian.size:
            hessian = np.concatenate([self._full_hessian(), other._full_hessian()], axis=1)
        return Restrictions(
            np.concatenate([self.value, other.value], axis=1),
            np.concatenate([self.gradient, other.gradient], axis=1),
            hessian,
            np.concatenate([self.equality, other.equality]),
        )

    def _full_hessian(self) -> Array:
        if self.hessian.size:
            return self.hessian
        return np.broadcast_to(0.0, (*self.gradient.shape, self.gradient.shape[-1]))

    def lagrangian(self, information: Array, multipliers: Array) -> Array:
        """The negative Hessian of loglik + multipliers . constraints."""
        if not self.hessian.size:
            return information
        return information - np.einsum("bc,bcqr->bqr", multipliers, self.hessian)


@dataclass(frozen=True)
class Step:
    direction: Array  # (batch, coordinates)
    decrement: Array  # (batch,) the direction's squared length, in standard errors
    multipliers: Array  # (batch, constraints)
    active: Array  # (batch, constraints)
    penalty: Array  # (batch, constraints) weights on squared violations, for the line search
    violation: Array  # (batch,) their weighted sum here
    information: Array  # (batch, coordinates, coordinates) of the Lagrangian


def newton_step(gradient: Array, information: Array, limits: Restrictions, active: Array) -> Step:
    """Maximise the local quadratic model; `active` is a guess at the constraints that bind."""
    scale = np.sqrt(np.maximum(np.abs(diagonal(information)), 1e-4))
    scaling, slope = outer(scale, scale), gradient / scale
    if not len(limits.equality):
        direction, decrement = _ascent(information / scaling, slope)
        nothing = limits.value
        return Step(direction / scale, decrement, nothing, active, nothing, nothing.sum(axis=1), information)

    normals = limits.gradient / scale[:, None, :]
    penalty = 1 / np.maximum(dot(normals, normals), 1e-300)
    reach = np.sqrt(penalty)
    active = active | limits.equality
    for attempt in reversed(range(2 * int((~limits.equality).sum()) + 1)):
        basis, mapping = orthonormal_rows(normals * active[..., None])
        lagrangian = limits.lagrangian(information, -times(transpose(mapping), times(basis, slope)))
        curvature = lagrangian / scaling
        across = transpose(basis) @ basis
        along = np.eye(len(across[0])) - across
        restoring = -times(transpose(basis), times(mapping, limits.value))
        remaining = slope - times(curvature, restoring)
        tangent, decrement = _ascent(along @ curvature @ along + across, times(along, remaining))
        direction = restoring + tangent
        multipliers = -times(transpose(mapping), times(basis, slope - times(curvature, direction)))
        margin = (limits.value + times(normals, direction)) * reach
        changed = _revised(active, margin, multipliers / reach, limits.equality)
        if not attempt or (changed == active).all():
            break
        active = changed
    violation = dot(penalty, shortfall(limits.value, active) ** 2)
    # The step must gain on the merit function even where the curvature across the constraints is negative.
    gain = dot(slope, direction) + dot(multipliers, times(normals, direction))
    # At a saddle the decrement also counts the curvature, which no penalty can turn into a gain.
    boost = np.maximum(1, (dot(tangent, remaining) - 2 * gain) / np.maximum(violation, 1e-12))
    return Step(direction / scale, decrement, multipliers, active, penalty * boost[:, None], violation, lagrangian)


def shortfall(values: Array, active: Array) -> Array:
    return np.where(active, values, np.minimum(values, 0))


def _revised(active: Array, margin: Array, pull: Array, equality: Array) -> Array:
    """Add the inequality that the step breaks most, or else release the one that holds it back most."""
    rows = np.arange(len(active))
    margin, pull = np.where(active, np.inf, margin), np.where(active & ~equality, pull, np.inf)
    broken, holding = margin.argmin(axis=1), pull.argmin(axis=1)
    add = margin[rows, broken] < -SLACK
    release = ~add & (pull[rows, holding] < -SLACK)
    revised = active.copy()
    revised[rows[add], broken[add]] = True
    revised[rows[release], holding[release]] = False
    return revised


def _ascent(curvature: Array, slope: Array) -> tuple[Array, Array]:
    """Newton's direction and decrement, with the curvature repaired where it is not positive."""
    sound = positive_definite(curvature, FLAT)
    if sound.all():
        direction = solve(curvature, slope[..., None])[..., 0]
        return direction, dot(direction, slope)
    direction = np.empty_like(slope)
    direction[sound] = solve(curvature[sound], slope[sound, :, None])[..., 0]
    values, vectors = np.linalg.eigh(curvature[~sound])
    along = times(transpose(vectors), slope[~sound])
    length = np.sqrt(dot(along, along))
    floor = np.clip(length / 20, 1e-8, 0.1)
    moves = along / np.maximum(np.abs(values), floor[:, None])
    # At a saddle the slope vanishes, and only the most negative curvature shows the way up.
    saddle = (values[:, 0] < SADDLE - 10 * length) & (length < 1e-3)
    moves[saddle, 0] += np.where(along[saddle, 0] < 0, -1.0, 1.0)
    direction[~sound] = times(vectors, moves)
    decrement = dot(direction, slope)
    decrement[np.flatnonzero(~sound)[saddle]] -= values[saddle, 0]
    return direction, decrement
