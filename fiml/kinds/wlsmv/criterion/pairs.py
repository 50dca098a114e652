"""The second stage: each pair's correlation, by its likelihood in the rows that have both, with the margins held."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fiml.kinds.wlsmv.criterion.margins import Margin
from fiml.numerics import normal
from fiml.numerics.arrays import Array

LARGEST = 0.999
HALF_A_ROW = 0.5
UNRELIABLE = 1e-14  # a probability that is mostly rounding error

# Maps a pair's four handles (see `Margin`) and its correlation to the log-likelihood's derivatives in those five.
Scores = Callable[[Array, Array], Array]


def _polychoric(handles: Array, rho: Array) -> Array:
    h, k, root = handles[:2, None], handles[None, 2:], np.sqrt(1 - rho**2)
    signs = np.array([[1.0, -1.0], [-1.0, 1.0]])[..., None]
    probability = (signs * normal.bivariate_cdf(h, k, rho)).sum(axis=(0, 1))
    sides = [
        sign * normal.pdf(limit) * normal.between(*((other - rho * limit) / root))
        for this, other in ((handles[:2], handles[2:]), (handles[2:], handles[:2]))
        for sign, limit in zip((-1, 1), this, strict=True)
    ]
    slope = (signs * normal.bivariate_pdf(h, k, rho)).sum(axis=(0, 1))
    found = np.array([*sides, slope]) / np.maximum(probability, UNRELIABLE)
    found[4] = np.where(probability < UNRELIABLE, -rho / root**4, found[4])  # so rare a cell pulls towards 0
    return found


def _polyserial(handles: Array, rho: Array) -> Array:
    """The scores of a polyserial pair, in its four handles and the correlation. The ordinal variable comes first."""
    z, root = handles[2], np.sqrt(1 - rho**2)
    limits = (handles[:2] - rho * z) / root
    ratios = np.c_[[-1.0, 1.0]] * normal.pdf(limits) / np.maximum(normal.between(*limits), 1e-300)
    slope = (ratios * (rho * handles[:2] - z)).sum(axis=0) / root**3
    return np.array([*(ratios / root), -z - ratios.sum(axis=0) * rho / root, -np.ones(len(z)), slope])


def _pearson(handles: Array, rho: Array) -> Array:
    first, second, left = handles[0], handles[2], 1 - rho**2
    this, other, ones = (first - rho * second) / left, (second - rho * first) / left, np.ones(len(first))
    return np.array([-this, -ones, -other, -ones, this * other + rho / left])


class _Cells(NamedTuple):
    """A pair's distinct rows."""

    margins: tuple[Margin, Margin]
    rows: Array  # that have both
    cell_of_row: Array
    handles: Array  # (4, cells)
    weights: Array


def _cells(first: Margin, second: Margin, weights: Array, tabulated: bool) -> _Cells:
    rows = np.flatnonzero(first.seen & second.seen)
    if not tabulated or first.categories is None or second.categories is None:
        handles = np.vstack([first.handles[:, rows], second.handles[:, rows]])
        return _Cells((first, second), rows, np.arange(len(rows)), handles, weights[rows])
    shape = len(first.estimates) + 1, len(second.estimates) + 1
    cell = first.categories[rows] * shape[1] + second.categories[rows]
    table = np.bincount(cell, weights[rows], shape[0] * shape[1])
    if shape == (2, 2) and (table == 0).sum() == 1:
        # As in lavaan, the empty cell gets half a row, and the margins stay as they are.
        table += (
            min(HALF_A_ROW, table[table > 0].min()) * np.array([1, -1, -1, 1]) * (1 if table[0] * table[3] == 0 else -1)
        )
    down, across = np.indices(shape).reshape(2, -1)
    handles = np.array([*normal.limits_of(first.estimates, down), *normal.limits_of(second.estimates, across)])
    return _Cells((first, second), rows, cell, handles, table)


def correlations(pairs: Sequence[tuple[Margin, Margin]], weights: Array, tabulated: bool) -> tuple[Array, Array]:
    """The correlations of pairs of one kind, and the rows' influence on them, as (rows, pairs).

    `tabulated` says that there are no predictors.
    """
    scores: Scores = [_polychoric, _polyserial, _pearson][sum(margin.categories is None for margin in pairs[0])]
    each = [_cells(*pair, weights, tabulated) for pair in pairs]
    sizes, handles = [len(cells.weights) for cells in each], np.hstack([cells.handles for cells in each])
    owner = np.repeat(np.arange(len(pairs)), sizes)
    rho = _roots(scores, handles, np.concatenate([cells.weights for cells in each]), owner, len(pairs))
    found = np.split(scores(handles, rho[owner]), np.cumsum(sizes)[:-1], axis=1)
    return rho, np.array([_influence(cells, of_cells, weights) for cells, of_cells in zip(each, found, strict=True)]).T


def _roots(scores: Scores, handles: Array, weights: Array, owner: Array, count: int) -> Array:
    """The correlation at which each pair's score is 0, found by secant steps kept within a shrinking bracket."""
    # scipy.optimize.elementwise.find_root gives the same roots, but took 1.5 to 1.8 times as long on 5 to 25 items of
    # bfi. With a predictor this search is most of the fit, which then took 1.5 times as long.
    rho: Array = np.zeros(count)
    below, above = np.full(count, -LARGEST), np.full(count, LARGEST)
    before, last, going = rho, rho, np.ones(count, bool)
    for step in range(100):
        cells = going[owner] & (weights > 0)
        of_cells = scores(handles[:, cells], rho[owner[cells]])[4]
        slope, squares = (np.bincount(owner[cells], weights[cells] * of_cells**power, count) for power in (1, 2))
        below, above = np.where(slope > 0, rho, below), np.where(slope < 0, rho, above)
        proposal = rho + slope * ((rho - before) / (last - slope) if step else 1 / squares)
        proposal = np.where((proposal >= below) & (proposal <= above), proposal, (below + above) / 2)
        before, last, rho = rho, slope, np.where(going, proposal, rho)
        going &= np.abs(rho - before) > 1e-10
        if not going.any():
            break
    return rho


def _influence(cells: _Cells, scores: Array, weights: Array) -> Array:
    """Each row's influence on a correlation: through its own score, and through the first-stage estimates."""
    rows, of_rows, total = cells.rows, scores[:, cells.cell_of_row], np.zeros(len(weights))
    total[rows], weighted = of_rows[4], of_rows[4] * weights[rows]
    for margin, on_handles in zip(cells.margins, (of_rows[:2], of_rows[2:4]), strict=True):
        products = np.zeros(margin.handles.shape)
        products[:, rows] = on_handles * weighted
        total -= margin.influence @ (products.ravel() @ margin.directions.reshape(products.size, -1))
    return total / (weighted @ of_rows[4])
