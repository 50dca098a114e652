"""Which axes to integrate over, for one pattern of the continuous variables, and which items depend on each.

The choice rests on the model's structure alone: it is made at random values of all that the model does not fix at 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.kinds.ordinal.likelihood.factorization import Factors, Split, factorize
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, inverse, positive_definite, unit_diagonal
from fiml.numerics.contraction import Axes, plan

ROW = -1  # the axis that runs over the data; the grid's are numbered from 0
ZERO = 1e-11
NOMINAL_POINTS, NOMINAL_ROWS = 15, 200
HOPELESS = 10  # correlated axes with items of their own; the coarsest grid on more could not be held
CELLS_AN_ITEM = 40  # the work for one item at one point, scores included


@dataclass(frozen=True, eq=False)
class Scheme:
    split: Split
    columns: Array  # each axis's, among the loadings
    scopes: tuple[Axes, ...]  # the axes that each item depends on
    links: tuple[Axes, ...]  # for each axis, those that its density depends on, which end with itself

    @cached_property
    def potentials(self) -> dict[Axes, list[int]]:
        """The items that have each scope."""
        return {scope: [j for j, other in enumerate(self.scopes) if other == scope] for scope in self.scopes}

    @cached_property
    def cliques(self) -> dict[Axes, list[int]]:
        """The axes whose densities are multiplied out together."""
        found: dict[Axes, list[int]] = {}
        for axis in sorted(range(len(self.links)), key=lambda axis: -len(self.links[axis])):
            scope = next((scope for scope in found if {*self.links[axis]} <= {*scope}), self.links[axis])
            found.setdefault(scope, []).append(axis)
        return found

    @cached_property
    def places(self) -> Factors:
        """Where each number stands in the factorization's flat array."""
        items, others = len(self.split.items), len(self.split.others)
        size = len(self.split.owners) + items * (others + len(self.split.together)) + others**2
        return Factors.of(np.arange(size), self.split)

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether no choice of axes could be afforded, so that a search for the best one would be time lost."""
        widest = max(map(set, self.links), key=len, default=set[int]())
        sets_of_items = {frozenset(widest.intersection(scope)) for scope in self.scopes} - {frozenset()}
        return min(len(widest), len(sets_of_items)) > HOPELESS

    def sizes(self, points: Sequence[int]) -> dict[int, int]:
        return {ROW: NOMINAL_ROWS, **dict(enumerate(points))}

    def work(self, points: Sequence[int]) -> Work:
        """The cost of one Hessian, on a grid with these numbers of points on its axes."""

        def cells(scope: Axes) -> int:
            return math.prod(points[axis] for axis in scope)

        scopes = (*((ROW, *scope) for scope in self.potentials), *self.cliques)
        total = plan(scopes, (ROW,), tuple(self.sizes(points).items()))
        scores = [cells(scope) * len(items) * CELLS_AN_ITEM for scope, items in self.potentials.items()]
        priors = [cells(scope) * sum(len(self.links[axis]) for axis in axes) for scope, axes in self.cliques.items()]
        sums = len(self.potentials) * (len(self.potentials) + sum(len(link) for link in self.links if len(link) > 1))
        widest = max(max(scores) // 4, total.largest // NOMINAL_ROWS, 1)
        return Work(sum(scores) + sums * total.cost / NOMINAL_ROWS, widest, sum(priors))


@dataclass(frozen=True)
class Work:
    """The cost of a computation, measured in array elements written."""

    each_row: float
    widest: int  # a row's share of the largest array
    shared: int  # the arrays that all rows share

    def total(self, rows: int) -> float:
        return self.each_row * rows + 10 * self.shared


class Schemes:
    """Finds and caches one group's integration schemes, for each pattern of its continuous variables."""

    def __init__(self, table: ParameterTable, group: int) -> None:
        items = table.items(group)
        self._items = np.array([table.position[name] for name in items], int)
        self._owners = np.repeat(np.arange(len(items)), [len(table.thresholds[name, group]) for name in items])
        paths, self._moments = _generic_model(table, group)
        causes = np.abs(inverse(np.eye(len(paths)) - paths)) > ZERO
        sources = [place for place in np.flatnonzero(paths.any(axis=0)).tolist() if place not in self._items]
        self._sources = sorted(sources, key=lambda place: causes[place].sum())  # causes before their effects
        self._found: dict[tuple[int, ...], list[Scheme]] = {}

    def __call__(self, known: tuple[int, ...]) -> list[Scheme]:
        """The cheapest scheme with correlated axes and, if it differs, the cheapest with independent ones.

        `known` has the positions of the continuous variables that are observed.
        """
        if known not in self._found:
            correlated = self._cheapest(known, whitened=False)
            differs = any(len(link) > 1 for link in correlated.links) and not correlated.is_hopeless
            self._found[known] = [correlated, *([self._cheapest(known, whitened=True)] if differs else [])]
        return self._found[known]

    def _cheapest(self, known: tuple[int, ...], whitened: bool) -> Scheme:
        """The scheme left after dropping axes while that saves work. With none, the integral is over the responses."""
        axes: list[int] = []
        for place in self._sources:
            chosen = [*known, *axes, place]
            if place not in known and positive_definite(unit_diagonal(self._moments[np.ix_(chosen, chosen)]), 1e-9):
                axes.append(place)

        def costed(choices: list[list[int]]) -> Iterator[tuple[float, list[int], Scheme]]:
            for choice in choices:
                scheme = self._scheme(known, choice, whitened)
                work = scheme.work([NOMINAL_POINTS] * len(scheme.links)).total(NOMINAL_ROWS)
                proper = np.isfinite(factorize(self._inputs, *scheme.split)).all()
                yield (work if proper else np.inf), choice, scheme

        (best,) = costed([axes])
        while (axes := best[1]) and not best[2].is_hopeless:
            fewer = min(costed([[], *(axes[:k] + axes[k + 1 :] for k in range(len(axes)))]), key=lambda one: one[0])
            if fewer[0] >= best[0]:
                break
            best = fewer
        return best[2]

    @cached_property
    def _inputs(self) -> Array:
        return np.append(self._moments, np.zeros(len(self._owners)))

    def _scheme(self, known: tuple[int, ...], axes: list[int], whitened: bool) -> Scheme:
        given, items, moments = np.array([0, *known, *axes]), self._items, self._moments
        others = np.array([*given, *(place for place in range(len(moments)) if place not in (*given, *items))])
        is_known = np.arange(len(others)) <= len(known)
        across = moments[np.ix_(items, given)]
        residual = moments[np.ix_(items, items)] - across @ inverse(moments[np.ix_(given, given)]) @ across.T
        together = np.abs(residual) > ZERO
        for _ in range(len(items).bit_length()):
            together = together @ together
        spread = np.tril(together, -1).any(axis=0)
        if not spread.any():
            together, spread = together[:0, :0], spread[:0]
        is_axis = (np.arange(len(others)) < len(given)) & ~is_known
        split = Split(others, is_known, is_axis, items, self._owners, 1.0 * together, spread, np.array(whitened))
        generic, columns = Factors.of(factorize(self._inputs, *split), split), np.flatnonzero([*is_axis, *spread])
        links = [_nonzero(row) for row in generic.prior[np.ix_(is_axis, is_axis)]]
        links += [(axis,) for axis in range(len(axes), len(columns))]
        return Scheme(split, columns, tuple(map(_nonzero, generic.loadings[:, columns])), tuple(links))


def _nonzero(values: Array) -> Axes:
    return tuple(np.flatnonzero(~(np.abs(values) <= ZERO)).tolist())


def _generic_model(table: ParameterTable, group: int) -> tuple[Array, Array]:
    """The paths, and the moments that they imply, with all means 0."""
    present = np.array([row.fixed != 0 for row in table.rows])
    paths, covariances = table.matrices(present * np.random.default_rng(0).uniform(0.5, 0.9, len(present)), group)
    paths[:, 0], covariances[0, 0] = 0, 1
    paths /= np.sqrt(np.maximum((paths != 0).sum(axis=1, keepdims=True), 1))
    variances, neighbours = np.diag(covariances) > 0, np.maximum((covariances != 0).sum(axis=1), 1)
    covariances = covariances / np.sqrt(np.outer(neighbours, neighbours)) * np.outer(variances, variances)
    np.fill_diagonal(covariances, variances)
    reach = inverse(np.eye(len(paths)) - paths)
    return paths, reach @ covariances @ reach.T
