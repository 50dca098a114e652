"""The parts of the integrand on a grid, each with its scores: the items that share a scope, and the axes' density.

A `marginal` is a weight for each of the part's points and, in a `Potential`, each row.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from fiml.kinds.ordinal.likelihood.rule import Grid
from fiml.kinds.ordinal.likelihood.scheme import ROW
from fiml.numerics import normal
from fiml.numerics.arrays import Array, long_product, transpose
from fiml.numerics.contraction import Axes

TINY = 1e-300
FEWEST_TABULATED = 50  # rows
BELOW = np.array([[1], [0]])  # how far each limit's threshold is below the category's number
SIGNS = np.array([-1.0, 1.0])[:, None, None]


class _Item:
    """Phi(upper) - Phi(lower), where each limit is a threshold less slopes x less loadings z.

    Without continuous variables, it is worked out once for each category.
    """

    def __init__(self, grid: Grid, flat: Array, item: int, mesh: Array, categories: Array, values: Array) -> None:
        scheme, places = grid.scheme, grid.scheme.places
        cuts, on_row = places.thresholds[scheme.split.owners == item], places.loadings[item]
        slopes, loadings = on_row[1 : 1 + values.shape[1]], on_row[scheme.columns[list(scheme.scopes[item])]]
        self.columns, self._cuts = np.concatenate([cuts, slopes, loadings]), len(cuts)
        self.state: Array | slice = slice(None)
        if not values.shape[1]:
            self.state, categories, values = categories + 1, np.arange(-1, len(cuts) + 1), np.zeros((len(cuts) + 2, 0))
        self._categories, self._values, self._mesh = categories, values, mesh
        limits = np.array(normal.limits_of(flat[cuts], categories))
        shift = (values @ flat[slopes])[:, None] + mesh @ flat[loadings]
        self._limits = limits[..., None] - shift * (np.abs(limits) != normal.FAR)[..., None]
        self.probability = np.maximum(normal.between(*self._limits), TINY)

    @cached_property
    def _ratios(self) -> Array:
        """The log-probability's derivative in each limit: (2, states, points)."""
        return SIGNS * normal.pdf(self._limits) / self.probability

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """A limit's gradient is a part from the state (2, states, columns) plus one from the point."""
        by_state, by_point = (
            np.zeros((2, len(self._categories), len(self.columns))),
            np.zeros((len(self._mesh), len(self.columns))),
        )
        by_state[..., : self._cuts] = (self._categories - BELOW)[..., None] == np.arange(self._cuts)
        first = self._cuts + self._values.shape[1]
        by_state[..., self._cuts : first], by_point[:, first:] = -self._values, -self._mesh
        return by_state, by_point

    def scores(self) -> Array:
        """The gradient of the item's log-probability, as (states, points, columns)."""
        by_state, by_point = self._directions
        along_state = self._ratios.transpose(1, 2, 0) @ by_state.swapaxes(0, 1)
        return along_state + self._ratios.sum(axis=0)[..., None] * by_point

    def row_gradients(self, marginal: Array) -> Array:
        if not isinstance(self.state, slice):
            by_state = marginal @ self.scores().swapaxes(0, 1).reshape(len(self._mesh), -1)
            return by_state.reshape(len(marginal), len(self._categories), -1)[np.arange(len(marginal)), self.state]
        (by_state, by_point), weighted = self._directions, self._ratios * marginal
        return (weighted.sum(axis=2)[..., None] * by_state).sum(axis=0) + weighted.sum(axis=0) @ by_point

    def _weighted_ratios(self, marginal: Array) -> Array:
        """The derivatives in each limit, weighted by the marginal, as (limits of all states, points)."""
        if not isinstance(self.state, slice):
            marginal = 1.0 * (np.arange(len(self._categories))[:, None] == self.state) @ marginal
        return (self._ratios * marginal).reshape(-1, len(self._mesh))

    def gradient(self, marginal: Array) -> Array:
        (by_state, by_point), weight = self._directions, self._weighted_ratios(marginal)
        return weight.sum(axis=1) @ by_state.reshape(len(weight), -1) + weight.sum(axis=0) @ by_point

    def second(self, marginal: Array) -> Array:
        """The weighted sum of the probability's Hessian over the probability."""
        weight = self._weighted_ratios(marginal) * -self._limits.reshape(-1, len(self._mesh))
        by_state, by_point = self._directions[0].reshape(len(weight), -1), self._directions[1]
        mixed = long_product(by_state, weight) @ by_point
        pure = long_product(by_state * weight.sum(axis=1)[:, None], by_state)
        pure += (by_point.T * weight.sum(axis=0)) @ by_point
        return pure + mixed + mixed.T


class Potential:
    """The product of the items that have this scope, divided by its largest value in each row."""

    def __init__(self, grid: Grid, flat: Array, scope: Axes, categories: Array, values: Array) -> None:
        mesh, self.axes = grid.mesh(scope), (ROW, *scope)
        self._items = [_Item(grid, flat, j, mesh, categories[:, j], values) for j in grid.scheme.potentials[scope]]
        self.columns = np.concatenate([item.columns for item in self._items])
        logs = sum((np.log(item.probability)[item.state] for item in self._items), start=np.zeros(()))
        self.log_scale = logs.max(axis=1)
        self.value = _exp(logs - self.log_scale[:, None]).reshape(len(categories), *grid.shape(scope))

    @cached_property
    def _scores(self) -> Array:
        return np.concatenate([item.scores()[item.state] for item in self._items], axis=2)

    @cached_property
    def scored(self) -> Array:
        return self.value[..., None] * self._scores.reshape(*self.value.shape, -1)

    def row_gradients(self, marginal: Array) -> Array:
        if "_scores" in vars(self):
            return (marginal[:, None] @ self._scores)[:, 0]
        return np.hstack([item.row_gradients(marginal) for item in self._items])

    def gradient(self, marginal: Array) -> Array:
        return np.concatenate([item.gradient(marginal) for item in self._items])

    def second(self, marginal: Array) -> Array:
        """The weighted sum of its Hessian over its value."""
        total, first = self._score_products(marginal), 0
        for item in self._items:
            block, first = slice(first, first + len(item.columns)), first + len(item.columns)
            total[block, block] = item.second(marginal)
        return total

    def _score_products(self, marginal: Array) -> Array:
        """The weighted sum of the scores' outer products, valid only in the blocks between different items.

        With no continuous variables, each pair's rows are first summed by category.
        """
        if isinstance(self._items[0].state, slice) or len(marginal) < FEWEST_TABULATED:
            weighted = self._scores.reshape(marginal.size, -1) * np.sqrt(marginal.reshape(-1, 1))
            return long_product(weighted, weighted)
        count, each = len(self._items), [item.scores() for item in self._items]
        states, points, width = np.max([one.shape for one in each], axis=0)
        scores, kept = np.zeros((count, points, states, width)), np.zeros((count, width), bool)
        for j, one in enumerate(each):
            scores[j, :, : len(one), : one.shape[2]], kept[j, : one.shape[2]] = one.swapaxes(0, 1), True
        state, total = np.array([item.state for item in self._items]).T, np.zeros((count, width, count, width))
        for j in range(1, count):
            cells = (np.arange(j) * states + state[:, :j]) * states + state[:, j, None]
            by_cell = sparse.csc_array(
                (np.ones(cells.size), cells.ravel(), np.arange(0, cells.size + 1, j)), (j * states**2, len(cells))
            )
            tables = (by_cell @ marginal).reshape(j, states, states, points).transpose(0, 3, 1, 2)
            onward = (np.ascontiguousarray(tables) @ scores[j]).reshape(j, -1, width)
            total[:j, :, j] = transpose(scores[:j].reshape(j, -1, width)) @ onward
        total = total[kept][:, kept]
        return total + total.T


class Clique:
    """The weights of some axes: for each, the step times U[k, k] phi(U[k] z). An axis on its own has no parameters."""

    def __init__(self, grid: Grid, flat: Array, scope: Axes) -> None:
        scheme, mesh, self.axes = grid.scheme, grid.mesh(scope), scope
        self._terms: list[tuple[Array, list[int]]] = []  # a row of U, and its places in the scope
        self._mesh, logs, columns = mesh, np.zeros(len(mesh)), [np.zeros(0, int)]
        for axis in scheme.cliques[scope]:
            link, row = list(scheme.links[axis]), np.ones(1)
            within = [scope.index(other) for other in link]
            if len(link) > 1:
                columns.append(scheme.places.prior[scheme.columns[axis], scheme.columns[link]])
                self._terms.append((row := flat[columns[-1]], within))
            logs += np.log(grid.step(axis) * row[-1] / np.sqrt(2 * np.pi)) - (mesh[:, within] @ row) ** 2 / 2
        self.columns, self.value = np.concatenate(columns), _exp(logs).reshape(grid.shape(scope))

    @cached_property
    def _scores(self) -> Array:
        parts = [-(self._mesh[:, within] @ row)[:, None] * self._mesh[:, within] for row, within in self._terms]
        for part, (row, _) in zip(parts, self._terms, strict=True):
            part[:, -1] += 1 / row[-1]
        return np.hstack(parts)

    @cached_property
    def scored(self) -> Array:
        return self.value[..., None] * self._scores.reshape(*self.value.shape, -1)

    def gradient(self, marginal: Array) -> Array:
        return marginal @ self._scores

    def second(self, marginal: Array) -> Array:
        total, moments, first = (self._scores.T * marginal) @ self._scores, (self._mesh.T * marginal) @ self._mesh, 0
        for row, within in self._terms:
            block, first = slice(first, first + len(row)), first + len(row)
            total[block, block] -= moments[np.ix_(within, within)]
            total[first - 1, first - 1] -= marginal.sum() / row[-1] ** 2
        return total


def _exp(logs: Array) -> Array:
    """The exponential, with negligible values set to 0, since products of subnormal numbers are very slow."""
    return np.exp(np.where(logs < -100, -np.inf, logs))
