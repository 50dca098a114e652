"""Normal data from a fit, with its patterns kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.model.structure import Structure
from fiml.numerics.arrays import Array, mean_and_cov, outer, transpose
from fiml.numerics.batches import Streams


@dataclass(frozen=True)
class NormalDraws:
    """Each pattern's mean and scatter are drawn directly, so the cost does not grow with its rows."""

    structure: Structure
    moments: Sequence[Array]  # each group's (d, d)
    groups: Sequence[Patterns]

    @property
    def cells(self) -> int:
        return sum(patterns.cross.size for patterns in self.groups)

    def __call__(self, streams: Streams) -> NormalLikelihood:
        groups = zip(self.moments, self.groups, strict=True)
        return NormalLikelihood(self.structure, [_draw(streams, *group) for group in groups])


def _draw(streams: Streams, moments: Array, patterns: Patterns) -> Patterns:
    mean, cov = mean_and_cov(moments)
    observed, counts, size = patterns.observed[0], patterns.counts[0], len(mean)
    noise = streams.normal(len(counts), size, size + 1)
    # Bartlett's decomposition of a Wishart matrix; with few rows, it has only as many columns as its rank.
    df = np.maximum(counts[:, None] - 1 - np.arange(size), 0)
    roots = np.sqrt(streams.chi_square(np.broadcast_to(df, (len(noise), *df.shape))))
    triangle = (np.tril(noise[..., 1:], -1) + roots[..., None] * np.eye(size)) * (df > 0)[:, None, :]
    factor = np.linalg.cholesky(cov)
    centre = np.ones((*noise.shape[:2], size + 1))
    centre[..., 1:] = mean + noise[..., 0] @ factor.T / np.sqrt(np.maximum(counts, 1))[:, None]
    cross, spread = counts[:, None, None] * outer(centre, centre), factor @ triangle
    cross[..., 1:, 1:] += spread @ transpose(spread)
    return Patterns(np.repeat(observed[None], len(cross), axis=0), cross * outer(observed, observed))
