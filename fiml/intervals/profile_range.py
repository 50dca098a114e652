"""How far the model lets a profile go, so that the search need not find that out by failing."""

import numpy as np

from fiml.intervals.roots import Profiles
from fiml.numerics.arrays import Array, dot, quadratic, times

INSIDE = 2e-5  # of an edge, in the solver's units
STEPS, STRIDE = 10, 2.0  # in standard errors
PARALLEL = 1 - 1e-6


def allowed_range(profiles: Profiles) -> tuple[Array, Array]:
    floor, ceiling = _parameter_bounds(profiles)
    if profiles.solution.constraints.edges:
        floor = np.fmax(floor, np.minimum(_value_at_an_edge(profiles, -1), profiles.estimate))
        ceiling = np.fmin(ceiling, np.maximum(_value_at_an_edge(profiles, 1), profiles.estimate))
    return floor, ceiling


@np.errstate(all="ignore")
def _value_at_an_edge(profiles: Profiles, side: int) -> Array:
    """The estimand's value at the edge of the admissible estimates, or NaN if no edge bounds it on this side.

    It walks along the estimand's gradient to the first edge, which is a bound only if the estimand is constant along
    it.
    """
    edges, tasks = profiles.solution.constraints.edges, np.arange(len(profiles.se))
    assert edges
    points = profiles.solution.point[profiles.problem]
    direction = side * profiles.gradient * (profiles.se / dot(profiles.gradient, profiles.gradient))[:, None]
    for _ in range(STEPS):
        margins, normals = edges.margins(points)
        slopes = times(normals, direction)
        room = np.where(slopes < -1e-9, (INSIDE - margins) / slopes, np.inf)
        step = np.minimum(room.min(axis=1), STRIDE)
        points = points + step[:, None] * direction
    normal, (value, gradient, _) = normals[tasks, room.argmin(axis=1)], profiles.estimands_at(tasks, points, order=1)
    level = dot(normal, gradient) ** 2 > PARALLEL * dot(normal, normal) * dot(gradient, gradient)
    return np.where(level & (np.abs(step) < 1e-6), value, np.nan)


def _parameter_bounds(profiles: Profiles) -> tuple[Array, Array]:
    """The lowest and highest value that the model's inequalities on a single parameter allow it."""
    restrictions = profiles.solution.restrictions.take(profiles.problem)
    along = times(restrictions.gradient, profiles.gradient)
    length = dot(profiles.gradient, profiles.gradient)[:, None]
    alone = along**2 > (1 - 1e-14) * length * quadratic(restrictions.gradient, np.eye(profiles.gradient.shape[1]))
    alone &= ~restrictions.equality & ~profiles.solution.constraints.is_edge & profiles.linear[:, None]
    if restrictions.hessian.size:
        alone &= ~restrictions.hessian.any(axis=(2, 3))
    with np.errstate(all="ignore"):
        bound = profiles.estimate[:, None] - restrictions.value * length / along
    bound = np.where(np.abs(bound) < 1e-12 * profiles.se[:, None], 0.0, bound)
    lowest = np.where(alone & (along > 0), bound, -np.inf).max(axis=1, initial=-np.inf)
    return lowest, np.where(alone & (along < 0), bound, np.inf).min(axis=1, initial=np.inf)
