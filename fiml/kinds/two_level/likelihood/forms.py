"""Second derivatives of some clusters' log-likelihood, along the directions in which coordinates move the moments.

With P the inverse of a cluster's covariance matrix and a = P (values - mean), the observed information is

    (Sigma_k a + mean_k)' P (Sigma_l a + mean_l) - tr(P Sigma_k P Sigma_l) / 2

and P = W - W Q cov(effects) Q' W brings each term down to the size of one row, or of the effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.kinds.two_level.likelihood.moments import Moments
from fiml.kinds.two_level.likelihood.terms import ClusterTerms
from fiml.numerics.arrays import Array, identity, transpose


@dataclass(frozen=True)
class Directions:
    """A Jacobian, and what it does to these clusters. Only the coordinates that move V, or G, are carried."""

    terms: ClusterTerms
    jacobian: Moments

    @cached_property
    def within(self) -> Array:
        return self.jacobian.within[:, self.jacobian.moving_within]

    @cached_property
    def between(self) -> Array:
        return self.jacobian.between[:, self.jacobian.moving_between]

    @cached_property
    def in_inverses(self) -> Array:
        """W V_k W: (batch, patterns, k, variables, variables)."""
        return _sandwiched(self.terms.inverses, self.within[:, None])

    @cached_property
    def on_effects(self) -> Array:
        """sum Q' W V_k W Q: (batch, clusters, k, effects, effects)."""
        return self.terms.on_effects(self.in_inverses)

    @cached_property
    def times_cov(self) -> Array:
        size = len(self.terms.kept)
        return _times(self.on_effects, self.terms.effects_cov[..., :size, :size])

    @cached_property
    def across(self) -> Array:
        """Q' P V_k P Q, over all clusters: (batch, k, effects, effects)."""
        return _summed_sandwich(
            self.terms.unexplained[..., : len(self.terms.kept)], self.on_effects, self.terms.weights
        )

    def moved(self, terms: ClusterTerms) -> tuple[Array, Array]:
        """sum Q' W V_k a, and G_k Q' a + m_k, at the data of `terms`: (batch, clusters, columns, k, effects)."""
        pull, (batch, count, size, _) = terms.pull, self.jacobian.between.shape
        right = self.jacobian.between.reshape(batch, count * size, size)
        between = (pull.reshape(len(pull), -1, size) @ transpose(right)).reshape(*pull.shape[:3], count, size)
        between[:, :, 0] += self.jacobian.mean[:, None]
        return terms.pulled(terms.residual_sums, self.in_inverses), between


def half_trace(one: Directions, other: Directions, less: Array | float = 0.0) -> Array:
    """tr(P Sigma_k P Sigma_l) / 2, less tr(V_k W V_l W less W) for each pattern's matrix in `less`."""
    terms, count = one.terms, one.jacobian.mean.shape[1]
    counts = terms.clusters.pattern_counts[..., None, None] * identity(terms.clusters.shape.width)
    weight = counts / 2 - terms.inverses @ (terms.spread + less)
    batch, slots, moving, width, _ = one.in_inverses.shape
    flat = one.in_inverses.swapaxes(2, 3).reshape(batch, slots * width, moving * width)
    within = (weight.swapaxes(1, 2).reshape(batch, width, slots * width) @ flat).reshape(batch, width, moving, width)

    found = np.zeros((batch, count, other.jacobian.mean.shape[1]))
    rows = one.jacobian.moving_within[:, None], one.jacobian.moving_between[:, None]
    columns = other.jacobian.moving_within, other.jacobian.moving_between
    turned = transpose(other.times_cov) * terms.weights[..., None, None, None]
    found[:, rows[0], columns[0]] = _inner(within.swapaxes(1, 2), other.within)
    found[:, rows[0], columns[0]] += _inner(one.times_cov.swapaxes(1, 2), turned.swapaxes(1, 2)) / 2
    found[:, rows[0], columns[1]] += _inner(one.across, other.between) / 2
    found[:, rows[1], columns[0]] += _inner(one.between, other.across) / 2
    between = _summed_sandwich(terms.precision, one.between[:, None], terms.weights)
    found[:, rows[1], columns[1]] += _inner(between, other.between) / 2
    return found


def observed_form(along: Directions) -> Array:
    terms, size, moving = along.terms, len(along.terms.kept), along.jacobian.moving_within
    within, between = along.moved(terms)
    weights = terms.weights[..., None, None]
    found = _over_clusters(between, _times(between, terms.precision * weights))
    mixed = _over_clusters(within, _times(between, terms.unexplained[..., :size] * weights))
    found[:, moving] += mixed
    found[:, :, moving] += transpose(mixed)
    cov = terms.effects_cov[..., :size, :size] * weights
    found[:, moving[:, None], moving] -= _over_clusters(within, _times(within, cov))
    return found - half_trace(along, along, less=terms.residual_squares)


def expected_form(along: Directions) -> Array:
    mean = along.jacobian.mean
    return half_trace(along, along) + mean @ along.terms.summed(along.terms.precision) @ transpose(mean)


def truth_forms(along: Directions, truth: Moments, of_truth: Moments) -> tuple[Array, Array]:
    """How the expected log-likelihood and its gradient move with the truth, whose Jacobian is `of_truth`."""
    terms, clusters, size = along.terms, along.terms.clusters, len(along.terms.kept)
    mean = np.broadcast_to(truth.mean[:, None, None], (*terms.pull.shape[:2], 1, truth.mean.shape[1]))
    at_mean = ClusterTerms(replace(clusters, sums=terms.sums_at(mean), cluster_values=mean[..., size:]), terms.moments)
    within, between = (moved[:, :, 0] for moved in along.moved(at_mean))
    pulls = terms.summed(between @ terms.precision)
    pulls[:, along.jacobian.moving_within] += terms.summed(within @ transpose(terms.unexplained[..., :size]))
    mixed = half_trace(along, Directions(terms, of_truth)) + pulls @ transpose(of_truth.mean)
    of_within = terms.in_within(terms.spread, clusters.pattern_counts)
    slope = Moments(of_within, -terms.summed(at_mean.pull[:, :, 0]), -terms.summed(terms.precision) / 2)
    return along_directions(_as_one(slope), of_truth)[:, 0], transpose(mixed)


def along_directions(gradients: Moments, jacobian: Moments) -> Array:
    """From gradients in the moments (batch, k, ...) to gradients in the coordinates (batch, k, coordinates)."""
    pairs = zip(
        (gradients.within, gradients.mean, gradients.between),
        (jacobian.within, jacobian.mean, jacobian.between),
        strict=True,
    )
    return np.sum([_inner(*pair) for pair in pairs], axis=0)


def _as_one(gradient: Moments) -> Moments:
    return Moments(gradient.within[:, None], gradient.mean[:, None], gradient.between[:, None])


def _flat(array: Array) -> Array:
    return array.reshape(*array.shape[:2], np.prod(array.shape[2:], dtype=int))


def _inner(left: Array, right: Array) -> Array:
    return _flat(left) @ transpose(_flat(right))


def _times(stacks: Array, right: Array) -> Array:
    """(batch, clusters, ..., n) times (batch, clusters, n, m), as one product for each cluster."""
    flat = stacks.reshape(*stacks.shape[:2], np.prod(stacks.shape[2:-1], dtype=int), stacks.shape[-1]) @ right
    return flat.reshape(*flat.shape[:2], *stacks.shape[2:-1], right.shape[-1])


def _sandwiched(sides: Array, middles: Array) -> Array:
    """The products side @ middle @ side, for symmetric matrices."""
    return _times(np.ascontiguousarray(transpose(_times(middles, sides))), sides)


def _summed_sandwich(sides: Array, middles: Array, weights: Array) -> Array:
    """The weighted sum over clusters of side middle_k side'."""
    (batch, clusters, size, inner), count = sides.shape, middles.shape[2]
    half = _times(middles, transpose(sides)).swapaxes(2, 3).reshape(batch, clusters * inner, count * size)
    left = (sides * weights[..., None, None]).swapaxes(1, 2).reshape(batch, size, clusters * inner)
    return (left @ half).reshape(batch, size, count, size).swapaxes(1, 2)


def _over_clusters(left: Array, right: Array) -> Array:
    """The inner products for all pairs of k, between two arrays (batch, clusters, columns, k, effects)."""
    return _inner(np.moveaxis(left, 3, 1), np.moveaxis(right, 3, 1))
