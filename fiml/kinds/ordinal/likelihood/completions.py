"""Seeded draws of the missing values, categories included, given what each row has."""

from typing import NamedTuple

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.units import Units, distinct_units, positions
from fiml.model.table import ParameterTable
from fiml.numerics import normal
from fiml.numerics.arrays import Array, inverse

DRAWS = 10_000  # in all, if every row is incomplete
FEWEST_SWEEPS, MOST_SWEEPS = 4, 60
FORGOTTEN = 0.01  # what may be left of a chain's start


class Responses(NamedTuple):
    """One group's inputs, taken apart."""

    moments: Array
    thresholds: list[Array]  # each item's

    @classmethod
    def of(cls, table: ParameterTable, group: int, inputs: Array) -> "Responses":
        size, counts = len(table.position), [len(table.thresholds[name, group]) for name in table.items(group)]
        return cls(inputs[: size**2].reshape(size, size), np.split(inputs[size**2 :], np.cumsum(counts)[:-1]))

    def given(self, known: list[int], wanted: Array) -> tuple[Array, Array]:
        """The regression of the wanted variables on the constant and the known ones, and their residual covariances."""
        given = np.array([0, *known])
        across = self.moments[np.ix_(given, wanted)]
        slopes = inverse(self.moments[np.ix_(given, given)]) @ across
        return slopes, self.moments[np.ix_(wanted, wanted)] - across.T @ slopes


def incomplete_rows(table: ParameterTable, group: int, rows: RowStack) -> Array:
    present = rows.present[0]
    return np.flatnonzero(present[:, 0] & ~present[:, np.concatenate(positions(table, group))].all(axis=1))


def completions(table: ParameterTable, group: int, inputs: Array, rows: RowStack, count: int) -> Array:
    """Draw `count` completions of each row of one data set, as (rows, count, 1 + variables).

    They do not depend on the order of the rows.
    """
    (items, continuous), responses = positions(table, group), Responses.of(table, group, inputs)
    completed, rng = np.repeat(rows.values[0][:, None], count, axis=1), np.random.default_rng(group)
    for units in distinct_units(table, group, rows)[0]:
        order = np.argsort(units.unit_of_row, kind="stable")
        members, unit = units.rows[order], units.unit_of_row[order]
        given = np.hstack([np.ones((len(unit), 1)), units.values[unit]])
        latent = _responses_in_boxes(responses, items, units, unit, given, count, rng)
        for item, thresholds, drawn, seen in zip(
            items, responses.thresholds, latent, units.categories[unit].T, strict=True
        ):
            completed[members, :, item] = np.where(seen[:, None] < 0, np.searchsorted(thresholds, drawn), seen[:, None])
        if len(missing := np.setdiff1d(continuous, units.known)):
            slopes, cov = responses.given([*units.known, *items], missing)
            mean = (given @ slopes[: -len(items)])[:, None] + np.moveaxis(latent, 0, -1) @ slopes[-len(items) :]
            ends = np.full(mean.shape[:2], normal.FAR)
            noise = np.stack([normal.truncated(-ends, ends, _stratified(rng, ends.shape)) for _ in missing], axis=-1)
            completed[np.ix_(members, np.arange(count), missing)] = mean + noise @ np.linalg.cholesky(cov).T
    return completed


def _responses_in_boxes(
    responses: Responses, items: Array, units: Units, unit: Array, given: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw the latent responses (items, rows, count), by Gibbs sampling from a start inside each box."""
    slopes, cov = responses.given(list(units.known), items)
    mean, precision = (given @ slopes).T[..., None], inverse(cov)
    limits = [normal.limits_of(*pair) for pair in zip(responses.thresholds, units.categories[unit].T, strict=True)]
    lower, upper = np.array(limits).swapaxes(0, 1)[..., None] - mean
    sd, spread = np.sqrt(np.diag(cov))[:, None, None], np.diag(precision) ** -0.5
    drawn = np.repeat(sd * normal.truncated(lower / sd, upper / sd, np.array(0.5)), count, axis=2)
    on_others = np.eye(len(items)) - precision * spread[:, None] ** 2
    # Without the limits, which only speed it up, the chain forgets at Gauss-Seidel's rate.
    rate = np.abs(np.linalg.eigvals(inverse(np.tril(precision)) @ np.triu(precision, 1))).max()
    sweeps = int(np.clip(np.log(FORGOTTEN) / np.log(max(rate, FORGOTTEN)), FEWEST_SWEEPS, MOST_SWEEPS))
    for sweep in range(sweeps):
        for j, scale in enumerate(spread):
            centre = np.tensordot(on_others[j], drawn, 1)
            uniform = _stratified(rng, centre.shape) if sweep == sweeps - 1 else rng.random(centre.shape)
            drawn[j] = centre + scale * normal.truncated(
                (lower[j] - centre) / scale, (upper[j] - centre) / scale, uniform
            )
    return drawn + mean


def _stratified(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Stratified uniform draws: each row has one draw in each of its equal strata."""
    return (rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1) + rng.random(shape)) / shape[1]
