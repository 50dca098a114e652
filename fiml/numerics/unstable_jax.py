"""Every use of the parts of JAX that it calls unstable. Each function gives None where its part has gone or changed."""

import pickle
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LAPACK = {"cholesky", "lu", "triangular_solve", "eig", "eigh", "svd", "qr", "geqrf", "schur", "tridiagonal_solve"}


def _or_none(function: Callable[Arguments, Result]) -> Callable[Arguments, Result | None]:
    @wraps(function)
    def tried(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result | None:
        try:
            return function(*arguments, **keywords)
        except Exception:  # a later JAX may fail in any way
            return None

    return tried


@_or_none
def compiler_state() -> str:
    """JAX's versions, and all its settings in this thread. Compiled code may depend on any of them."""
    import jaxlib.version

    return repr((jax.__version__, jaxlib.version.__version__, sorted(jax.config.values.items())))


@_or_none
def serialized(compiled: Any) -> bytes | None:
    from jax.experimental import serialize_executable

    # Code that came out of JAX's own disk cache cannot be serialized whole.
    if jax.config.values["jax_compilation_cache_dir"]:
        return None
    return pickle.dumps(serialize_executable.serialize(compiled))


@_or_none
def deserialized(payload: bytes, device: Any) -> Any:
    from jax.experimental import serialize_executable

    code, inputs, outputs = pickle.loads(payload)
    return serialize_executable.deserialize_and_load(code, inputs, outputs, backend="cpu", execution_devices=[device])


@_or_none
def derivative_primitive() -> Callable[..., Any]:
    """Define a JAX primitive for the derivatives of a `Widened` function, which JAX then leaves in float64.

    The result is called as `bind(vectors, widened=, order=)`.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("float64_derivative")

    def lower(context: Any, vectors: Any, widened: Any, order: int) -> Any:
        with widened.scope():
            return mlir.lower_fun(partial(widened.derivative, order=order), multiple_results=False)(context, vectors)

    def jvp(change: Any, vectors: Any, widened: Any, order: int) -> Any:
        higher = primitive.bind(vectors, widened=widened, order=order + 1)
        return (higher * change.reshape(*change.shape[:-1], *[1] * order, -1)).sum(axis=-1)

    def batch(arguments: tuple[Any], axes: tuple[int], **parameters: Any) -> tuple[Any, int]:
        return primitive.bind(jnp.moveaxis(arguments[0], axes[0], 0), **parameters), 0

    primitive.def_impl(lambda vectors, widened, order: widened.run(vectors, order))
    primitive.def_abstract_eval(lambda vectors, widened, order: vectors.update(shape=widened.shape(vectors, order)))
    mlir.register_lowering(primitive, lower)
    ad.defjvp(primitive, jvp)
    batching.primitive_batchers[primitive] = batch
    return primitive.bind


@_or_none
def lapack_ranks(function: Callable[..., Any], *arguments: Any) -> list[int]:
    """The number of axes of the matrix in each LAPACK call that the function makes. Over two, the call is batched."""
    pending, ranks = [jax.make_jaxpr(function)(*arguments)], []
    while pending:
        part = pending.pop()
        if isinstance(part, list | tuple):
            pending += part
        for equation in getattr(part, "eqns", ()):
            if equation.primitive.name in _LAPACK:
                ranks.append(equation.invars[0].aval.ndim)
            pending += equation.params.values()
    return ranks
