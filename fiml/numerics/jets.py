"""Forward-mode automatic differentiation to second order, in NumPy.

Estimands change with every edit of a model, and JAX would compile each one anew. A jet carries its
gradient and Hessian through ordinary arithmetic instead, so that nothing waits for a compiler.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.numerics.arrays import Array, outer, transpose


@dataclass(frozen=True, slots=True)
class Jet:
    """A value at each of a batch of points, with as many derivatives as were asked for.

    `np.log`, `np.exp` and their kin accept a jet, through the methods of the same names.
    """

    value: Array  # (batch,)
    gradient: Array | None = None  # (batch, parameters)
    hessian: Array | None = None  # (batch, parameters, parameters)

    @classmethod
    def linear(cls, value: Array, gradient: Array, order: int) -> Jet:
        size = gradient.shape[-1]
        return cls(
            value,
            np.broadcast_to(gradient, (len(value), size)) if order > 0 else None,
            np.broadcast_to(0.0, (len(value), size, size)) if order > 1 else None,
        )

    def _through(self, value: Array, slope: Array, bend: Array) -> Jet:
        """The chain rule for a function with this value, first and second derivative."""
        if self.gradient is None:
            return Jet(value)
        gradient = slope[:, None] * self.gradient
        if self.hessian is None:
            return Jet(value, gradient)
        bending = outer(bend[:, None] * self.gradient, self.gradient)
        return Jet(value, gradient, slope[:, None, None] * self.hessian + bending)

    def __add__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + float(other), self.gradient, self.hessian)
        return Jet(
            self.value + other.value,
            None if self.gradient is None or other.gradient is None else self.gradient + other.gradient,
            None if self.hessian is None or other.hessian is None else self.hessian + other.hessian,
        )

    def __mul__(self, other: Jet | float) -> Jet:
        if not isinstance(other, Jet):
            factor = float(other)
            return Jet(
                self.value * factor,
                None if self.gradient is None else self.gradient * factor,
                None if self.hessian is None else self.hessian * factor,
            )
        value = self.value * other.value
        if self.gradient is None or other.gradient is None:
            return Jet(value)
        mine, theirs = self.value[:, None], other.value[:, None]
        gradient = mine * other.gradient + theirs * self.gradient
        if self.hessian is None or other.hessian is None:
            return Jet(value, gradient)
        mixed = outer(self.gradient, other.gradient)
        pure = mine[..., None] * other.hessian + theirs[..., None] * self.hessian
        return Jet(value, gradient, pure + mixed + transpose(mixed))

    def __pow__(self, power: Jet | float) -> Jet:
        if isinstance(power, Jet):
            return (power * self.log()).exp()
        x, power = self.value, float(power)
        if power in (0, 1):
            return self if power else self * 0 + 1
        return self._through(x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2))

    def __rpow__(self, base: float) -> Jet:
        return (self * np.log(base)).exp()

    def __neg__(self) -> Jet:
        return self * -1

    def __pos__(self) -> Jet:
        return self

    def __sub__(self, other: Jet | float) -> Jet:
        return self + -other

    def __rsub__(self, other: float) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | float) -> Jet:
        return self * (other**-1 if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: float) -> Jet:
        return self**-1 * other

    __radd__ = __add__
    __rmul__ = __mul__

    def __abs__(self) -> Jet:
        return self._through(np.abs(self.value), np.sign(self.value), np.zeros_like(self.value))

    def sqrt(self) -> Jet:
        return self**0.5

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self._through(value, value, value)

    def log(self) -> Jet:
        return self._through(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def log10(self) -> Jet:
        return self.log() / np.log(10)

    def log2(self) -> Jet:
        return self.log() / np.log(2)

    def sin(self) -> Jet:
        return self._through(np.sin(self.value), np.cos(self.value), -np.sin(self.value))

    def cos(self) -> Jet:
        return self._through(np.cos(self.value), -np.sin(self.value), -np.cos(self.value))

    def tan(self) -> Jet:
        return self.sin() / self.cos()

    def arctan(self) -> Jet:
        slope = 1 / (1 + self.value**2)
        return self._through(np.arctan(self.value), slope, -2 * self.value * slope**2)

    def tanh(self) -> Jet:
        value = np.tanh(self.value)
        return self._through(value, 1 - value**2, -2 * value * (1 - value**2))

    def arctanh(self) -> Jet:
        return ((1 + self) / (1 - self)).log() / 2


def stack(jets: Sequence[Jet]) -> tuple[Array, Array, Array]:
    """Values, gradients and Hessians along a new second axis; empty where they were not carried."""

    def gather(parts: Sequence[Array | None]) -> Array:
        present = [part for part in parts if part is not None]
        return np.stack(present, axis=1) if present else np.empty(0)

    return (
        gather([jet.value for jet in jets]),
        gather([jet.gradient for jet in jets]),
        gather([jet.hessian for jet in jets]),
    )


def compose(inputs: Sequence[Jet], value: Array, slope: Array, bend: Array) -> Jet:
    """The chain rule for f(inputs), given f's value, gradient (batch, k) and Hessian (batch, k, k)."""
    _, gradients, hessians = stack(inputs)
    if inputs[0].gradient is None:
        return Jet(value)
    gradient = np.einsum("bk,bkq->bq", slope, gradients)
    if inputs[0].hessian is None:
        return Jet(value, gradient)
    hessian = np.einsum("bk,bkqr->bqr", slope, hessians) + transpose(gradients) @ bend @ gradients
    return Jet(value, gradient, hessian)
