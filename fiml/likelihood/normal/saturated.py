"""The saturated model, whose coordinates are the moments themselves: EM, finished by Newton's method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.terms import NormalTerms
from fiml.likelihood.solver import maximize
from fiml.model.structure import Tangents
from fiml.numerics.arrays import Array, augment, diagonal, lower_triangle, mean_and_cov, positive_definite, unpack

SINGULAR = 1e-7  # on standardized variables
LARGEST_FOR_NEWTON = 70


@dataclass(frozen=True)
class FreeMoments:
    """Coordinates are the lower triangle of the moments, without the constant's own entry."""

    size: int

    def implied(self, points: Array) -> list["_Entries"]:
        packed = np.concatenate([np.ones((len(points), 1)), points], axis=1)
        return [_Entries(unpack(packed, self.size))]

    def point(self, moments: Array) -> Array:
        rows, columns = lower_triangle(self.size)
        return moments[:, rows[1:], columns[1:]]


@dataclass(frozen=True)
class _Entries:
    moments: Array

    @cached_property
    def tangents(self) -> Tangents:
        batch, size, _ = self.moments.shape
        return Tangents.of_entries(batch, size, np.eye(size * (size + 1) // 2 - 1))

    def curvature(self, weight: Array) -> Array:
        return np.zeros(())


@dataclass(frozen=True)
class Saturated:
    moments: Array  # (batch, d, d)
    loglik: Array
    converged: Array
    rate: Array  # EM's rate of convergence, which is the largest fraction of missing information


@np.errstate(all="ignore")
def expectation_maximization(
    patterns: Patterns, most_steps: int, tolerance: float = 1e-9, start: Array | None = None
) -> Saturated:
    """EM, by default from uncorrelated variables. Each problem stops by itself, whatever else is in the batch."""
    moments = _independent_moments(patterns) if start is None else start.copy()
    batch = len(moments)
    loglik, change, rate = np.full(batch, np.nan), np.full(batch, np.inf), np.zeros(batch)
    running = np.arange(batch)
    for _ in range(most_steps):
        part = patterns.take(running)
        terms = NormalTerms(part, moments[running])
        updated = terms.completed / part.n[:, None, None]
        moved = np.abs(updated - moments[running]).max(axis=(1, 2))
        loglik[running] = terms.loglik
        rate[running], change[running] = moved / change[running], moved
        going = (moved > tolerance) & positive_definite(updated, SINGULAR / 10)
        running = running[going]
        moments[running] = updated[going]
        if not len(running):
            break
    return Saturated(moments, loglik, change <= tolerance, np.clip(np.nan_to_num(rate), 0, 1))


def fit_saturated(patterns: Patterns, start: Array | None = None) -> Saturated:
    size = patterns.cross.shape[-1]
    if size > LARGEST_FOR_NEWTON:
        return expectation_maximization(patterns, most_steps=500, tolerance=1e-7, start=start)
    # An EM step is far cheaper than Newton's for many variables, and about as dear for few.
    result = expectation_maximization(patterns, most_steps=4 * size, start=start)
    slow = np.flatnonzero(~result.converged & positive_definite(result.moments, SINGULAR))
    if len(slow):
        structure = FreeMoments(size)
        start = structure.point(result.moments[slow])
        found = maximize(NormalLikelihood(structure, [patterns.take(slow)]), start, most_evaluations=60)
        result.moments[slow] = structure.implied(found.point)[0].moments
        result.loglik[slow], result.converged[slow] = found.loglik, found.converged
    result.converged[:] &= positive_definite(result.moments, SINGULAR)
    return result


def _independent_moments(patterns: Patterns) -> Array:
    counts = np.maximum((patterns.counts[..., None] * patterns.observed).sum(axis=1), 1)
    mean = patterns.cross[:, :, 0].sum(axis=1) / counts
    variance = diagonal(patterns.cross).sum(axis=1) / counts - mean**2
    variance = np.where(variance > 1e-12, variance, 1.0)[:, 1:]
    return augment(mean[:, 1:], variance[..., None] * np.eye(variance.shape[1]))


def collapsing_variables(moments: Array) -> Array:
    """Which variables take part in a near-exact linear dependence of these moments (d, d), if any."""
    _, cov = mean_and_cov(moments)
    if not np.isfinite(cov).all():
        return np.zeros(0, int)
    values, vectors = np.linalg.eigh(cov)
    weights = np.abs(vectors[:, values < 1e-4]).max(axis=1, initial=0)
    return np.flatnonzero(weights > 0.01)
