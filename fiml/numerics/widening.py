"""Running a function in float64 for a caller whose JAX works in float32.

A float64 scope is not enough: `grad` and `vmap` rework a traced function later, outside the scope. So the function
is a primitive, whose derivative is the same primitive of one order higher.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fiml.common.errors import warn
from fiml.numerics.unstable_jax import derivative_primitive

_DERIVATIVE = derivative_primitive()


class Widened:
    """Wraps a scalar function of a vector to run in float64. Results come back in the argument's precision."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._compiled = jax.jit(self.derivative, static_argnums=1)

    def __call__(self, vector: Array) -> Array:
        if _DERIVATIVE is not None:
            return _DERIVATIVE(vector, widened=self, order=0)
        warn(
            "With this version of JAX, the likelihood is worked out in float32, which keeps about six digits. For "
            'float64, first call jax.config.update("jax_enable_x64", True).'
        )
        return self._function(vector)

    def derivative(self, vectors: Array, order: int) -> Array:
        function = jax.grad(self._function) if order else self._function
        for _ in range(order - 1):
            function = jax.jacfwd(function)
        results = jax.lax.map(function, vectors.reshape(-1, vectors.shape[-1]).astype(jnp.float64))
        return results.reshape(self.shape(vectors, order)).astype(vectors.dtype)

    def run(self, vectors: Array, order: int) -> Array:
        with self.scope(), jax.disable_jit(False):
            return self._compiled(vectors, order)

    @staticmethod
    def shape(vectors: Any, order: int) -> tuple[int, ...]:
        return vectors.shape[:-1] + vectors.shape[-1:] * order

    @staticmethod
    @contextlib.contextmanager
    def scope() -> Iterator[None]:
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            yield
