"""Whether a density integrates to 1, as it must over whatever is missing or latent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.integrand import Integrand
from fiml.kinds.density.integral.likelihood import Group
from fiml.kinds.density.integral.units import Units
from fiml.numerics.arrays import Array

ROWS_TRIED = 3
MOST_POINTS = 1_000_000
MOST_SUBSETS = 15
ENDLESS = 50.0  # the log of a total that only the rule's reach keeps finite
EXACT = 0.005  # a total this close to 1 needs no finer rule
TOLERANCE = 0.04  # a rule's own error may be this large, with a kink or heavy tails


class Total(NamedTuple):
    """The density's integral over some variables, in the row where it is furthest from 1."""

    log: float
    tilt: float  # the largest derivative of that log in a parameter, over the standard deviation of its score
    integrand: Integrand  # with the rule that gave these figures
    is_sure: bool  # whether that rule reaches everywhere, and agrees with the one before it

    @property
    def is_constant(self) -> bool:
        return bool(np.isfinite(self.log) and self.tilt < TOLERANCE)

    @property
    def is_one(self) -> bool:
        return self.is_constant and abs(self.log) < TOLERANCE


class Verdict(NamedTuple):
    caveat: str = ""
    is_harmless: bool = True  # to the search, which may otherwise find no maximum


def check_normalization(integrand: Integrand, groups: Sequence[Group], theta: Array, when: str) -> Verdict:
    """Say whether the density fails to integrate to 1, or raise an error if that surely spoils the estimates.

    A column that is never missing needs no whole density: it may lack a constant, or be conditioned on.
    """
    lacked = np.any([np.isnan(group.units.points).any(axis=1) for group in groups], axis=0)
    modelled, units = np.array([kind is not None for kind in integrand.ranges]), groups[0].units
    total = total_of(integrand, units, theta, modelled) if lacked.any() else None
    if total is None:
        return Verdict()
    complete, names = np.flatnonzero(modelled & ~lacked), np.array(integrand.names)
    for held in islice(_subsets(complete.tolist()), 0 if total.is_one else MOST_SUBSETS):
        rest = total_of(integrand, units, theta, modelled & ~np.isin(np.arange(len(names)), held))
        if rest is not None and (rest.is_one or (rest.is_constant and not total.is_constant)):
            total, modelled[list(held)] = rest, False
            break
    # Where the total is 1, even chances for a list of values were written down, and so are meant.
    ranges = {place: integrand.range_at(place) for place in np.flatnonzero(lacked).tolist()}
    doubted = [place for place, kind in ranges.items() if kind.name == "unit" or (kind.values and not total.is_one)]
    if total.is_constant and (flat := [at for at in doubted if _is_uniform(integrand, units, theta, modelled, at)]):
        return Verdict(
            f"The density has no term for {listing(names[flat])}, so where that is missing or latent, all values in "
            "its range are taken as equally likely. Unless that is so, the estimates are wrong. Add its own density."
        )
    if total.is_one:
        return Verdict()
    fact = f"The density does not integrate to 1 over {listing(names[modelled])}: at {when}, its integral"
    if total.is_constant:
        return Verdict(
            f"{fact} is {np.exp(total.log):.4g}. That does not change with the parameters, so the estimates and their "
            "intervals are right, but the log-likelihood, AIC and BIC are off by a constant."
        )
    fact += " changes with the parameters." if total.log < ENDLESS else " is infinite."
    advice = f"Write the whole density of what is missing or latent ({listing(names[lacked])}), with every term."
    if total.is_sure and not len(complete):
        misplaced = " A given column whose density it holds belongs in variables." * (not modelled.all())
        raise FimlError(f"{fact} {advice}{misplaced}")
    excuse = (
        f"it lacks only terms in the complete {listing(names[complete])} that hold no parameter, such as log y! or "
        "the density of a censoring time; or it gives a censored value its probability"
    )
    excuse = excuse if len(complete) else "it has peaks that the rule of integration missed"
    return Verdict(f"{fact} The estimates are wrong unless {excuse}. {advice}", is_harmless=False)


def _is_uniform(integrand: Integrand, units: Units, theta: Array, modelled: Array, place: int) -> bool:
    """Whether a bounded variable's own density is the same at two of its values, whatever the parameters."""
    values, points, totals = integrand.range_at(place).values or (0.2, 0.7), units.points.copy(), []
    for value in (values[0], values[-1]):
        points[place] = value
        total = total_of(integrand, Units(units.ranges, points), theta, modelled & (np.arange(len(points)) != place))
        if total is None or not total.is_constant:
            return False
        totals.append(total.log)
    return abs(totals[0] - totals[1]) < TOLERANCE


def _subsets(places: list[int]) -> Iterator[tuple[int, ...]]:
    """Those with all, or all but a few, come first: a model has more predictors than outcomes."""
    for size in range(len(places), 0, -1):
        yield from combinations(places, size)


def total_of(integrand: Integrand, units: Units, theta: Array, over: Array) -> Total | None:
    """The integral over these variables in a few rows, on ever finer rules; or None if it is beyond reach."""
    points = units.points[:, np.linspace(0, len(units) - 1, ROWS_TRIED).astype(int)].copy()
    points[over] = np.nan
    blank = Units(integrand.ranges, points[:, :1] if (np.isnan(points) | (points == points[:, :1])).all() else points)
    (piece,), total = blank.pieces, None
    dimensions = piece.shape.dimensions
    for level in range(rules.level_count(dimensions) if dimensions <= rules.MOST_DIMENSIONS else 0):
        rung = replace(integrand, levels={piece.shape: level})
        if rung.size(piece) * len(blank) > MOST_POINTS:
            break
        log, tilt = _log_and_tilt(rung, blank, theta)
        if np.isnan(log + tilt) or log == -np.inf:
            return None
        agrees = not any(piece.shape) or (total is not None and abs(log - total.log) < EXACT / 5)
        total = Total(log, tilt, rung, log == np.inf or (agrees and rules.is_wide(dimensions, level)))
        if total.is_sure or max(abs(log), tilt) < EXACT:
            break
    return total


@np.errstate(all="ignore")
def _log_and_tilt(integrand: Integrand, units: Units, theta: Array) -> tuple[float, float]:
    logs, tilts = [], []
    for part in integrand.posteriors(units, theta[None], np.ones((1, len(units)), bool)):
        logs.append(part.loglik)
        if not np.isfinite(part.loglik).all():
            return float(part.loglik.sum()), 0.0
        scores = integrand.kernels.scores(theta[None], np.zeros(len(part.share), int), part.points)
        mean, square = (np.add.reduceat(scores**power * part.share[:, None], part.firsts) for power in (1, 2))
        tilts.append(np.where(square > 1e-20, np.abs(mean) / np.sqrt(square), 0).max())
    return float(max(np.concatenate(logs), key=abs)), float(max(tilts))
