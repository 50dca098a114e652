"""Retrying failed refits with the estimates kept admissible, as an ordinary fit does when it finds no maximum."""

import numpy as np

from fiml.estimands.constraints import ModelConstraints
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.quasi_newton import Refitted
from fiml.likelihood.solver import maximize
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array


def rescue(found: Refitted, coordinates: Coordinates, likelihood: Likelihood, start: Array, tolerance: float) -> None:
    failed = np.flatnonzero(~found.converged)
    if len(failed) and (held := coordinates.held_admissible()):
        again = maximize(
            likelihood.take(failed),
            start[failed],
            ModelConstraints(held),
            tolerance=tolerance,
            most_evaluations=60,
            cold=True,
        )
        reached = failed[again.converged]
        found.point[reached], found.loglik[reached] = (
            (again.point + again.remainder)[again.converged],
            again.loglik[again.converged],
        )
