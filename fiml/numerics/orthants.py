"""Orthant probabilities of a few correlated standard normal variables, and their derivatives.

An orthant is the event sign_i x_i < sign_i limit_i for every i. By Plackett's (1954) identity, its probability's
derivative in a correlation is its mixed derivative in the two limits. So the probability is a line integral over
problems of two fewer dimensions, which stays accurate where the correlations are nearly singular.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array, inverse


@cache
def _line(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (0, 1), crowded towards 1, where a correlation near 1 makes a peak."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = (nodes + 1) * np.pi / 4
    return np.sin(angles), weights * np.cos(angles) * np.pi / 4


def _given(xp: Any, limits: Any, correlations: Any, known: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """Condition on the `known` variables being at their limits.

    The result is their density there, and the other variables' standardized conditional limits and correlations.
    """
    density = 1.0
    for place in sorted(known, reverse=True):
        rest = np.delete(np.arange(limits.shape[-1]), place)
        variance, across, here = correlations[..., place, place], correlations[..., rest, place], limits[..., place]
        density = density * xp.exp(here**2 / variance / -2) / xp.sqrt(2 * np.pi * variance)
        slopes = across / variance[..., None]
        limits = limits[..., rest] - slopes * here[..., None]
        correlations = correlations[..., rest[:, None], rest] - slopes[..., None] * across[..., None, :]
    sd = xp.sqrt(xp.diagonal(correlations, axis1=-2, axis2=-1))
    return density, limits / sd, correlations / (sd[..., None] * sd[..., None, :])


def orthant(xp: Any, cdf: Callable[[Any], Any], limits: Any, signs: Any, correlations: Any, nodes: int) -> Any:
    """Return orthant probabilities, in NumPy or JAX (`xp`). `limits` and `signs` are (orthants, ..., variables)."""
    size = limits.shape[-1]
    if size < 2:
        return cdf(signs * limits).prod(axis=-1)
    total = cdf(signs[..., 0] * limits[..., 0])
    total = total * orthant(xp, cdf, limits[..., 1:], signs[..., 1:], correlations[..., 1:, 1:], nodes)
    # Along the line, the first variable's correlations grow from 0 to what they are.
    shares, weights = _line(nodes)
    is_first = np.arange(size) == 0
    along = correlations[..., None, :, :] * np.where(is_first[:, None] != is_first, shares[:, None, None], 1.0)
    for other in range(1, size):
        density, *problem = _given(xp, limits[..., None, :], along, (0, other))
        rest = signs[..., None, np.delete(np.arange(size), [0, other])]
        rise = (density * orthant(xp, cdf, problem[0], rest, problem[1], nodes)) @ weights
        total = total + signs[..., 0] * signs[..., other] * correlations[..., 0, other] * rise
    return total


def orthant_cost(size: int, nodes: int) -> int:
    """How many densities `orthant` works out for one probability."""
    if size < 2:
        return 1
    return orthant_cost(size - 1, nodes) + (size - 1) * nodes * (1 + orthant_cost(size - 2, nodes))


class OrthantDerivatives:
    """Derivatives of orthant probabilities with respect to their arguments.

    The arguments are the limits, followed by the correlation of each pair in turn. `limits` is (orthants, variables).
    """

    def __init__(self, limits: Array, signs: Array, correlations: Array, nodes: int) -> None:
        self._limits, self._signs, self._correlations, self._nodes = limits, signs, correlations, nodes
        variables = range(len(correlations))
        self._arguments: list[tuple[int, ...]] = [*combinations(variables, 1), *combinations(variables, 2)]
        self._known: dict[tuple[int, ...], Array] = {}

    def gradients(self) -> Array:
        """Return the first derivatives: (orthants, arguments)."""
        return np.stack([self._in_limits(*argument) for argument in self._arguments], axis=1)

    def hessians(self) -> Array:
        """Return the second derivatives: (orthants, arguments, arguments)."""
        found = [[self._in_limits(*first, *second) for second in self._arguments] for first in self._arguments]
        return np.moveaxis(np.array(found), 2, 0)

    def _in_limits(self, *places: int) -> Array:
        """The derivative in these limits, of which some may repeat."""
        key = tuple(sorted(places))
        if key not in self._known:
            repeated = [place for place, count in Counter(key).items() if count > 1]
            self._known[key] = self._repeated(key, repeated[0]) if repeated else self._distinct(key)
        return self._known[key]

    def _distinct(self, places: tuple[int, ...]) -> Array:
        density, limits, correlations = _given(np, self._limits, self._correlations, places)
        rest = orthant(np, special.ndtr, limits, np.delete(self._signs, places, axis=1), correlations, self._nodes)
        return self._signs[:, places].prod(axis=1) * density * rest

    def _repeated(self, places: tuple[int, ...], last: int) -> Array:
        """Return a derivative in which the limit `last` occurs more than once.

        If G is a derivative in distinct limits, and k is one of them, then sum_j R[k, j] dG/dh_j = -h_k G.
        Differentiating that once more for each repeat leaves a linear system for the derivatives that repeat.
        """
        lower = Counter(places) - Counter([last])
        inside, base = sorted(lower), list(lower.elements())
        outside = [place for place in range(len(self._correlations)) if place not in lower]
        total = np.zeros(len(self._limits))
        for k, weight in zip(
            inside, inverse(self._correlations[np.ix_(inside, inside)])[inside.index(last)], strict=True
        ):
            side = self._limits[:, k] * self._in_limits(*base)
            if lower[k] > 1:
                side += (lower[k] - 1) * self._in_limits(*(lower - Counter([k])).elements())
            total -= weight * (side + sum(self._correlations[k, j] * self._in_limits(*base, j) for j in outside))
        return total
