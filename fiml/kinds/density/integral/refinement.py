"""Choosing, for each shape of integral, the coarsest rule that a finer one would not change."""

from dataclasses import replace

import numpy as np

from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.likelihood import IntegratedEvaluation, IntegratedLikelihood
from fiml.kinds.density.integral.units import Shape
from fiml.likelihood.interface import Drift
from fiml.numerics.arrays import Array

# How far a finer rule may move an estimate, in standard errors, and the log-likelihood; by the most points it may have.
STILL = ((300_000, Drift(1e-5, 1e-5)), (3_000_000, Drift(1e-3, 1e-3)), (np.inf, Drift(0.01, 0.1)))
QUICK_CHECK = 1_000_000  # points
MOST_POINTS = 30_000_000  # of one shape, in a rule that is only a check
MOST_FOR_EACH_UNIT = 400  # points that are affordable however many the units
MOST_IN_A_UNIT = 4_000_000


def refined(likelihood: IntegratedLikelihood, point: Array, cov: Array) -> IntegratedLikelihood:
    """The likelihood on rules that are fine enough at this point (1, coordinates), with what finer ones would change.

    `cov` is the covariance matrix of the estimates in those coordinates, or NaN if there is none.
    """
    pieces = (piece for group in likelihood.groups for piece in group.units.pieces)
    going, drifts = {piece.shape for piece in pieces if any(piece.shape)}, dict[Shape, Drift]()
    while going:
        checks = {shape: _checking_level(likelihood, shape) for shape in going}
        drifts |= {shape: Drift() for shape, level in checks.items() if level is None}
        levels = {shape: level for shape, level in checks.items() if level is not None}
        here, there = likelihood.at(point), _on(likelihood, levels).evaluate(point)
        assert isinstance(here, IntegratedEvaluation)
        going = set()
        for shape, level in levels.items():
            drifts[shape], finer = _drift(here, there, shape, cov), {shape: likelihood.integrand.level(shape) + 1}
            allowed = next(drift for most, drift in STILL if _points(likelihood, shape, level)[0] <= most)
            if not np.less(drifts[shape], allowed).all() and _checking_level(_on(likelihood, finer), shape):
                likelihood = _on(likelihood, finer)
                going.add(shape)
    return replace(likelihood, drift=Drift(*np.sum([(0.0, 0.0), *drifts.values()], axis=0).tolist()))


def _on(likelihood: IntegratedLikelihood, levels: dict[Shape, int]) -> IntegratedLikelihood:
    integrand = likelihood.integrand
    return replace(likelihood, integrand=replace(integrand, levels={**integrand.levels, **levels}))


def _points(likelihood: IntegratedLikelihood, shape: Shape, level: int) -> tuple[int, int, int]:
    """For the integrals of one shape: their points in all, the most in any one of them, and their number."""
    integrand = replace(likelihood.integrand, levels={shape: level})
    pieces = [piece for group in likelihood.groups for piece in group.units.pieces if piece.shape == shape]
    sizes, counts = [integrand.size(piece) for piece in pieces], [len(piece.units) for piece in pieces]
    return sum(size * count for size, count in zip(sizes, counts, strict=True)), max(sizes), sum(counts)


def _checking_level(likelihood: IntegratedLikelihood, shape: Shape) -> int | None:
    """The rule to check the present one by, or None if no finer one is affordable.

    Two Gauss-Hermite rules can agree because both miss a second peak, so a wide rule is taken where it is quick.
    """
    finer = range(likelihood.integrand.level(shape) + 1, rules.level_count(shape.dimensions))
    wide = next((level for level in finer if rules.is_wide(shape.dimensions, level)), None)
    if wide is not None and _points(likelihood, shape, wide)[0] <= QUICK_CHECK:
        return wide
    if not finer:
        return None
    total, largest, count = _points(likelihood, shape, finer[0])
    return finer[0] if total <= max(MOST_POINTS, MOST_FOR_EACH_UNIT * count) and largest <= MOST_IN_A_UNIT else None


@np.errstate(all="ignore")
def _drift(here: IntegratedEvaluation, there: IntegratedEvaluation, shape: Shape, cov: Array) -> Drift:
    """How far the finer rule for this shape would move the estimates, by one Newton step, and the log-likelihood."""
    pull, rises = np.zeros(len(cov)), []
    for used, finer, inputs in zip(here.integrals, there.integrals, here.inputs, strict=True):
        for units in (piece.units for piece in used.units.pieces if piece.shape == shape):
            weights = used.weights[0, units]
            pull += inputs.jacobian[0] @ (weights @ (finer.unit_scores[0, units] - used.unit_scores[0, units]))
            rises.append(weights * (finer.unit_logliks[0, units] - used.unit_logliks[0, units]))
    moves, rise = np.nan_to_num(np.abs(cov @ pull) / np.sqrt(np.diag(cov))), np.concatenate(rises)
    # Errors that cancel here need not cancel elsewhere.
    return Drift(float(moves.max()), float(np.nan_to_num(max(abs(rise.sum()), np.linalg.norm(rise)), nan=np.inf)))
