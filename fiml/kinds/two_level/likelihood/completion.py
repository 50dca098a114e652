"""The E step: the same clusters with nothing missing, as expected given what was observed.

The effects stay integrated out, so complete clusters are their own completion.
"""

import numpy as np

from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.terms import ClusterTerms
from fiml.numerics.arrays import Array, identity, transpose

NEGLIGIBLE = 1e-12  # a variance, in standardized units


def completed(terms: ClusterTerms) -> Clusters:
    """A row y is completed as y - F (y - Q effects) + noise, with F = I - V W and noise of covariance F V."""
    clusters, within, size = terms.clusters, terms.moments.within[:, None], len(terms.kept)
    unknown = identity(clusters.shape.width) - within @ terms.inverses
    unknown *= ~clusters.observed[..., None]
    noise, effects = unknown @ within, terms.effects[:, :, 0]
    by_term, sums = terms.by_term(effects), clusters.sums[:, :, 0]
    mean = sums.sum(axis=3) - np.einsum("bsvw,bjtsw->bjtv", unknown, terms.residual_sums[:, :, 0], optimize=True)

    # y y' less the terms in F, of which the mixed one needs y (y - Q effects)'.
    mixed = (clusters.squares - np.einsum("bjtv,bjtsw->bjsvw", by_term, sums)).swapaxes(1, 2)
    half = np.einsum("bsvw,bsjwu->bjvu", unknown, mixed, optimize=True)
    left = unknown[:, None] @ (terms.residual_squares_of_each() + terms.spreads()) @ transpose(unknown)[:, None]
    squares = (clusters.squares + left + clusters.counts[..., None, None] * noise[:, None]).sum(axis=2)

    columns = _root(_cov_of_sums(terms, unknown, noise))
    on_rows = mean[0, 0].size
    return Clusters(
        clusters.shape,
        np.ones((1, 1, clusters.shape.width), bool),
        clusters.design.sum(axis=4, keepdims=True),
        np.concatenate([mean[:, :, None], columns[..., :on_rows].reshape(*columns.shape[:3], *mean.shape[2:])], axis=2)[
            ..., None, :
        ],
        (squares - half - transpose(half))[:, :, None],
        np.concatenate([effects[:, :, None, size:], columns[..., on_rows:]], axis=2),
        np.ones(clusters.cluster_seen.shape, bool),
        clusters.weights,
    )


def _cov_of_sums(terms: ClusterTerms, unknown: Array, noise: Array) -> Array:
    """The conditional covariance matrix of the complete sums of t y' and the cluster-level values."""
    clusters, size = terms.clusters, len(terms.kept)
    on_rows = len(clusters.shape.terms) * clusters.shape.width
    both = np.einsum("bjtus,bksvw->kbjtvuw", clusters.design, np.stack([unknown, noise], axis=1), optimize=True)
    reach, summed_noise = both.reshape(*both.shape[:3], on_rows, on_rows)
    loadings = np.zeros((*reach.shape[:2], on_rows + clusters.shape.cluster_width, size + clusters.shape.cluster_width))
    loadings[..., :on_rows, :size] = reach[..., terms.kept]
    loadings[..., on_rows:, size:] = identity(clusters.shape.cluster_width) * ~clusters.cluster_seen[..., None]
    cov = loadings @ terms.effects_cov @ transpose(loadings)
    cov[..., :on_rows, :on_rows] += summed_noise
    return cov


def _root(cov: Array) -> Array:
    """A root of each covariance matrix, as rows, leaving out the rows that are 0 in every cluster."""
    values, vectors = np.linalg.eigh(np.nan_to_num(cov))
    rows = transpose(vectors) * np.sqrt(np.maximum(values, 0))[..., None]
    return rows[:, :, (values > NEGLIGIBLE).any(axis=(0, 1))]
