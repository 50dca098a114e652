"""Any likelihood's derivatives, from its density alone.

The chain rule is split at the density's inputs. JAX differentiates the density in those, on blocks of a few fixed
sizes, so that what it compiles knows nothing of the model and holds a bounded number of units at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.interface import Density, Evaluation, Summands
from fiml.likelihood.summed import SummedLikelihood
from fiml.likelihood.unit_sums import unit_function, weighted_sum
from fiml.model.coordinates import Coordinates
from fiml.model.structure import Inputs
from fiml.numerics.arrays import Array, transpose
from fiml.numerics.runtime import Kernel

BLOCK_CELLS = 500_000  # units times directions times inputs
MOST_DIRECTIONS = 32
MOST_UNITS = 4096
HERE, OTHER = 0, 1  # a density's first two arguments


@dataclass(frozen=True)
class Autodiff(Evaluation):
    likelihood: SummedLikelihood
    coordinates: Coordinates
    points: Array

    @cached_property
    def _groups(self) -> list[tuple[Inputs, Summands]]:
        return list(zip(self.coordinates.inputs(self.points), self.likelihood.summands, strict=True))

    def _kernels(self, group: int, kind: str, argument: int = HERE) -> _Kernels:
        return _kernels(self.likelihood.density_of(group), kind, argument)

    @cached_property
    def _first(self) -> list[list[Array]]:
        """Each group's log-likelihood, and its gradient in the inputs."""
        return [
            self._kernels(group, "observed").first_summed(summands, inputs.array, inputs.array)
            for group, (inputs, summands) in enumerate(self._groups)
        ]

    @cached_property
    def loglik(self) -> Array:
        return np.sum([value for value, _ in self._first], axis=0)

    @cached_property
    def gradient(self) -> Array:
        pairs = zip(self._groups, self._first, strict=True)
        return np.sum([_pulled(inputs, slope[:, None])[:, 0] for (inputs, _), (_, slope) in pairs], axis=0)

    @cached_property
    def information(self) -> Array:
        return -self._hessian("observed", self.likelihood.summands)

    def complete_information(self) -> Array:
        return -self._hessian("complete", self.likelihood.complete_summands(self.points))

    def _hessian(self, kind: str, summands: Sequence[Summands]) -> Array:
        """The Hessian of the observed or the complete-data log-likelihood, in the coordinates.

        By Fisher's identity both kinds have the same gradient here, so the observed one serves for both.
        """
        total = np.zeros(())
        for group, ((inputs, _), (_, slope)) in enumerate(zip(self._groups, self._first, strict=True)):
            total = total + _pulled(inputs, _along(self._kernels(group, kind), summands[group], inputs, inputs.array))
            total = total + inputs.curvature(slope)
        return (total + transpose(total)) / 2

    def expected_information(self) -> Array:
        if expected := self.truth_derivatives(self.points):
            return expected[1]
        total = np.zeros(())  # without an expected density, use the sum of the scores' outer products
        for group, (_, (weights, data, _)) in enumerate(self._groups):
            for units, _, scores in self._by_unit(group, data):
                total = total + transpose(scores * weights[:, units, None]) @ scores
        return total

    def truth_derivatives(self, truth: Array) -> tuple[Array, Array] | None:
        if not self.likelihood.density.expected:
            return None
        phi, mixed = np.zeros(()), np.zeros(())
        for group, true in enumerate(self.coordinates.inputs(truth)):
            (inputs, summands), kernels = self._groups[group], self._kernels(group, "expected", OTHER)
            phi = phi + _pulled(true, kernels.first_summed(summands, inputs.array, true.array)[1][:, None])[:, 0]
            mixed = mixed + transpose(_pulled(true, _along(kernels, summands, inputs, true.array)))
        return phi, mixed

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        return np.concatenate([values for _, values, _ in self._by_row(group, rows)], axis=1)

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array]]:
        return ((part, scores) for part, _, scores in self._by_row(group, rows))

    def _by_row(self, group: int, rows: RowStack) -> Iterator[tuple[slice, Array, Array]]:
        count = rows.values.shape[1]
        step = self._step(group, count)
        for first in range(0, count, step):
            part = rows.part(slice(first, first + step))
            ((_, values, scores),) = self._by_unit(group, self.likelihood.units_of(part), step)
            weights = part.weights
            yield slice(first, first + step), values * weights, scores * weights[..., None]

    def _step(self, group: int, units: int) -> int:
        return _block(units, max(self._groups[group][0].array[0].size, self.likelihood.density_of(group).cells))

    def _by_unit(self, group: int, data: Sequence[Array], step: int = 0) -> Iterator[tuple[slice, Array, Array]]:
        inputs, count, kernel = self._groups[group][0], data[0].shape[1], self._kernels(group, "observed").singly
        step = step or self._step(group, count)
        for first in range(0, count, step):
            calls = ((here, here, *_padded(data, problem, first, step)) for problem, here in enumerate(inputs.array))
            values, slopes = (np.stack(parts)[:, : count - first] for parts in zip(*kernel.map(calls), strict=True))
            yield slice(first, first + step), values, _pulled(inputs, slopes)


def _pulled(inputs: Inputs, slopes: Array) -> Array:
    """Convert gradients in the inputs (batch, k, ...) to gradients in the coordinates (batch, k, coordinates)."""
    jacobian = inputs.jacobian
    return slopes.reshape(*slopes.shape[:2], -1) @ transpose(jacobian.reshape(*jacobian.shape[:2], -1))


def _along(kernels: _Kernels, summands: Summands, inputs: Inputs, other: Array) -> Array:
    """How the gradient changes along each coordinate: (batch, coordinates, ...)."""
    jacobian = inputs.jacobian
    count = jacobian.shape[1]
    step, parts = min(_power_of_two(count), MOST_DIRECTIONS), []
    for first in range(0, count, step):
        directions = jacobian.take(range(first, first + step), axis=1, mode="clip")
        parts += _summed(kernels.second, step * kernels.cells, summands, inputs.array, other, directions)
    return np.concatenate(parts, axis=1)[:, :count]


def _summed(kernel: Kernel, cells: int, summands: Summands, *leading: Array) -> list[Array]:
    """A kernel's results for each problem, added up over the blocks of units."""
    weights, data, _ = summands
    step, results = _block(weights.shape[1], max(leading[-1][0].size, cells * summands.draws)), []
    weights = np.pad(weights, ((0, 0), (0, -weights.shape[1] % step)))
    for problem, arrays in enumerate(zip(*leading, strict=True)):
        firsts = range(0, weights.shape[1], step)
        blocks = kernel.map((*arrays, *_padded([weights, *data], problem, first, step)) for first in firsts)
        total = next(blocks)
        for block in blocks:
            total = [so_far + part for so_far, part in zip(total, block, strict=True)]
        results.append(total)
    return [np.stack(parts) for parts in zip(*results, strict=True)]


def _padded(data: Sequence[Array], problem: int, first: int, step: int) -> list[Array]:
    """One problem's block of `step` units, padded with copies of the last unit.

    Unlike zeros, that unit is sure to have a finite density.
    """
    return [array[problem % len(array)].take(range(first, first + step), axis=0, mode="clip") for array in data]


def _block(units: int, cells_each: int) -> int:
    return min(max(_power_of_two(units), 8), _power_of_two(BLOCK_CELLS // cells_each), MOST_UNITS)


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


class _Kernels(NamedTuple):
    first: Kernel  # the weighted sum, and its gradient in one of the two arguments
    second: Kernel  # that gradient's derivatives along directions of the first argument
    singly: Kernel  # each unit's value and gradient
    cells: int

    def first_summed(self, summands: Summands, here: Array, other: Array) -> list[Array]:
        return _summed(self.first, self.cells, summands, here, other)


@lru_cache(maxsize=32)
def _kernels(density: Density, kind: str, argument: int) -> _Kernels:
    of_unit = unit_function(density, kind)

    def first(here: Any, other: Any, *units: Any) -> Any:
        return jax.value_and_grad(partial(weighted_sum, of_unit), argument)(here, other, *units)

    def second(here: Any, other: Any, directions: Any, *units: Any) -> Any:
        def along(direction: Any) -> Any:
            return jax.jvp(lambda moved: first(moved, other, *units)[1], (here,), (direction,))[1]

        return (jax.vmap(along)(directions),)

    def singly(here: Any, other: Any, *data: Any) -> Any:
        return jax.vmap(partial(jax.value_and_grad(of_unit), here, other))(*data)

    prefix = density.name and f"{density.name} {kind} {argument}"
    kernels = [Kernel(function, prefix and f"{prefix} {function.__name__}") for function in (first, second, singly)]
    return _Kernels(kernels[0], kernels[1], kernels[2], density.cells)
