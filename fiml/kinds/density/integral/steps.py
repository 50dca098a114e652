"""Equations whose probabilities become a step in a variable that is integrated out.

That happens under separation by a continuous predictor that has missing values. No rule integrates a step to many
digits, and the curvature there is noise. So such a ridge is judged by heights alone, to the accuracy of the rule, and
all of the equation's coefficients are taken to run off together.
"""

from collections.abc import Sequence

import numpy as np

from fiml.kinds.density.integral.likelihood import IntegratedLikelihood
from fiml.likelihood.solver import Maximum
from fiml.numerics.arrays import Array, positive_definite, unit_diagonal

STEEPER = 10  # times, that the coefficients are made
ROUGHLY_LEVEL = 0.05  # in log-likelihood
SETTLED = 0.02  # standard errors, by which a finer rule would move an estimate


def is_settled(likelihood: IntegratedLikelihood, maximum: Maximum) -> Array:
    """Flag the problems whose maximum is an ordinary one, which no finer rule is known to move."""
    curved = positive_definite(unit_diagonal(maximum.information), 1e-12) | maximum.active.any(axis=1)
    return maximum.converged & curved & (not likelihood.drift.estimates > SETTLED)


def step_heading(likelihood: IntegratedLikelihood, maximum: Maximum, equations: Sequence[Array]) -> Array:
    """The move that would double the coefficients of a single problem's steps; 0 in all other coordinates.

    Each of the `equations` holds the places of the parameters that make one outcome steeper if they grow together.
    """
    coordinates, height = likelihood.coordinates, maximum.loglik[0]
    own, heading = maximum.point[0] - coordinates.point(np.zeros(maximum.point.shape))[0], 0 * maximum.point[0]
    for places in equations:
        move = np.where(np.isin(np.arange(len(own)), places) & (heading == 0), own, 0)
        if move.any():
            steeper, flat = (likelihood.evaluate(maximum.point + times * move).loglik[0] for times in (STEEPER, -0.999))
            if steeper > height - ROUGHLY_LEVEL - 4 * likelihood.error and not flat > height - 1:
                heading += move
    return heading
