"""A fit's rows, drawn again with replacement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fiml.data.stacks import RowStack, cluster_count
from fiml.likelihood.interface import Likelihood
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams

TRACE_OF_A_ROW = 0.01


class Sampler(Protocol):
    """Draws a batch of new samples, and gives their likelihood."""

    @property
    def cells(self) -> int: ...

    def __call__(self, streams: Streams) -> Likelihood: ...


@dataclass(frozen=True)
class ResampledRows:
    """Rows are drawn within each group; clusters are drawn whole."""

    likelihood: Likelihood
    stacks: Sequence[RowStack]
    nested: bool = False  # whether each cluster belongs to one group, and is drawn within it

    @property
    def cells(self) -> int:
        return sum(stack.values.size for stack in self.stacks)

    def __call__(self, streams: Streams) -> Likelihood:
        if self.stacks[0].cluster is None:
            weights = [_counts(streams, stack.values.shape[1]) for stack in self.stacks]
        elif self.nested:
            weights = [_counts(streams, len(stack.first_rows))[:, stack.cluster_places] for stack in self.stacks]
        else:
            drawn = _counts(streams, cluster_count(self.stacks))
            weights = [drawn[:, stack.cluster] for stack in self.stacks]
        return self.likelihood.reweighted(self.stacks, weights)


def _counts(streams: Streams, size: int) -> Array:
    """How often each of `size` units is drawn, in as many draws."""
    drawn = (streams.uniform(size) * size).astype(int)
    drawn += size * np.arange(len(drawn))[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)


def with_every_category(table: ParameterTable, rows: Sequence[RowStack], counts: Sequence[Array]) -> list[Array]:
    """The resampled row counts, with a tiny weight given to the rows of any category that a resample lacks.

    That keeps the category's thresholds finite and distinct.

    The refit would otherwise fail, and leaving out such resamples would bias every other estimate's limits.
    """
    kept = [np.array(of_group) for of_group in counts]
    for (name, group), categories in table.categories.items():
        stack, place = rows[group], table.position[name]
        for category in range(len(categories)):
            members = stack.present[..., place] & (stack.values[..., place] == category)
            emptied = ~(members * counts[group]).any(axis=1, keepdims=True)
            kept[group] += TRACE_OF_A_ROW * emptied * members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return kept
