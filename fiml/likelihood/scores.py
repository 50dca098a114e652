"""The middle matrix of the sandwich covariance estimator."""

from collections.abc import Sequence

import numpy as np

from fiml.data.stacks import RowStack, cluster_count
from fiml.likelihood.interface import Evaluation
from fiml.numerics.arrays import Array, transpose


def score_products(here: Evaluation, stacks: Sequence[RowStack], modelled: bool = False) -> Array:
    """The sum of the scores' outer products: over rows or, with the factor G / (G - 1), over G clusters.

    As in lavaan, clusters that are `modelled` are the likelihood's own units, and get no factor.
    """
    pieces = ((stack, *piece) for group, stack in enumerate(stacks) for piece in here.row_scores(group, stack))
    if stacks[0].cluster is None or modelled:
        return sum((transpose(scores) @ scores for _, _, scores in pieces), start=np.zeros(()))
    count = cluster_count(stacks)
    totals = np.zeros((len(here.gradient), count, here.gradient.shape[1]))
    for stack, rows, scores in pieces:
        assert stack.cluster is not None
        np.add.at(totals.swapaxes(0, 1), stack.cluster[rows], scores.swapaxes(0, 1))
    return transpose(totals) @ totals * count / (count - 1)
