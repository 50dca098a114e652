"""The boxes of a few responses whose residuals all covary, each as a signed sum of the orthants at its corners.

A grid has to resolve each response's variance given the others, which in such a model is often next to nothing.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse, special

from fiml.kinds.ordinal.likelihood.boxes import BLOCK_CELLS, Boxes, Derivatives
from fiml.kinds.ordinal.likelihood.factorization import Split, numpy_roots
from fiml.kinds.ordinal.likelihood.rule import Lines, Rule
from fiml.kinds.ordinal.likelihood.units import Units
from fiml.likelihood.chain import Chain
from fiml.numerics.arrays import Array, positive_definite
from fiml.numerics.elimination import triangular_roots
from fiml.numerics.normal import FAR
from fiml.numerics.orthants import OrthantDerivatives, orthant, orthant_cost


class Standardized(NamedTuple):
    """The responses given a row's continuous values, each divided by its SD given those."""

    thresholds: Any  # less the mean
    slopes: Any  # (items, others); 0 but in the known columns
    correlations: Any

    @classmethod
    def of(cls, flat: Any, split: Split) -> "Standardized":
        cuts, items = len(split.owners), len(split.items)
        return cls(flat[:cuts], flat[cuts : -(items**2)].reshape(items, -1), flat[-(items**2) :].reshape(items, items))


def _standardized(xp: Any, roots: Callable[[Any], tuple[Any, Any]], inputs: Any, *arrays: Any) -> Any:
    split = Split(*arrays)
    size, known, of_items = len(split.others) + len(split.items), split.known, split.items[:, None]
    moments, thresholds = inputs[: size**2].reshape(size, size), inputs[size**2 :]
    moments = (moments + moments.T) / 2
    whitening = roots(
        xp.where(known[:, None] & known, moments[split.others[:, None], split.others], xp.eye(len(known)))
    )[1]
    on_innovations = (moments[of_items, split.others] * known) @ whitening.T
    slopes, residual = on_innovations @ whitening, moments[of_items, split.items] - on_innovations @ on_innovations.T
    sd = xp.sqrt(xp.diag(residual))
    cuts = (thresholds - slopes[split.owners, 0]) / sd[split.owners]
    return xp.concatenate([cuts, (slopes / sd[:, None]).ravel(), (residual / xp.outer(sd, sd)).ravel()])


standardize = np.errstate(all="ignore")(partial(_standardized, np, numpy_roots))
traced_standardize = partial(_standardized, jnp, triangular_roots)
STANDARDIZATION = Chain(traced_standardize, "ordinal standardization")


def corners_of(xp: Any, categories: Any, owners: Array) -> tuple[Any, Any, Any]:
    """For categories (..., items): each corner's thresholds (..., corners, items), its signs, and its weight.

    A missing item has the threshold -1. Only a middle category has two limits, so most corners have a weight of 0.
    """
    counts = np.bincount(owners)
    is_lower = np.array(list(product(*([0, 1] if count > 1 else [0] for count in counts))))
    categories = categories[..., None, :]
    is_top, is_middle = categories == counts, (categories > 0) & (categories < counts)
    place = np.cumsum(counts) - counts + categories - (is_top | (is_middle & (is_lower == 1)))
    weight = xp.where(is_lower == 1, xp.where(is_middle, -1.0, 0.0), 1.0).prod(axis=-1)
    return xp.where(categories < 0, -1, place), xp.broadcast_to(xp.where(is_top, -1.0, 1.0), place.shape), weight


class _Block:
    """The corners of some units. Derivatives are in the flat standardization."""

    def __init__(self, flat: Array, lines: Lines, categories: Array, values: Array) -> None:
        self._flat, self._split, self._nodes = flat, lines.scheme.split, lines.nodes
        places, signs, weights = corners_of(np, categories, self._split.owners)
        self._unit, corner = np.nonzero(weights)
        self._places, self._signs = places[self._unit, corner], signs[self._unit, corner]
        self._values, (thresholds, slopes, self._correlations) = values[self._unit], Standardized.of(flat, self._split)
        shifts = self._values @ slopes[:, 1 : 1 + values.shape[1]].T
        self._limits = np.where(self._places < 0, FAR, thresholds[self._places] - shifts)
        self._summing = sparse.csr_array((weights[self._unit, corner], (self._unit, np.arange(len(corner)))))

    @cached_property
    def probabilities(self) -> Array:
        return self._summing @ orthant(np, special.ndtr, self._limits, self._signs, self._correlations, self._nodes)

    @cached_property
    def _derivatives(self) -> OrthantDerivatives:
        return OrthantDerivatives(self._limits, self._signs, self._correlations, self._nodes)

    @cached_property
    def _design(self) -> Array:
        """How each corner's limits and correlations move with the flat array: (corners, arguments, flat)."""
        places, (count, items) = Standardized.of(np.arange(len(self._flat)), self._split), self._places.shape
        of_pairs = places.correlations[np.triu_indices(items, 1)]
        design = np.zeros((count, items + len(of_pairs), len(self._flat)))
        design[np.arange(count)[:, None], np.arange(items), np.maximum(self._places, 0)] = 1
        design[:, np.arange(items)[:, None], places.slopes[:, 1 : 1 + self._values.shape[1]]] = -self._values[:, None]
        design[:, items + np.arange(len(of_pairs)), of_pairs] = 1
        return design

    @cached_property
    def scores(self) -> Array:
        """The gradient of each unit's log-probability in the flat standardization, as (units, flat)."""
        of_corners = (self._derivatives.gradients()[:, None] @ self._design)[:, 0]
        return self._summing @ of_corners / self.probabilities[:, None]

    def hessian(self, weights: Array) -> Array:
        shares = (weights / self.probabilities) @ self._summing
        bent = (self._derivatives.hessians() * shares[:, None, None]) @ self._design
        return np.tensordot(self._design, bent, ((0, 1), (0, 1))) - (self.scores.T * weights) @ self.scores


class CornerBoxes:
    """One pattern's boxes at one point, with the methods of `Boxes`."""

    def __init__(self, lines: Lines, units: Units, inputs: Array, has_grown: bool = False) -> None:
        self._lines, self._units, self._inputs, self._split = lines, units, inputs, lines.scheme.split
        self._flat, self.has_grown = standardize(inputs, *self._split), has_grown
        thresholds, _, correlations = Standardized.of(self._flat, self._split)
        rising = (np.diff(thresholds)[np.diff(self._split.owners) == 0] > 0).all()
        self._defined = bool(np.isfinite(self._flat).all() and rising and positive_definite(correlations))

    def _blocks(self, chosen: Array) -> Iterator[tuple[Array, _Block]]:
        items, lines = len(self._split.items), self._lines
        held = orthant_cost(items, lines.nodes) + items**2 * len(self._flat)
        size = max(int(4 * BLOCK_CELLS / (held * lines.corners)), 1)
        for first in range(0, len(chosen) if self._defined else 0, size):
            some = chosen[first : first + size]
            yield some, _Block(self._flat, lines, self._units.categories[some], self._units.values[some])

    @np.errstate(all="ignore")
    def logliks(self, wanted: Array) -> Array:
        found = np.where(wanted, np.nan, 0.0)
        for some, block in self._blocks(np.flatnonzero(wanted)):
            found[some] = np.log(block.probabilities)
        return found

    @np.errstate(all="ignore")
    def derivatives(self, weights: Array, directions: Array, second: bool) -> Derivatives:
        gradient, hessian = np.full(len(self._flat), 0.0 if self._defined else np.nan), np.zeros(self._flat.shape * 2)
        for some, block in self._blocks(np.flatnonzero(weights)):
            gradient += weights[some] @ block.scores
            hessian += block.hessian(weights[some]) if second else 0
        jacobian, slope, bend = STANDARDIZATION(self._inputs, directions, gradient, *self._split)
        return Derivatives(jacobian @ gradient, slope, bend + jacobian @ hessian @ jacobian.T)

    @np.errstate(all="ignore")
    def scores(self, directions: Array) -> Array:
        jacobian = STANDARDIZATION(self._inputs, directions, np.zeros(self._flat.shape), *self._split).jacobian
        found = np.full((len(self._units), len(directions)), np.nan)
        for some, block in self._blocks(np.arange(len(found))):
            found[some] = block.scores @ jacobian.T
        return found


def boxes_of(rule: Rule, group: int, units: Units, inputs: Array) -> Boxes | CornerBoxes:
    """One pattern's boxes, by the rule's choice of method, or by corners if a refined grid would cost more."""
    chosen = rule.chosen(group, units.known)
    if isinstance(chosen, Lines):
        return CornerBoxes(chosen, units, inputs)
    boxes, lines = Boxes(rule, group, units, inputs), rule.lines(chosen.scheme)
    if boxes.has_grown and lines and lines.work.each_row < boxes.grid.work.each_row:
        return CornerBoxes(lines, units, inputs, has_grown=True)
    return boxes
