"""The probabilities of some rows' boxes on a grid, with derivatives in the factorization by Louis's (1982) formula.

The integrand is a product of terms: each item's probability, and each axis's density. With s the sum of the terms'
scores at a point, and E the mean over the row's posterior, the gradient of a row's log-probability is E s, and its
Hessian is E ds + E s s' - E s E s'. A term spans few axes, so each mean is a small tensor contraction.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from itertools import combinations

import numpy as np

from fiml.kinds.ordinal.likelihood.rule import Grid
from fiml.kinds.ordinal.likelihood.scheme import ROW
from fiml.kinds.ordinal.likelihood.terms import Clique, Potential
from fiml.numerics.arrays import Array
from fiml.numerics.contraction import Axes, Tensor, contract

FIRST, SECOND = -2, -3  # the axes that run over two parts' scores
NOMINAL_SCORES = 20


class Posterior:
    """The box probabilities of some rows. Derivatives are in the entries `columns` of the flat factorization."""

    def __init__(self, grid: Grid, flat: Array, cliques: list[Clique], categories: Array, values: Array) -> None:
        potentials = [Potential(grid, flat, scope, categories, values) for scope in grid.scheme.potentials]
        parts: list[Potential | Clique] = [*potentials, *cliques]
        self._tensors = [Tensor(place, part.axes, part.value) for place, part in enumerate(parts)]
        self._moving = {place: part for place, part in enumerate(parts) if len(part.columns)}
        self._sizes = grid.scheme.sizes(grid.points) | {FIRST: NOMINAL_SCORES, SECOND: NOMINAL_SCORES}
        self._known: dict[Hashable, Tensor] = {}
        self._total = self._sum((ROW,))
        self.logliks = np.log(self._total) + sum(potential.log_scale for potential in potentials)

    @cached_property
    def columns(self) -> Array:
        return np.concatenate([part.columns for part in self._moving.values()])

    def _sum(self, kept: Axes, *changed: tuple[int, Tensor], weights: Array | None = None) -> Array:
        tensors = list((dict(enumerate(self._tensors)) | dict(changed)).values())
        tensors += [] if weights is None else [Tensor("weights", (ROW,), weights / self._total)]
        return contract(tensors, kept, self._sizes, self._known)

    def _marginal(self, part: Potential | Clique, weights: Array) -> Array:
        """The posterior on a part's own axes, times the rows' weights."""
        if ROW not in part.axes:
            return self._sum(part.axes, weights=weights).ravel()
        return self._sum(part.axes).reshape(len(weights), -1) * (weights / self._total)[:, None]

    def _scored(self, place: int, axis: int) -> tuple[int, Tensor]:
        part = self._moving[place]
        return place, Tensor((place, axis), (*part.axes, axis), part.scored)

    def gradient(self, weights: Array) -> Array:
        return np.concatenate([part.gradient(self._marginal(part, weights)) for part in self._moving.values()])

    @cached_property
    def scores(self) -> Array:
        """The gradient of each row's log-probability, as (rows, columns)."""
        means = [
            part.row_gradients(self._marginal(part, self._total))
            if isinstance(part, Potential)
            else self._sum((ROW, SECOND), self._scored(place, SECOND))
            for place, part in self._moving.items()
        ]
        return np.hstack(means) / self._total[:, None]

    def hessian(self, weights: Array) -> Array:
        blocks = {(place, place): part.second(self._marginal(part, weights)) for place, part in self._moving.items()}
        for one, other in combinations(self._moving, 2):
            pair = self._scored(one, FIRST), self._scored(other, SECOND)
            blocks[one, other] = self._sum((FIRST, SECOND), *pair, weights=weights)
            blocks[other, one] = blocks[one, other].T
        second = np.block([[blocks[one, other] for other in self._moving] for one in self._moving])
        return second - (self.scores.T * weights) @ self.scores
