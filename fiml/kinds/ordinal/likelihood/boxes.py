"""The log-probabilities of one pattern's boxes at one point, block by block, with derivatives in the coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fiml.kinds.ordinal.likelihood.factorization import FACTORIZATION, factorize
from fiml.kinds.ordinal.likelihood.posterior import Posterior
from fiml.kinds.ordinal.likelihood.rule import Rule
from fiml.kinds.ordinal.likelihood.terms import Clique
from fiml.kinds.ordinal.likelihood.units import Units
from fiml.numerics.arrays import Array

BLOCK_CELLS = 1_000_000


class Derivatives(NamedTuple):
    gradient: Array
    slope: Array  # the gradient in the inputs
    hessian: Array  # but for the inputs' own curvature


class Boxes:
    def __init__(self, rule: Rule, group: int, units: Units, inputs: Array) -> None:
        grid = rule.grid(group, units.known)
        self._units, self._inputs, self._split = units, inputs, grid.scheme.split
        self._flat = factorize(inputs, *self._split)
        steps = np.diff(self._flat[: len(self._split.owners)])[np.diff(self._split.owners) == 0]
        self._defined = bool(np.isfinite(self._flat).all() and (steps > 0).all())
        self.grid = rule.guarded(grid, self._flat, len(units)) if self._defined else grid
        self.has_grown = self.grid is not grid
        self._kept: dict[bytes, Posterior] = {}  # a small one, from the value until the derivatives

    def _posteriors(self, chosen: Array) -> Iterator[tuple[Array, Posterior]]:
        if not self._defined:
            return
        if kept := self._kept.pop(chosen.tobytes(), None):
            yield chosen, kept
            return
        grid, units = self.grid, self._units
        cliques, size = (
            [Clique(grid, self._flat, scope) for scope in grid.scheme.cliques],
            BLOCK_CELLS // grid.work.widest,
        )
        # Each block passes over the shared arrays anew, which must not outweigh its own work.
        size = max(size, min(grid.work.shared // grid.work.widest, 500), 1)
        for first in range(0, len(chosen), size):
            block = chosen[first : first + size]
            yield block, Posterior(grid, self._flat, cliques, units.categories[block], units.values[block])

    @np.errstate(all="ignore")
    def logliks(self, wanted: Array) -> Array:
        """The log-probability of each wanted unit's box, and 0 for the other units."""
        found = np.where(wanted, np.nan, 0.0)
        for block, posterior in self._posteriors(np.flatnonzero(wanted)):
            found[block] = posterior.logliks
            if len(self._units) * self.grid.work.widest < BLOCK_CELLS:
                self._kept[block.tobytes()] = posterior
        return found

    @np.errstate(all="ignore")
    def derivatives(self, weights: Array, directions: Array, second: bool) -> Derivatives:
        """The weighted sum's derivatives, given the inputs' Jacobian `directions`. The Hessian needs `second`."""
        gradient = np.full(self._flat.shape, 0.0 if self._defined else np.nan)
        columns, hessian = np.zeros(0, int), np.zeros((0, 0))
        for block, posterior in self._posteriors(np.flatnonzero(weights)):
            if second:
                hessian, columns = (
                    posterior.hessian(weights[block]) + (hessian if len(columns) else 0),
                    posterior.columns,
                )
            gradient[posterior.columns] += (
                weights[block] @ posterior.scores if second else posterior.gradient(weights[block])
            )
        jacobian, slope, bend = FACTORIZATION(self._inputs, directions, gradient, *self._split)
        return Derivatives(jacobian @ gradient, slope, bend + jacobian[:, columns] @ hessian @ jacobian[:, columns].T)

    @np.errstate(all="ignore")
    def scores(self, directions: Array) -> Array:
        """The gradient of each unit's log-probability, as (units, coordinates)."""
        jacobian = FACTORIZATION(self._inputs, directions, np.zeros(self._flat.shape), *self._split).jacobian
        found = np.full((len(self._units), len(directions)), np.nan)
        for block, posterior in self._posteriors(np.arange(len(found))):
            found[block] = posterior.scores @ jacobian[:, posterior.columns].T
        return found
