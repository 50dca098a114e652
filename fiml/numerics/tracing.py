"""Running a user's JAX function over a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.numerics.arrays import Array

CHUNK = 32


class Mapped:
    """Applies a function that returns a tuple to each row of its arguments, with two compilations at most.

    Rows run one after another. Under `vmap`, linear algebra in the user's function would become batched
    LAPACK calls, which can deadlock.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapped, (self._function,)

    def __call__(self, *arrays: Array) -> list[Array]:
        import jax

        from fiml.numerics.runtime import jax_scope

        if self._compiled is None:
            self._compiled = jax.jit(lambda *rows: jax.lax.map(lambda row: self._function(*row), rows))
        batch = len(arrays[0])
        size = 1 if batch <= 4 else CHUNK
        with jax_scope():
            chunks = [
                self._compiled(*(array.take(range(first, first + size), axis=0, mode="clip") for array in arrays))
                for first in range(0, batch, size)
            ]
            return [np.concatenate(parts)[:batch] for parts in zip(*chunks, strict=True)]


def trace_error(what: str, error: Exception) -> FimlError:
    cause = str(error).strip().partition("\n")[0]
    return FimlError(
        f"{what} could not be differentiated ({type(error).__name__}: {cause}). Write it with arithmetic and "
        "jax.numpy, not the math module, and with jnp.where in place of an 'if' on a parameter."
    )
