"""Clusters whose moments are exactly a population's, so that a model's fit to them gives its true values.

Given the predictors that have random slopes, the moments are exact, and so are a true model's values. Those predictors
and the clusters' sizes take only a few values each, which leaves a wrong model's values a little off.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fiml.kinds.two_level.likelihood.draws import ClusterSource
from fiml.numerics.arrays import Array

MOST_SIZES = 12
LARGEST = 500  # rows in a cluster


def exact_clusters(source: ClusterSource, sizes: Array, predictors: Sequence[str]) -> tuple[Array, Array]:
    """Return the rows, and each row's cluster. `predictors` have random slopes in the model that will be fitted."""
    held = [
        name for name in dict.fromkeys([*source.variables.predictors, *predictors]) if name in source.variables.of_rows
    ]
    source, rng, noises = replace(source, first=held), np.random.default_rng(0), []
    count = min(MOST_SIZES, len(sizes)) if np.ptp(sizes) else 1
    for size in np.minimum(np.sort(sizes)[((np.arange(count) + 0.5) * len(sizes) / count).astype(int)], LARGEST):
        designs = _noise(rng, np.ones((int(size), 1)), len(held), 0)[0] if held else np.zeros((1, size, 0))
        for design in designs:
            within, between = _noise(
                rng, np.column_stack([np.ones(size), design]), source.widths[0] - len(held), source.widths[1]
            )
            noises.append((np.dstack([np.broadcast_to(design, (len(within), *design.shape)), within]), between))
    lengths = [len(rows) for within, _ in noises for rows in within]
    cluster = np.repeat(np.arange(len(lengths)), lengths)
    within = np.concatenate([rows.reshape(-1, source.widths[0]) for rows, _ in noises])
    return source.rows(within[None], np.concatenate([between for _, between in noises])[None], cluster)[0], cluster


def _noise(rng: np.random.Generator, design: Array, within: int, between: int) -> tuple[Array, Array]:
    """Noise with exact moments for clusters that share a design (rows, terms).

    Its two parts are (clusters, rows, within) and (clusters, between).

    A likelihood sees each cluster's noise along the design, and of the rest only the pooled squares.
    """
    along = np.linalg.qr(design)[0]
    count = between + along.shape[1] * within
    noise = rng.standard_normal((count + 4, count))
    noise = _whitened(noise - noise.mean(axis=0), len(noise))
    rest = rng.standard_normal((len(noise), len(design), within))
    rest -= along @ (along.T @ rest)
    df = len(noise) * (len(design) - along.shape[1])
    rest = _whitened(rest.reshape(-1, within), df).reshape(rest.shape)
    return along @ noise[:, between:].reshape(len(noise), -1, within) + rest, noise[:, :between]


def _whitened(columns: Array, squares: int) -> Array:
    return np.linalg.qr(columns)[0] * np.sqrt(squares)
