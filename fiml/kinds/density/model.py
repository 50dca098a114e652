"""A model given as the log-density of a row, in JAX. It need not be normal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fiml.model.function_model import FunctionModel, by_name


class DensityModel(FunctionModel):
    """`observed(parameters, row, seen)` and `complete(parameters, fitted, row, seen)` are as in `Density`.

    Each argument is a dict by name. A missing value is 0 in `row`, and False in `seen`.
    """

    def __init__(
        self,
        variables: Iterable[str],
        observed: Callable[..., Any],
        complete: Callable[..., Any],
        start: Mapping[str, Any],
    ) -> None:
        super().__init__(variables, start)
        self._observed, self._complete = observed, complete

    def observed(self, theta: Any, values: Any, seen: Any) -> Any:
        return self._observed(by_name(self.start, theta), *self._row(values, seen))

    def complete(self, theta: Any, fitted: Any, values: Any, seen: Any) -> Any:
        return self._complete(by_name(self.start, theta), by_name(self.start, fitted), *self._row(values, seen))

    def _row(self, *arrays: Any) -> list[dict[str, Any]]:
        return [dict(zip(self.variables, array, strict=True)) for array in arrays]
