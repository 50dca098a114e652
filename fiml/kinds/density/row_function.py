"""A user's log-density, as a function of flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.kinds.density.model import DensityModel
from fiml.model.function_model import by_name
from fiml.numerics.runtime import jax_scope
from fiml.numerics.tracing import trace_error


class _Named(dict[str, Any]):
    """A dict that explains a name which it lacks."""

    def __init__(self, entries: Any, place: str) -> None:
        super().__init__(entries)
        self._place = place

    def __missing__(self, name: Any) -> NoReturn:
        raise FimlError(
            f"The log-density asks for {name!r}, which is not in {self._place}. {suggestion(str(name), self)}"
        )


@dataclass(frozen=True, eq=False)
class RowFunction:
    """Takes one group's parameters and one point: the values of the columns, and then of the latent variables."""

    model: DensityModel
    columns: tuple[str, ...]  # the model's variables, and then those given, with dummies in place of text
    whole_as_integers: bool = False  # so that a class or a count can index an array

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.model.latent]

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.model.key, self.columns, self.whole_as_integers

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowFunction) and self._identity == other._identity

    def __call__(self, theta: Any, point: Any) -> Any:
        model, row = self.model, dict(zip(self.names, point, strict=True))
        if self.whole_as_integers:
            row |= {
                name: row[name].astype(int) for name, kind in (model.ranges | model.latent).items() if kind.is_whole
            }
        parameters = _Named(by_name(model.start, theta), "start")
        value = model.log_density(parameters, _Named(row, "variables, given or latent"))
        if value is None or isinstance(value, Sequence | dict) or np.size(value) != 1:
            raise FimlError(
                "The log-density must return one number for a row. If it has a term for each variable, add them up."
            )
        return jnp.asarray(value, float).reshape(())


@lru_cache(maxsize=16)
def traceable(function: RowFunction) -> RowFunction:
    """The function in a form that JAX can differentiate, or an error that says why there is none."""
    theta, point = np.zeros(sum(map(np.size, function.model.start.values()))), np.zeros(len(function.names))
    for form in (function, replace(function, whole_as_integers=True)):
        try:
            with jax_scope():
                jax.eval_shape(jax.grad(form), theta, point)
            return form
        except FimlError:
            raise
        except Exception as error:  # a user's code may fail in any way
            failure = error
    raise trace_error("The log-density", failure) from failure
