"""One more link in the chain rule: a JAX function of a model's inputs, differentiated along the model's directions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from fiml.numerics.arrays import Array
from fiml.numerics.runtime import Kernel

PADDING = 16  # directions are padded to a multiple of this, so that nested models share compiled code


class Links(NamedTuple):
    jacobian: Array  # (coordinates, outputs)
    slope: Array  # the gradient of the outputs' weighted sum, with respect to the inputs
    bend: Array  # that sum's Hessian in the coordinates, but for the inputs' own curvature


class Chain:
    """Differentiates `function(inputs, *structure)`, which returns a flat array.

    It is compiled once for each set of argument shapes, whatever their values.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        def differentiated(inputs: Any, directions: Any, weight: Any, *structure: Any) -> Any:
            def first(here: Any) -> Any:
                outputs, pull = jax.vjp(lambda moved: function(moved, *structure), here)
                return outputs, pull(weight)[0]

            (_, slope), along = jax.linearize(first, inputs)
            jacobian, turned = jax.vmap(along)(directions)
            return jacobian, slope, turned @ directions.T

        self._kernel = Kernel(differentiated, name)

    def __call__(self, inputs: Array, directions: Array, weight: Array, *structure: Array) -> Links:
        count = len(directions)
        padded = np.concatenate([directions, np.zeros((-count % PADDING, len(inputs)))])
        ((jacobian, slope, bend),) = self._kernel.map([(inputs, padded, weight, *structure)])
        return Links(jacobian[:count], slope, bend[:count, :count])
