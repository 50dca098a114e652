"""Refusing at once a density whose likelihood is beyond reach, or does not exist at the starting values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.data.sample import Sample
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.integrals import Integrals
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.likelihood import Group
from fiml.kinds.density.integral.refinement import MOST_FOR_EACH_UNIT, MOST_IN_A_UNIT, MOST_POINTS
from fiml.kinds.density.integral.units import Units
from fiml.numerics.arrays import Array

GROWTH = 0.7  # in the log of a sum over counts, each time that it reaches four times as far
_FEWER = "Use fewer latent variables, integrate some out by hand in the density, or drop the rows that lack most."


def refuse_too_large(integrand: Integrand, groups: Sequence[Group], sample: Sample, advice: str = _FEWER) -> None:
    for number, group in enumerate(groups):
        for piece in sorted(group.units.pieces, key=lambda piece: -piece.shape.dimensions):
            dimensions, unit = piece.shape.dimensions, piece.units[0]
            if dimensions > rules.MOST_DIMENSIONS:
                need = f"an integral in {dimensions} dimensions, and the limit is {rules.MOST_DIMENSIONS}"
            elif integrand.size(piece) > MOST_IN_A_UNIT:
                need = f"the density at {integrand.size(piece):.3g} points, and the limit is {MOST_IN_A_UNIT:,}"
            else:
                continue
            raise FimlError(
                f"There are too many dimensions: {_row(sample, number, group, unit)} lacks "
                f"{listing(_lacking(integrand, group.units, unit))}, so it needs {need}. {advice}"
            )
    total = sum(integrand.total_size(group.units) for group in groups)
    if total > max(MOST_POINTS, MOST_FOR_EACH_UNIT * sample.n):
        raise FimlError(
            f"There are too many dimensions for so many rows: each step would need the density at {total:,} points, "
            f"and the limit is {MOST_POINTS:,}. {advice}"
        )


def refuse_bad_start(integrand: Integrand, groups: Sequence[Group], theta: Array, sample: Sample) -> None:
    for number, group in enumerate(groups):
        at_start = Integrals(integrand, group.units, theta[None], np.ones((1, len(group.units))))
        logliks = at_start.unit_logliks[0]
        if len(endless := [*np.flatnonzero(logliks == np.inf), *_with_growing_sums(at_start)]):
            unit = min(endless, key=lambda unit: len(_lacking(integrand, group.units, unit)))
            raise FimlError(
                f"The density does not integrate to 1: over {listing(_lacking(integrand, group.units, unit))}, which "
                f"{_row(sample, number, group, unit)} lacks, its integral is infinite at the starting values. Each "
                "variable that is missing or latent needs a whole density of its own, a predictor too."
            )
        if len(wrong := np.flatnonzero(~np.isfinite(logliks))):
            what, advice = "log-density", "Check its logarithms and divisions, or choose other starting values."
        elif len(wrong := np.flatnonzero(~np.isfinite(at_start.unit_scores[0]).all(axis=1))):
            what = "gradient of the log-density"
            advice = "Avoid the square root of 0; and in jnp.where, keep the branch that is not taken finite too."
        else:
            continue
        rows = np.flatnonzero(np.isin(group.unit_of_row[0], wrong))
        unit = group.unit_of_row[0, rows[0]]
        values = zip(integrand.names, group.units.points[:, unit], strict=True)
        shown = ", ".join([f"{name} = {value:.6g}" for name, value in values if not np.isnan(value)][:12])
        raise FimlError(
            f"The {what} is not finite at the starting values in {counted(len(rows), 'row')}, such as "
            f"{_row(sample, number, group, unit)}, where {shown}. {advice}"
        )


def _with_growing_sums(integrals: Integrals) -> list[int]:
    """Units whose sum over a missing count goes on growing as it reaches further. One is tried in each piece."""
    integrand, found = integrals.integrand, []
    for piece in (piece for piece in integrals.units.pieces if piece.shape.has_counts):
        # Only the counts' rule should change, so the continuous values are held at their first guess.
        point = integrals.units.points[:, piece.units[:1]].copy()
        for place in piece.integrated[0]:
            point[place] = integrand.range_at(place).natural(integrand.centre[place])[0]
        units = Units(integrand.ranges, point)
        ladder = [replace(integrand, levels={units.pieces[0].shape: level}) for level in (0, 2, 4)]
        if ladder[-1].size(units.pieces[0]) <= MOST_IN_A_UNIT:
            logs = [Integrals(rung, units, integrals.thetas, np.ones((1, 1))).unit_logliks[0, 0] for rung in ladder]
            if logs[0] + GROWTH < logs[1] < logs[2] - GROWTH:
                found.append(piece.units[0])
    return found


def _lacking(integrand: Integrand, units: Units, unit: int) -> list[str]:
    return [name for name, value in zip(integrand.names, units.points[:, unit], strict=True) if np.isnan(value)]


def _row(sample: Sample, number: int, group: Group, unit: int) -> str:
    place = int((group.unit_of_row[0] == unit).argmax())
    return replace(sample.rows, cluster=None).unit_name(number, place)
