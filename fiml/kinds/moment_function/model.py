"""A model given as any JAX function from named parameters to means and covariances."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.model.coordinates import Coordinates, ImpliedMoments, Units
from fiml.model.function_model import FunctionModel, by_name
from fiml.model.structure import Tangents
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, augment, diagonal, lower_triangle, outer, times, transpose
from fiml.numerics.tracing import Mapped, trace_error


class MomentModel(FunctionModel):
    """A model that is given as a JAX function from parameters to means and covariances.

    Use it for a structure that lavaan syntax cannot express. `fit` takes its derivatives by automatic differentiation.

    Args:
        variables: The columns of the data, in the order of the function's results.
        moments: A function that takes a dict of parameters, and returns the mean vector and the covariance matrix.
        start: Each parameter's starting value, a number or an array. An array `b` is reported as `b[0]`, `b[1]` and so
            on.

    Examples:
        >>> import fiml
        >>> import jax.numpy as jnp
        >>> def moments(p):
        ...     return jnp.array([p["mean"]]), jnp.array([[p["sd"] ** 2]])
        >>> model = fiml.MomentModel(["IQ"], moments, start={"mean": 100.0, "sd": 10.0})
        >>> fiml.fit(model, fiml.datasets.load("employee")).params.round(1).to_dict()
        {'mean': 100.0, 'sd': 13.8}
    """

    def __init__(
        self,
        variables: Iterable[str],
        moments: Callable[[dict[str, Any]], tuple[Any, Any]],
        start: Mapping[str, Any],
    ) -> None:
        super().__init__(variables, start)
        self.moments, self._functions = moments, _Differentiated(moments, self.start)


class _Differentiated:
    def __init__(self, moments: Callable[[dict[str, Any]], tuple[Any, Any]], start: dict[str, Array]) -> None:
        self._moments, self._start = moments, start
        self.value, self.jacobian, self.hessian = Mapped(self.traced), Mapped(self._jacobian), Mapped(self._hessian)

    def traced(self, theta: Any) -> tuple[Any, Any]:
        import jax.numpy as jnp

        mean, cov = self._moments(by_name(self._start, theta))
        return jnp.asarray(mean, float), jnp.asarray(cov, float)

    def _jacobian(self, theta: Any) -> Any:
        import jax

        return jax.jacfwd(self.traced)(theta)

    def _hessian(self, theta: Any, on_mean: Any, on_cov: Any) -> Any:
        import jax

        def weighted(theta: Any) -> Any:
            mean, cov = self.traced(theta)
            return on_mean @ mean + (on_cov * cov).sum()

        return (jax.hessian(weighted)(theta),)


def check_at_start(model: MomentModel) -> None:
    theta = np.concatenate([value.ravel() for value in model.start.values()])
    try:
        mean, cov = (result[0] for result in model._functions.value(theta[None]))
    except (TypeError, KeyError, ValueError) as error:
        raise trace_error("The moments function", error) from error
    size = len(model.variables)
    if mean.shape != (size,) or cov.shape != (size, size):
        raise FimlError(
            f"The moments function must return shapes ({size},) and ({size}, {size}), not {mean.shape} and {cov.shape}."
        )
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise FimlError("The moments are not finite at the starting values. Choose others.")
    _refuse_asymmetry(cov)
    _refuse_asymmetry(np.moveaxis(model._functions.jacobian(theta[None])[1][0], -1, 0))


def _refuse_asymmetry(matrices: Array) -> None:
    if (np.abs(matrices - transpose(matrices)) > 1e-8 * np.abs(matrices).max()).any():
        raise FimlError("The moments function must return a symmetric covariance matrix.")


class FunctionCoordinates(Coordinates):
    """Coordinates that scale each parameter by how far it moves the standardized moments at the origin."""

    def __init__(
        self, model: MomentModel, table: ParameterTable, theta: Array, observed: Units, autodiff: bool
    ) -> None:
        self.table, self.origin, self.units, self.autodiff = table, theta, observed, autodiff
        self.functions = model._functions
        by_group = theta.reshape(len(table.blocks), -1)
        _, cov = self.functions.value(by_group)
        of_mean, of_cov = self.functions.jacobian(by_group)
        scale = np.fmax(observed.scale, np.sqrt(np.abs(diagonal(cov))))
        effect = np.maximum(
            np.abs(of_mean / scale[..., None]).max(axis=1),
            np.abs(of_cov / outer(scale, scale)[..., None]).max(axis=(1, 2)),
        ).ravel()
        unit = 1 / np.where(np.isfinite(effect) & (effect > 0), effect, 1)
        self.transform, self.inverse_transform = np.diag(unit), np.diag(1 / unit)

    def implied(self, points: Array) -> list["_FunctionMoments"]:
        return [_FunctionMoments(self, group, points) for group in range(len(self.table.blocks))]

    def traced_inputs(self, point: Any) -> list[Any]:
        import jax.numpy as jnp

        by_group, found = (self.origin + self.transform @ point).reshape(len(self.table.blocks), -1), []
        for theta, center, scale in zip(by_group, self.units.center, self.units.scale, strict=True):
            mean, cov = self.functions.traced(theta)
            first = jnp.append(1.0, (mean - center) / scale)
            found.append(jnp.outer(first, first) + jnp.pad(cov / outer(scale, scale), (1, 0)))
        return found


class _FunctionMoments(ImpliedMoments):
    def __init__(self, coordinates: FunctionCoordinates, group: int, points: Array) -> None:
        each = len(coordinates.origin) // len(coordinates.table.blocks)
        of_group = slice(group * each, (group + 1) * each)
        self._functions, self._basis = coordinates.functions, coordinates.transform[of_group]
        self._theta, self._scale = coordinates.theta(points)[:, of_group], coordinates.units.scale[group]
        mean, cov = self._functions.value(self._theta)
        self._mean = (mean - coordinates.units.center[group]) / self._scale
        self.moments = augment(self._mean, cov / outer(self._scale, self._scale))

    @property
    def all_moments(self) -> Array:
        return self.moments

    @cached_property
    def _jacobian(self) -> tuple[Array, Array]:
        """The Jacobians of the standardized means (batch, p, coordinates) and moments (batch, d, d, coordinates)."""
        of_mean, of_cov = (part @ self._basis for part in self._functions.jacobian(self._theta))
        of_mean = of_mean / self._scale[:, None]
        half = np.pad(of_mean, ((0, 0), (1, 0), (0, 0)))[:, None] * self.moments[:, 0, :, None, None]
        whole = half + half.swapaxes(1, 2)
        whole[:, 1:, 1:] += of_cov / outer(self._scale, self._scale)[..., None]
        return of_mean, whole

    @cached_property
    def tangents(self) -> Tangents:
        batch, size, _ = self.moments.shape
        rows, columns = lower_triangle(size)
        return Tangents.of_entries(batch, size, self._jacobian[1][:, rows[1:], columns[1:]])

    @property
    def jacobian(self) -> Array:
        return np.moveaxis(self._jacobian[1], -1, 1)

    def _entry_gradient(self, i: int, j: int) -> Array:
        return self._jacobian[1][:, i, j]

    def curvature(self, weight: Array) -> Array:
        on_cov, of_mean = weight[:, 1:, 1:], self._jacobian[0]
        on_mean = 2 * (weight[:, 0, 1:] + times(on_cov, self._mean))
        raw = on_mean / self._scale, on_cov / outer(self._scale, self._scale)
        (hessian,) = self._functions.hessian(self._theta, *raw)
        return self._basis.T @ hessian @ self._basis + 2 * transpose(of_mean) @ on_cov @ of_mean
