"""How far the model lets a profile go, so that the search need not find that out by failing."""

import numpy as np

from fiml.intervals.roots import Profiles
from fiml.numerics.arrays import Array, dot, quadratic, times


def parameter_bounds(profiles: Profiles) -> tuple[Array, Array]:
    """The lowest and highest value that the model's inequalities on a single parameter allow it."""
    restrictions = profiles.solution.restrictions.take(profiles.problem)
    along = times(restrictions.gradient, profiles.gradient)
    length = dot(profiles.gradient, profiles.gradient)[:, None]
    alone = along**2 > (1 - 1e-14) * length * quadratic(restrictions.gradient, np.eye(profiles.gradient.shape[1]))
    alone &= ~restrictions.equality & profiles.linear[:, None]
    if restrictions.hessian.size:
        alone &= ~restrictions.hessian.any(axis=(2, 3))
    with np.errstate(all="ignore"):
        bound = profiles.estimate[:, None] - restrictions.value * length / along
    bound = np.where(np.abs(bound) < 1e-12 * profiles.se[:, None], 0.0, bound)
    lowest = np.where(alone & (along > 0), bound, -np.inf).max(axis=1, initial=-np.inf)
    return lowest, np.where(alone & (along < 0), bound, np.inf).min(axis=1, initial=np.inf)
