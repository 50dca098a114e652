"""Satorra and Bentler's (1994) corrections on complete data, from the rows' scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.numerics.arrays import Array, dot, outer, transpose


def centred_products(here: ClosedForms, stacks: Sequence[RowStack]) -> Array:
    """N D' W G W D, where G is the covariance of the rows' values and of their products about the sample mean."""
    total = np.zeros(())
    for group, stack in enumerate(stacks):
        shift = here.implied[group].moments[:, 0] - _mean(stack)
        moved = replace(stack, values=stack.values + shift[:, None] * stack.present)
        sums = np.zeros(())
        for _, scores in here.row_scores(group, moved):
            total, sums = total + transpose(scores) @ scores, sums + scores.sum(axis=1)
        total = total - outer(sums, sums) / here.groups[group].n[:, None, None]
    return total


def unrestricted_trace(here: ClosedForms, stacks: Sequence[RowStack]) -> Array:
    """tr(W G), summed over the groups. With normal rows and a true model it is the number of moments."""
    total = np.zeros(())
    for patterns, terms, stack in zip(here.groups, here.terms, stacks, strict=True):
        deviations = (stack.values - _mean(stack)[:, None]) * stack.present
        weighted = deviations @ terms.summed_inverse / patterns.n[:, None, None]
        spread, distances = transpose(weighted) @ deviations / patterns.n[:, None, None], dot(weighted, deviations)
        fourth = (distances**2).sum(axis=1) / patterns.n - (spread * transpose(spread)).sum(axis=(1, 2))
        total = total + distances.sum(axis=1) / patterns.n + fourth / 2
    return total


def _mean(stack: RowStack) -> Array:
    sums = stack.values.sum(axis=1)
    return sums / sums[:, :1]
