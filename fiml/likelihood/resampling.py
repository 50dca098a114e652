"""A fit's rows, drawn again with replacement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.data.stacks import RowStack, cluster_count
from fiml.likelihood.interface import Likelihood
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams


@dataclass(frozen=True)
class ResampledRows:
    """Rows are drawn within each group; clusters are drawn whole."""

    likelihood: Likelihood
    stacks: Sequence[RowStack]

    @property
    def cells(self) -> int:
        return sum(stack.values.size for stack in self.stacks)

    def __call__(self, streams: Streams) -> Likelihood:
        if self.stacks[0].cluster is None:
            weights = [_counts(streams, stack.values.shape[1]) for stack in self.stacks]
        else:
            drawn = _counts(streams, cluster_count(self.stacks))
            weights = [drawn[:, stack.cluster] for stack in self.stacks]
        return self.likelihood.reweighted(self.stacks, weights)


def _counts(streams: Streams, size: int) -> Array:
    """How often each of `size` units is drawn, in as many draws."""
    drawn = (streams.uniform(size) * size).astype(int)
    drawn += size * np.arange(len(drawn))[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)
