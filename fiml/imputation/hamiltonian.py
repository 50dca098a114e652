"""Draws from a posterior whose normal approximation is the standard normal distribution.

Hamiltonian Monte Carlo is split so that the normal part of the motion is exact (Shahbaba et al. 2014). The nearer the
posterior is to normal, the fewer gradients a draw takes, and the more nearly successive draws are independent.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fiml.imputation.parameters import split_r_hat
from fiml.imputation.records import WORST_R_HAT
from fiml.numerics.arrays import Array, dot

PROBES = 16
AS_GOOD_AS_NORMAL = 0.15  # the SD of the log of the posterior over its approximation
CHAINS = 8
WARM_UP, BLOCK, LONGEST = 8, 12, 120  # in trajectories
STEPS = (2, 16)  # in one trajectory
LEAST_ACCEPTED = 0.7
LEFT_OVER = 0.05  # the autocorrelation allowed between successive draws
WIDEST_GAP = 20


class Target(Protocol):
    """A posterior at points (batch, size). Its log density is -inf where the parameters are not possible."""

    def log_density(self, points: Array) -> Array: ...

    def with_gradient(self, points: Array) -> tuple[Array, Array]: ...

    def unbounded(self, points: Array) -> Array:
        """The parameters at these points, on the scale on which their chains are diagnosed."""


@dataclass(frozen=True)
class Sampled:
    points: Array  # (draws, size)
    r_hat: Array | None = None  # of each parameter; None if no chain was needed
    gap: int = 0  # the trajectories between one chain's draws


@np.errstate(all="ignore")
def sample(target: Target, size: int, count: int, rng: np.random.Generator) -> Sampled:
    probes = rng.standard_normal((PROBES, size))
    if (target.log_density(probes) + dot(probes, probes) / 2).std() < AS_GOOD_AS_NORMAL:
        return Sampled(rng.standard_normal((count, size)))
    chains, steps = _Chains(target, size, rng), STEPS[0]
    for _ in range(WARM_UP):
        if chains.advance(steps) < LEAST_ACCEPTED:
            steps = min(steps + -(-steps // 3), STEPS[1])
    visited, each = list[Array](), -(-count // CHAINS)
    while True:
        for _ in range(BLOCK):
            chains.advance(steps)
            visited.append(chains.points)
        trace = np.array(visited)
        gap, r_hat = _gap(trace), np.nan_to_num(split_r_hat(target.unbounded(trace)), nan=1.0, posinf=np.inf)
        if len(trace) >= gap * each and (r_hat.max() <= WORST_R_HAT or len(trace) >= LONGEST):
            gap = len(trace) // each
            return Sampled(trace[::-gap].reshape(-1, size)[:count], r_hat, gap)


class _Chains:
    """Chains that start at the mode, and are run side by side."""

    def __init__(self, target: Target, size: int, rng: np.random.Generator) -> None:
        self._target, self._rng, self.points = target, rng, np.zeros((CHAINS, size))
        self._height, self._gradient = (part.repeat(CHAINS, axis=0) for part in target.with_gradient(self.points[:1]))

    def advance(self, steps: int) -> float:
        """Follow one trajectory of about a quarter turn in each chain, and return the mean chance of accepting it."""
        angle = np.pi / 2 * self._rng.uniform(0.7, 1.3, (CHAINS, 1)) / steps
        points, gradient, momentum = self.points, self._gradient, self._rng.standard_normal(self.points.shape)
        before, is_lost = self._height - dot(momentum, momentum) / 2, np.zeros(CHAINS, bool)
        for _ in range(steps):
            momentum = momentum + angle / 2 * (gradient + points)
            cos, sin = np.cos(angle), np.sin(angle)
            points, momentum = cos * points + sin * momentum, cos * momentum - sin * points
            height, gradient = self._target.with_gradient(points)
            is_lost |= ~np.isfinite(height)
            momentum = momentum + angle / 2 * (gradient + points)
        chance = np.where(is_lost, 0, np.exp(np.minimum(height - dot(momentum, momentum) / 2 - before, 0)))
        moved = self._rng.random(CHAINS) < chance
        self.points, self._height = np.where(moved[:, None], points, self.points), np.where(moved, height, self._height)
        self._gradient = np.where(moved[:, None], gradient, self._gradient)
        return float(chance.mean())


def _gap(trace: Array) -> int:
    """The trajectories to leave between draws, from the largest lag-1 autocorrelation."""
    centred = trace - trace.mean(axis=(0, 1))
    correlation = np.nan_to_num((centred[1:] * centred[:-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1)), nan=1)
    return int(min(np.ceil(np.log(LEFT_OVER) / np.log(np.clip(correlation.max(), 1e-3, 0.999))), WIDEST_GAP))
