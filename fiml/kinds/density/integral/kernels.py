"""A log-density and its derivatives at any number of points, compiled once."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from fiml.numerics import unstable_jax
from fiml.numerics.arrays import Array
from fiml.numerics.runtime import Kernel, jax_scope

POINTS = 128  # in a segment, all of which have the same parameters
SEGMENTS = 64  # in a call

LogDensity = Callable[[Any, Any], Any]  # of the parameters and of one point; it must be hashable
Over = Callable[[Callable[..., Any]], Callable[..., Any]]  # applies a function along its argument's first axis


@runtime_checkable
class Differentiated(Protocol):
    """One of the library's own log-densities, which has quicker derivatives than autodiff's and calls no LAPACK.

    Its repr says all that it depends on, so its compiled code can be kept on disk.
    """

    def score(self, theta: Any, point: Any) -> Any: ...

    def hessian(self, theta: Any, points: Any, weights: Any) -> Any: ...


class Kernels:
    """In each method, `points` is (variables, points), and the sorted `owner` gives each point's row of `thetas`."""

    def __init__(self, density: LogDensity, parameters: int, variables: int) -> None:
        shapes = np.zeros(parameters), np.zeros((variables, POINTS)), np.zeros(POINTS)
        is_own = isinstance(density, Differentiated)
        with jax_scope():
            has_algebra = not is_own and unstable_jax.lapack_ranks(density, shapes[0], shapes[1][:, 0]) != []

        def compiled(of_segment: Callable[..., Any]) -> Kernel:
            over: Over = jax.vmap
            if has_algebra:
                with jax_scope():
                    ranks = unstable_jax.lapack_ranks(partial(of_segment, over, density), *shapes)
                # Batched calls of LAPACK can wait on each other for ever.
                over = _in_turn if ranks is None or max(ranks, default=0) > 2 else over
            name = f"{of_segment.__name__} of {density!r}" if is_own else ""
            return Kernel(partial(_each_segment, partial(of_segment, over, density)), name)

        self._values, self._scores, self._hessians = map(compiled, (_values, _scores, _hessian))

    @property
    def compilations(self) -> int:
        return self._values.compilations + self._scores.compilations + self._hessians.compilations

    def values(self, thetas: Array, owner: Array, points: Array) -> Array:
        return np.concatenate([found[real] for _, real, found in _run(self._values, thetas, owner, points)])

    def scores(self, thetas: Array, owner: Array, points: Array) -> Array:
        return np.concatenate([found[real] for _, real, found in _run(self._scores, thetas, owner, points)])

    def hessians(self, thetas: Array, owner: Array, points: Array, weights: Array) -> Array:
        """The Hessian of the points' weighted sum, for each row of `thetas`."""
        total = np.zeros((*thetas.shape, thetas.shape[1]))
        for problem, _, found in _run(self._hessians, thetas, owner, points, weights):
            firsts = np.flatnonzero(np.diff(problem, prepend=-1))
            total[problem[firsts]] += np.add.reduceat(found, firsts)
        return total


@lru_cache(maxsize=8)
def kernels_of(density: LogDensity, parameters: int, variables: int) -> Kernels:
    return Kernels(density, parameters, variables)


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    return partial(jax.lax.map, function)


def _values(over: Over, density: LogDensity, theta: Any, points: Any, _: Any) -> Any:
    return over(partial(density, theta))(points.T)


def _scores(over: Over, density: LogDensity, theta: Any, points: Any, _: Any) -> Any:
    score = density.score if isinstance(density, Differentiated) else jax.grad(density)
    return over(partial(score, theta))(points.T)


def _hessian(over: Over, density: LogDensity, theta: Any, points: Any, weights: Any) -> Any:
    if isinstance(density, Differentiated):
        return density.hessian(theta, points.T, weights)
    gradient = jax.grad(lambda moved: weights @ _values(over, density, moved, points, None))
    return jax.lax.map(jax.linearize(gradient, theta)[1], jnp.eye(len(theta)))


def _each_segment(function: Callable[..., Any], count: Any, *arrays: Any) -> tuple[Any]:
    """Apply the function to the first `count` segments, so that a small call costs little."""
    shape = jax.eval_shape(function, *(array[0] for array in arrays)).shape

    def step(segment: Any, results: Any) -> Any:
        return results.at[segment].set(function(*(array[segment] for array in arrays)))

    return (jax.lax.fori_loop(0, count, step, jnp.zeros((SEGMENTS, *shape))),)


def _run(
    kernel: Kernel, thetas: Array, owner: Array, points: Array, weights: Array | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """For each call, yield its segments' problems, which of their points are real, and their results.

    A problem's last segment is filled up with copies of its last point, which have no weight.
    """
    ends = np.searchsorted(owner, np.arange(len(thetas) + 1))
    segments = -(-np.diff(ends) // POINTS)
    problem = np.repeat(np.arange(len(thetas)), segments)
    starts = ends[problem] + POINTS * (np.arange(len(problem)) - (np.cumsum(segments) - segments)[problem])
    places, last = starts[:, None] + np.arange(POINTS), ends[problem + 1, None] - 1
    real, parts = places <= last, [slice(first, first + SEGMENTS) for first in range(0, len(problem), SEGMENTS)]

    def call(part: slice) -> tuple[Array, ...]:
        taken = np.minimum(places[part], last[part])
        count = len(taken)
        of_theta, of_points = np.empty((SEGMENTS, thetas.shape[1])), np.empty((SEGMENTS, len(points), POINTS))
        of_weights = np.empty((SEGMENTS, POINTS))
        of_theta[:count], of_points[:count] = thetas[problem[part]], points.take(taken, axis=1).swapaxes(0, 1)
        if weights is not None:
            of_weights[:count] = weights[taken] * real[part]
        return np.array(count), of_theta, of_points, of_weights

    for part, (found,) in zip(parts, kernel.map(map(call, parts)), strict=True):
        yield problem[part], real[part], found[: len(real[part])]
