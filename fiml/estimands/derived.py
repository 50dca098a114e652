"""Estimands from a user's function of `Quantities`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt, model_at
from fiml.estimands.null_values import Nulls, Scales, tested_as
from fiml.estimands.quantities import Quantities
from fiml.model.blocks import Block
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet, compose
from fiml.numerics.tracing import Mapped, trace_error

UserFunction = Callable[[Quantities], Any]
_Request = tuple[str, tuple[Any, ...], tuple[tuple[str, Any], ...]]


def derived(
    function: UserFunction,
    coordinates: Coordinates,
    point: Array,
    scales: Mapping[str, Iterable[str]],
    scale: Scales = None,
    null: Nulls = None,
) -> list[Estimand]:
    """One estimand for each result of the user's function. `scales` names its variances and its correlations.

    Plain arithmetic and NumPy's functions are differentiated directly, on jets; anything else is handed to JAX.
    """
    if not callable(function):
        raise FimlError('This takes a function, such as: lambda q: {"ratio": q["a"] / q["b"]}.')
    model = model_at(coordinates, point, 1)
    results: Callable[[ModelAt], dict[str, Any]] = partial(_on_jets, function)
    try:
        with np.errstate(all="ignore"):
            found = results(model)
        if not all(isinstance(value, Jet | Real) for value in found.values()):
            raise TypeError("each quantity must be a single number")
    except FimlError:
        raise
    except (TypeError, AttributeError, ValueError):
        results = _Traced(function, model)
        found = results(model)
    scale_of = {name: declared for declared, names in scales.items() for name in names}
    if unknown := [name for name in scale_of if name not in found]:
        raise FimlError(f"The function returns no {unknown[0]!r}. {suggestion(unknown[0], found)}")
    tested = tested_as(list(found), scale, null, [scale_of.get(name, "") for name in found])
    return [
        Estimand(name, ":=", "", Block(), name, partial(_one_result, results, name), of, remark=remark, null=value)
        for name, (of, value, remark) in zip(found, tested, strict=True)
    ]


def _named_results(function: UserFunction, q: Any) -> dict[str, Any]:
    results = function(q)
    return {str(name): value for name, value in results.items()} if isinstance(results, Mapping) else {"value": results}


def _on_jets(function: UserFunction, model: ModelAt) -> dict[str, Any]:
    return _named_results(function, Quantities(model))


def _one_result(results: Callable[[ModelAt], dict[str, Any]], name: str, q: ModelAt) -> Any:
    return q.once(results, lambda: results(q))[name]


class _StandIn:
    """Takes the place of `Quantities`, and passes each request on."""

    def __init__(self, answer: Callable[[_Request], Any]) -> None:
        self._answer = answer

    def __getitem__(self, name: str) -> Any:
        return self._answer(("__getitem__", (name,), ()))

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments, **keywords: self._answer((method, arguments, tuple(keywords.items())))


def _look_up(model: ModelAt, request: _Request) -> Jet:
    method, arguments, keywords = request
    return model.jet(getattr(Quantities(model), method)(*arguments, **dict(keywords)))


class _Traced:
    """JAX differentiates the function in the few quantities that it asks for, and the chain rule does the rest."""

    def __init__(self, function: UserFunction, model: ModelAt) -> None:
        import jax.numpy as jnp

        from fiml.numerics.runtime import jax_scope

        asked: dict[_Request, Any] = {}

        def record(request: _Request) -> Any:
            return asked.setdefault(request, jnp.asarray(_look_up(model, request).value[0]))

        with jax_scope():
            results = _named_results(function, _StandIn(record))
        for name, value in results.items():
            if np.ndim(value) or not np.issubdtype(np.asarray(value).dtype, np.number):
                raise FimlError(f"{name!r} is not a single number. Return a dict with one number for each name.")
        self._function, self._names, self._requests = function, list(results), list(asked)
        self._mapped = Mapped(self._derivatives)

    def _values(self, inputs: Any) -> Any:
        import jax.numpy as jnp

        results = _named_results(self._function, _StandIn(lambda request: inputs[self._requests.index(request)]))
        return jnp.stack([jnp.asarray(results[name], float) for name in self._names])

    def _derivatives(self, inputs: Any) -> tuple[Any, ...]:
        import jax

        return self._values(inputs), jax.jacfwd(self._values)(inputs), jax.hessian(self._values)(inputs)

    def __call__(self, model: ModelAt) -> dict[str, Any]:
        inputs = [_look_up(model, request) for request in self._requests] or [model.jet(0.0)]
        try:
            results = self._mapped(np.stack([jet.value for jet in inputs], axis=1))
        except (TypeError, ValueError) as error:
            raise trace_error("The function", error) from error
        return {
            name: compose(inputs, *(derivative[:, place] for derivative in results))
            for place, name in enumerate(self._names)
        }
