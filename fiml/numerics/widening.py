"""Running a function in float64 for a caller whose JAX works in float32.

A float64 scope is not enough: `grad` and `vmap` rework a traced function later, outside the scope. So the function
is a primitive, whose derivative is the same primitive of one order higher.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_DERIVATIVE = Primitive("float64_derivative")


class Widened:
    """A scalar function of a vector. Its results come back in the argument's precision."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self.compiled = jax.jit(self.derivative, static_argnums=1)

    def __call__(self, vector: Array) -> Array:
        return _DERIVATIVE.bind(vector, widened=self, order=0)

    def derivative(self, vectors: Array, order: int) -> Array:
        function = jax.grad(self._function) if order else self._function
        for _ in range(order - 1):
            function = jax.jacfwd(function)
        results = jax.lax.map(function, vectors.reshape(-1, vectors.shape[-1]).astype(jnp.float64))
        return results.reshape(_shape(vectors, order)).astype(vectors.dtype)


def _shape(vectors: Any, order: int) -> tuple[int, ...]:
    return vectors.shape[:-1] + vectors.shape[-1:] * order


def _run(vectors: Array, widened: Widened, order: int) -> Array:
    with jax.enable_x64(True), jax.disable_jit(False):
        return widened.compiled(vectors, order)


def _lower(context: Any, vectors: Any, widened: Widened, order: int) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(partial(widened.derivative, order=order), multiple_results=False)(context, vectors)


def _jvp(change: Array, vectors: Array, widened: Widened, order: int) -> Array:
    higher = _DERIVATIVE.bind(vectors, widened=widened, order=order + 1)
    return (higher * change.reshape(*change.shape[:-1], *[1] * order, -1)).sum(axis=-1)


def _batch(arguments: tuple[Array], axes: tuple[int], **parameters: Any) -> tuple[Array, int]:
    return _DERIVATIVE.bind(jnp.moveaxis(arguments[0], axes[0], 0), **parameters), 0


_DERIVATIVE.def_impl(_run)
_DERIVATIVE.def_abstract_eval(lambda vectors, widened, order: vectors.update(shape=_shape(vectors, order)))
mlir.register_lowering(_DERIVATIVE, _lower)
ad.defjvp(_DERIVATIVE, _jvp)
batching.primitive_batchers[_DERIVATIVE] = _batch
