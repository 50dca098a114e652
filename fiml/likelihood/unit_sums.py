"""Weighted sums of a `Density` over units, in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from fiml.likelihood.interface import Density, Summands
from fiml.numerics.arrays import Array

BLOCK_CELLS = 2_000_000  # units times parameters times inputs, which a Hessian holds several times over


def unit_function(density: Density, kind: str) -> Callable[..., Any]:
    """One unit's log-density of this kind, as a function of the inputs, the fitted or true inputs, and the unit."""
    if kind == "observed":
        return lambda here, _, *unit: density.observed(here, *unit)
    return getattr(density, kind)


def weighted_sum(of_unit: Callable[..., Any], here: Any, other: Any, weights: Any, *data: Any) -> Any:
    return weights @ jax.vmap(partial(of_unit, here, other))(*data)


def sum_in_blocks(density: Density, kind: str, here: Any, other: Array, summands: Summands, parameters: int) -> Any:
    """One problem's weighted sum, in blocks that are small enough for a Hessian in this many parameters."""
    cells = max(parameters * max(other.size, density.cells * summands.draws), 1)
    # A checkpoint keeps reverse mode from storing what every block worked out.
    of_block = jax.checkpoint(partial(weighted_sum, unit_function(density, kind)))
    blocks = _in_blocks(summands, max(1, BLOCK_CELLS // cells))
    return jax.lax.map(lambda block: of_block(here, other, *block), blocks).sum()


def _in_blocks(summands: Summands, most: int) -> list[Array]:
    """Reshape the weights and the data to (blocks, units, ...).

    The last block is padded with copies of the last unit, which get no weight.
    """
    weights = summands.weights[0]
    count = -(-len(weights) // most)
    places = np.arange(count * -(-len(weights) // count)).reshape(count, -1)
    return [
        np.append(weights, 0).take(places, mode="clip"),
        *(array[0].take(places, axis=0, mode="clip") for array in summands.data),
    ]
