"""What each row's categories add to the prediction of a factor from the row's continuous values."""

from dataclasses import replace

import numpy as np

from fiml.kinds.ordinal.likelihood.boxes import Boxes
from fiml.kinds.ordinal.likelihood.completions import Responses
from fiml.kinds.ordinal.likelihood.rule import Rule
from fiml.kinds.ordinal.likelihood.scheme import Schemes
from fiml.kinds.ordinal.likelihood.units import Units
from fiml.model.table import ParameterTable
from fiml.numerics import normal
from fiml.numerics.arrays import Array, diagonal, inverse, quadratic

DIGITS = (10.0, 6.0, 4.0)
MOST_WORK = 2e10  # for each factor
SHIFT = 0.01  # of a factor's SD
SETTLED, MOST_SWEEPS, BLOCK_CELLS = 1e-7, 100, 4_000_000


def posterior_moments(
    table: ParameterTable, group: int, inputs: Array, patterns: list[Units], places: Array
) -> tuple[Array, Array]:
    """Each row's means and variances (rows, places), in the solver's units."""
    responses, items = Responses.of(table, group, inputs), [table.position[name] for name in table.items(group)]
    rule = _affordable(Rule({group: Schemes(table, group)}, {group: inputs}, DIGITS[0]), group, patterns)
    means, variances = np.empty((2, sum(len(units.rows) for units in patterns), len(places)))
    for units in patterns:
        slopes, cov = responses.given(list(units.known), np.array([*items, *places]))
        of_items, prior = np.split(slopes[0] + units.values @ slopes[1:], [len(items)], axis=1)
        across, spread = cov[len(items) :, : len(items)], np.diag(cov)[len(items) :]
        moved, shrunk = np.full((2, len(units), len(places)), np.nan)
        if rule:
            moved, shrunk = _by_integration(rule, group, units, responses, across, spread)
        if np.isnan(shrunk).any():
            moved, shrunk = _by_propagation(units, responses, of_items, cov[: len(items), : len(items)], across)
        means[units.rows], variances[units.rows] = (
            part[units.unit_of_row] for part in (prior + moved, spread + shrunk)
        )
    return means, variances


def _affordable(finest: Rule, group: int, patterns: list[Units]) -> Rule | None:
    for rule in (replace(finest, digits=digits) for digits in DIGITS):
        grids = [(rule.grid(group, units.known), len(units)) for units in patterns]
        if sum(grid.work.total(rows) for grid, rows in grids) < MOST_WORK and all(
            grid.is_affordable(rows) for grid, rows in grids
        ):
            return rule
    return None


def _by_integration(
    rule: Rule, group: int, units: Units, responses: Responses, across: Array, spread: Array
) -> tuple[Array, Array]:
    """How the categories change each factor's mean and variance, by numerical integration.

    Tilting a factor's density only shifts the thresholds, so its cumulants are derivatives of a box's log-probability.
    """

    def logliks(shifts: Array) -> Array:
        shifted = (cuts - shift for cuts, shift in zip(responses.thresholds, shifts, strict=True))
        inputs = np.concatenate([responses.moments.ravel(), *shifted])
        return Boxes(rule, group, units, inputs).logliks(np.ones(len(units), bool))

    steps, here = SHIFT / np.sqrt(np.maximum(spread, 1e-12)), logliks(np.zeros(across.shape[1]))[:, None]
    up, down = (np.transpose([logliks(shifts) for shifts in sign * steps[:, None] * across]) for sign in (1, -1))
    return (up - down) / (2 * steps), (up + down - 2 * here) / steps**2


def _by_propagation(units: Units, responses: Responses, mean: Array, cov: Array, across: Array) -> tuple[Array, Array]:
    """The same changes by expectation propagation (Cunningham, Hennig and Lacoste-Julien 2011).

    It is used where no grid is affordable.
    """
    limits = [normal.limits_of(*pair) for pair in zip(responses.thresholds, units.categories.T, strict=True)]
    lower, upper = np.transpose(limits, (1, 2, 0)) - mean
    precision, size = inverse(cov), max(BLOCK_CELLS // cov.size, 1)
    slopes, parts = across @ precision, []
    for first in range(0, len(units), size):
        centre, inside = _in_boxes(precision, lower[first : first + size], upper[first : first + size])
        parts.append((centre @ slopes.T, quadratic(slopes[None], inside - cov)))
    moved, shrunk = map(np.concatenate, zip(*parts, strict=True))
    return moved, shrunk


def _in_boxes(precision: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The approximate means and covariances of normal responses truncated to boxes.

    Each pair of limits is replaced by the normal term that has the same effect on its response's mean and variance.
    """
    weight, pull = np.zeros((2, *lower.shape))
    for _ in range(MOST_SWEEPS):
        cov = inverse(precision + weight[..., None] * np.eye(len(precision)))
        mean = (cov @ pull[..., None])[..., 0]
        variance = 1 / (1 / diagonal(cov) - weight)  # without the response's own term
        centre, sd = variance * (mean / diagonal(cov) - pull), np.sqrt(variance)
        a, b = (lower - centre) / sd, (upper - centre) / sd
        mass = np.maximum(normal.between(a, b), 1e-300)
        shift = (normal.pdf(a) - normal.pdf(b)) / mass
        left = variance * (1 + (a * normal.pdf(a) - b * normal.pdf(b)) / mass - shift**2)
        if np.abs([centre + sd * shift - mean, left - diagonal(cov)]).max() < SETTLED:
            break
        # Damped, since all terms move at once.
        weight += 0.7 * (1 / left - 1 / variance - weight)
        pull += 0.7 * ((centre + sd * shift) / left - centre / variance - pull)
    return mean, cov
