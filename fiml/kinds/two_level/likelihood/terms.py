"""Some clusters' log-likelihood and its gradient, at given moments.

A cluster's covariance matrix is blockdiag(V) + Q G Q', where Q lays the effects on its values. With W the zero-padded
inverse of a row's observed block of V, A = sum Q' W Q = L L' and h = L^-1 sum Q' W y, the rows tell of the effects what
h would, as one observation of L' effects with unit noise. The cluster's own values are observations without noise. So
with S = noise + L' G L, and g = h - L' m,

    -2 loglik = sum (log det V_i + y' W y) - h' h + log det S + g' S^-1 g + values * log 2 pi

No inverse of G is needed, so a between variance may be 0, or less while S stays positive definite.
"""

import math
from functools import cached_property

import numpy as np

from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.moments import Moments
from fiml.numerics.arrays import Array, cholesky, identity, log_det_and_inverse, outer, transpose

RIDGE = 1e-13  # A is singular where a cluster lacks a variable, or its predictor does not vary
FEW_TERMS = 4
LOG_2PI = math.log(2 * math.pi)


class ClusterTerms:
    def __init__(self, clusters: Clusters, moments: Moments) -> None:
        self.clusters, self.moments, shape = clusters, moments, clusters.shape
        self.kept, self.weights = np.array(shape.kept), clusters.weights
        both = outer(clusters.observed, clusters.observed)
        self._log_dets, inverses = log_det_and_inverse(np.where(both, moments.within[:, None], identity(shape.width)))
        self.inverses = inverses * both  # W: (batch, patterns, variables, variables)

        # A cluster that is left out must not limit where the likelihood is defined.
        counted, on_rows = self.weights[..., None] > 0, len(self.kept)
        told = self.on_effects(self.inverses[:, :, None])[:, :, 0] * counted[..., None]
        diagonal = np.arange(on_rows)
        told[..., diagonal, diagonal] = told[..., diagonal, diagonal] * (1 + RIDGE) + 1e-100
        root = cholesky(told.reshape(-1, on_rows, on_rows)).reshape(told.shape)
        self._told = _forward(
            root, self.pulled(clusters.sums, self.inverses[:, :, None])[:, :, :, 0] * counted[..., None]
        )

        seen, size = clusters.cluster_seen & counted, on_rows + shape.cluster_width
        self._root, of_clusters = np.zeros((*root.shape[:2], size, size)), np.arange(on_rows, size)
        self._root[..., :on_rows, :on_rows], self._root[..., of_clusters, of_clusters] = root, seen
        system = transpose(self._root) @ (moments.between[:, None] @ self._root) + identity(size)
        system[..., of_clusters, of_clusters] -= seen
        self._log_det, self._inverse = log_det_and_inverse(system)
        self._gaps = np.empty((*self._told.shape[:3], size))
        self._gaps[..., :on_rows], self._gaps[..., on_rows:] = self._told, clusters.cluster_values * seen[:, :, None]
        self._gaps[:, :, :1] -= moments.mean[:, None, None] @ self._root
        self._solved = self._gaps @ self._inverse

    def on_effects(self, matrices: Array) -> Array:
        """sum Q' M Q, from (batch, patterns, k, variables, variables) to (batch, clusters, k, effects, effects)."""
        design, (batch, slots, count, width, _) = self.clusters.design, matrices.shape
        _, clusters, terms, _, _ = design.shape
        term, variable = np.divmod(self.kept, width)
        if terms > FEW_TERMS:  # the full product below would grow as the fourth power of their number
            chosen, entries = design[:, :, term[:, None], term], matrices[..., variable[:, None], variable]
            return np.einsum("...cabp,...pkab->...ckab", chosen, entries)
        full = design.reshape(len(design), -1, slots) @ matrices.reshape(batch, slots, -1)
        if terms == 1:
            return full.reshape(len(full), clusters, count, width, width)
        offsets = (term[:, None] * terms + term) * count * width**2 + variable[:, None] * width + variable
        return full.reshape(len(full), clusters, -1).take(offsets + width**2 * np.arange(count)[:, None, None], axis=2)

    def pulled(self, sums: Array, matrices: Array) -> Array:
        """sum Q' M y, for M as `on_effects` takes them: (batch, clusters, columns, k, effects)."""
        (_, clusters, columns, terms, slots, width), count = sums.shape, matrices.shape[2]
        right = matrices.swapaxes(2, 3).reshape(len(matrices), slots * width, count * width)
        full = (sums.reshape(len(sums), -1, slots * width) @ right).reshape(-1, clusters, columns, terms, count, width)
        full = full.swapaxes(3, 4).reshape(len(full), clusters, columns, count, terms * width)
        return full if terms == 1 else full.take(self.kept, axis=4)

    def by_term(self, effects: Array) -> Array:
        """Rearrange the effects that act on rows from (..., effects) to (..., terms, variables)."""
        shape = self.clusters.shape
        full = np.zeros((*effects.shape[:-1], len(shape.terms) * shape.width))
        full[..., self.kept] = effects[..., : len(self.kept)]
        return full.reshape(*effects.shape[:-1], len(shape.terms), shape.width)

    def sums_at(self, effects: Array) -> Array:
        """The sums of t y' for rows with these effects (batch, clusters, columns, effects) and no residuals."""
        design = self.clusters.design
        sums = design.reshape(*design.shape[:3], -1).swapaxes(2, 3)[:, :, None] @ self.by_term(effects)
        return sums.reshape(*sums.shape[:3], *design.shape[3:], sums.shape[-1])

    def summed(self, each: Array) -> Array:
        """The weighted sum over the clusters."""
        total = self.weights[:, None] @ each.reshape(*each.shape[:2], -1)
        return total.reshape(len(total), *each.shape[2:])

    @cached_property
    def _of_cluster(self) -> Array:
        quadratic = (self._gaps * self._solved).sum(axis=(2, 3)) - (self._told**2).sum(axis=(2, 3))
        return self._log_det + quadratic + self.clusters.cluster_seen.sum(axis=2) * LOG_2PI

    @property
    def _of_row(self) -> Array:
        return self._log_dets + self.clusters.observed.sum(axis=2) * LOG_2PI

    @cached_property
    def loglik(self) -> Array:
        squares = (self.inverses * self.clusters.pattern_squares).sum(axis=(1, 2, 3))
        return (
            -(squares + (self.clusters.pattern_counts * self._of_row).sum(axis=1) + self.summed(self._of_cluster)) / 2
        )

    def logliks(self) -> Array:
        """Each cluster's weighted log-likelihood, as (batch, clusters)."""
        squares = (self.inverses[:, None] * self.clusters.squares).sum(axis=(2, 3, 4))
        each = squares + (self.clusters.counts * self._of_row[:, None]).sum(axis=2) + self._of_cluster
        return -self.weights * each / 2

    @cached_property
    def precision(self) -> Array:
        """Q' Sigma^-1 Q: (batch, clusters, effects, effects)."""
        return self._root @ self._inverse @ transpose(self._root)

    @cached_property
    def pull(self) -> Array:
        """Q' Sigma^-1 (values - mean): (batch, clusters, columns, effects)."""
        return self._solved @ transpose(self._root)

    @cached_property
    def effects(self) -> Array:
        """The effects' posterior mean given the cluster's values, shaped like `pull`."""
        found = _each_times(self.pull, self.moments.between)
        found[:, :, 0] += self.moments.mean[:, None]
        return found

    @cached_property
    def unexplained(self) -> Array:
        """I - precision G, which turns Q' W into Q' Sigma^-1."""
        return identity(self.precision.shape[-1]) - _each_times(self.precision, self.moments.between)

    @cached_property
    def effects_cov(self) -> Array:
        """The effects' posterior covariance matrix given the cluster's values."""
        return _each_times(transpose(self.unexplained), self.moments.between)

    @cached_property
    def residual_sums(self) -> Array:
        return self.clusters.sums - self.sums_at(self.effects)

    @cached_property
    def residual_squares(self) -> Array:
        """The residuals' cross-products for each pattern, summed over all clusters."""
        both, effects = self.clusters.sums + self.residual_sums, self.by_term(self.effects)
        batch, *_, slots, width = both.shape
        weighted = (effects * self.weights[..., None, None, None]).reshape(batch, -1, width)
        half = (transpose(weighted) @ both.reshape(batch, -1, slots * width)).reshape(batch, width, slots, width)
        return self.clusters.pattern_squares - (half.swapaxes(1, 2) + np.moveaxis(half, 1, 3)) / 2

    def _cov_by_terms(self) -> Array:
        """`effects_cov`, rearranged as (batch, clusters, terms * terms, variables * variables)."""
        cov, on_rows = self.effects_cov, len(self.kept)
        full = self.by_term(np.moveaxis(self.by_term(cov[:, :, :on_rows]), 2, 4))
        return full.swapaxes(3, 4).reshape(*cov.shape[:2], full.shape[2] ** 2, -1)

    @cached_property
    def spread(self) -> Array:
        """sum Q cov(effects) Q' for each pattern, over all clusters."""
        design, cov = self.clusters.design, self._cov_by_terms() * self.weights[..., None, None]
        flat = transpose(design.reshape(len(design), -1, design.shape[-1])) @ cov.reshape(len(cov), -1, cov.shape[-1])
        return flat.reshape(self.inverses.shape)

    def spreads(self) -> Array:
        """sum Q cov(effects) Q' for each cluster and pattern, unweighted."""
        design = self.clusters.design
        each = transpose(design.reshape(*design.shape[:2], -1, design.shape[-1])) @ self._cov_by_terms()
        return each.reshape(*each.shape[:3], *self.inverses.shape[2:])

    def residual_squares_of_each(self) -> Array:
        half = np.einsum("bjctv,bjctsw->bjsvw", self.by_term(self.effects), self.clusters.sums + self.residual_sums)
        return self.clusters.squares - (half + transpose(half)) / 2

    def in_within(self, squares: Array, counts: Array) -> Array:
        """The gradient in V, from the residuals' expected squares (batch, ..., patterns, variables, variables)."""
        inverses = self.inverses.reshape(len(self.inverses), *[1] * (squares.ndim - 4), *self.inverses.shape[1:])
        return (inverses @ squares @ inverses - counts[..., None, None] * inverses).sum(axis=-3) / 2

    @cached_property
    def gradient(self) -> Moments:
        pull = self.pull.reshape(len(self.pull), -1, self.pull.shape[-1])
        weighted = (self.pull * self.weights[..., None, None]).reshape(pull.shape)
        return Moments(
            self.in_within(self.residual_squares + self.spread, self.clusters.pattern_counts),
            self.summed(self.pull[:, :, 0]),
            (transpose(weighted) @ pull - self.summed(self.precision)) / 2,
        )

    def gradients(self) -> Moments:
        """Each cluster's gradient in the moments, unweighted."""
        within = self.in_within(self.residual_squares_of_each() + self.spreads(), self.clusters.counts)
        return Moments(within, self.pull[:, :, 0], (transpose(self.pull) @ self.pull - self.precision) / 2)


def _each_times(matrices: Array, right: Array) -> Array:
    """(batch, clusters, m, n) times (batch, n, n), as one product for each problem."""
    return (matrices.reshape(len(matrices), -1, matrices.shape[-1]) @ right).reshape(matrices.shape)


def _forward(root: Array, right: Array) -> Array:
    """root^-1 times each column of `right` (batch, clusters, columns, size)."""
    solved = np.empty(right.shape)
    for i in range(root.shape[-1]):
        known = np.einsum("bjck,bjk->bjc", solved[..., :i], root[:, :, i, :i])
        solved[..., i] = (right[..., i] - known) / root[:, :, i, i, None]
    return solved
