"""Starting values with ordinal variables: rough moments for their responses, and then thresholds to match."""

import numpy as np

from fiml.model.path_coordinates import raw_moments
from fiml.model.start import start_values
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, diagonal, inverse, outer, positive_definite, unit_diagonal

Cuts = dict[tuple[str, int], Array]  # by item and group: the normal quantiles of its cumulative shares

LEAST_RESIDUAL = 0.1  # of a response's variance
LEAST_GAP = 0.01


def ordinal_start(
    table: ParameterTable, means: Array, covs: Array, cuts: Cuts, jitter: np.random.Generator | None = None
) -> Array:
    """Starting values, from `means` and `covs` in which the latent responses are standardized.

    The result is admissible if the fixed values allow it.
    """
    means, sds = means.copy(), np.ones(means.shape)
    for (name, group), quantiles in cuts.items():
        where = group, table.position[name] - 1
        means[where], sds[where] = _mean_and_sd(table, name, group, covs[group], quantiles)
    theta = _admissible(table, start_values(table, means, covs * outer(sds, sds), jitter))
    return _with_thresholds(table, theta, cuts)


def _mean_and_sd(table: ParameterTable, name: str, group: int, cov: Array, quantiles: Array) -> tuple[float, float]:
    """A latent response's mean and SD, on the scale set by its fixed thresholds, residual variance or scale factor."""
    rows, variance, place = table.thresholds[name, group], table.variances[name, group], table.position[name] - 1
    fixed = np.array([row.fixed for row in rows], float)
    known, sd = ~np.isnan(fixed), 1.0
    if known.sum() > 1:
        sd = max(np.ptp(fixed[known]) / np.ptp(quantiles[known]), LEAST_GAP)
    elif (name, group) not in table.exogenous and (variance.remainder or variance.fixed):
        given = table.predictors(group) if variance.remainder else table.observed
        places = [place, *(table.position[other] - 1 for other in given if other != name)]
        unexplained = 1 / inverse(unit_diagonal(cov[np.ix_(places, places)]))[0, 0]
        scale = table.find(f"{name}~*~{name}", group).fixed if variance.remainder else None
        sd = np.sqrt((variance.fixed or (scale or 1) ** -2) / max(unexplained, LEAST_RESIDUAL))
    return (float(np.mean(fixed[known] - sd * quantiles[known])) if known.any() else 0.0), sd


def _admissible(table: ParameterTable, theta: Array) -> Array:
    """Shrink what explains the responses until each has some variance left, and so has each factor."""
    cells = table.cells
    slopes = np.unique(cells.free[cells.is_path & (cells.source > 0) & (cells.free >= 0)])
    moment = cells.is_covariance & (cells.free >= 0)
    covariances = np.unique(cells.free[moment & (cells.target != cells.source)])
    of_factors = np.unique(cells.free[moment & (cells.target == cells.source) & (cells.target > len(table.observed))])
    for _ in range(60):
        values, explained, collinear = table.values(theta), False, False
        for group in range(len(table.blocks)):
            residual = table.matrices(values, group)[1]
            left = diagonal(residual)[cells.target[[place for place, _ in table.remainders(group)]]]
            scales = values[[place for _, place in table.remainders(group)]]
            explained |= not (left * scales**2 > LEAST_RESIDUAL).all()
            kept = [table.position[name] for name in table.variables if name not in table.predictors(group)]
            kept = [place for place in kept if residual[place, place] > 0]
            collinear |= not positive_definite(unit_diagonal(residual[np.ix_(kept, kept)])[None], 0.03)[0]
        if not (explained or collinear):
            break
        theta[covariances] *= 0.8
        theta[slopes] *= 0.95 if explained else 1
        theta[of_factors] *= 0.8 if explained else 1
    return theta


def _with_thresholds(table: ParameterTable, theta: Array, cuts: Cuts) -> Array:
    values = table.values(theta)
    moments = [raw_moments(table, values, group) for group in range(len(table.blocks))]
    totals, counts = np.zeros((2, len(theta) + 1))  # fixed thresholds fall into the last place
    for (name, group), rows in table.thresholds.items():
        (mean, cov), place = moments[group], table.position[name] - 1
        guesses = mean[place] + np.sqrt(np.abs(cov[place, place])) * cuts[name, group]
        free = [row.free for row in rows]
        np.add.at(
            totals, free, [guess if row.start is None else row.start for row, guess in zip(rows, guesses, strict=True)]
        )
        np.add.at(counts, free, 1)
    theta = np.where(counts[:-1] > 0, totals[:-1] / np.maximum(counts[:-1], 1), theta)
    for _ in range(len(table.thresholds)):  # putting one item's in order may disturb those that it is tied to
        if not sum(_put_in_order(theta, [(row.free, row.fixed) for row in rows]) for rows in table.thresholds.values()):
            break
    return theta


def _put_in_order(theta: Array, thresholds: list[tuple[int, float | None]]) -> bool:
    """Move one item's free thresholds in `theta` into increasing order, and return whether they were out of order."""
    values = np.array([theta[free] if fixed is None else fixed for free, fixed in thresholds])
    if (np.diff(values) > 0).all():
        return False
    is_free = np.array([fixed is None for _, fixed in thresholds])
    for place in np.flatnonzero(is_free[1:]) + 1:
        values[place] = max(values[place], values[place - 1] + LEAST_GAP)
    for place in np.flatnonzero(is_free[:-1])[::-1]:
        values[place] = min(values[place], values[place + 1] - LEAST_GAP)
    theta[np.array([free for free, _ in thresholds])[is_free]] = values[is_free]
    return True
