"""Each row's share of the likelihood and of its gradient, and the sandwich's filling that they make."""

from collections.abc import Iterator, Sequence

import numpy as np

from fiml.data.stacks import RowStack
from fiml.likelihood.normal.closed_forms import Evaluation
from fiml.numerics.arrays import Array, dot, times, transpose, unpack

WORKING_CELLS = 2_000_000


def weighted_rows(inverses: Array, stack: RowStack, width: int = 0) -> Iterator[tuple[slice, Array, Array]]:
    """Slices of rows, each with its pattern's inverse W and W x. A slice has room for `width` numbers a row."""
    batch, n, size = stack.values.shape
    problems = np.arange(batch)[:, None]
    step = max(1, WORKING_CELLS // (batch * max(size**2, width)))
    for first in range(0, n, step):
        rows = slice(first, first + step)
        inverse = unpack(inverses[problems, stack.pattern[:, rows]], size)
        yield rows, inverse, times(inverse, stack.values[:, rows])


def row_scores(here: Evaluation, group: int, stack: RowStack) -> Iterator[tuple[slice, Array]]:
    """tr((W x x' W - W) dM) / 2 for slices of rows: (batch, rows, coordinates)."""
    tangents, (batch, _, size) = here.implied[group].tangents, stack.values.shape
    left, right = transpose(tangents.left), transpose(tangents.right)
    by_pattern = [(unpack(own, size) @ left * right).sum(axis=1) for own in here.terms[group].inverse.swapaxes(0, 1)]
    expected, problems = np.stack(by_pattern, axis=1), np.arange(batch)[:, None]
    for rows, _, weighted in weighted_rows(here.terms[group].inverse, stack, width=left.shape[2]):
        cells = (weighted @ left) * (weighted @ right) - expected[problems, stack.pattern[:, rows]]
        yield rows, (cells * stack.values[:, rows, :1]) @ tangents.basis


def row_logliks(here: Evaluation, group: int, stack: RowStack, scale: Array) -> Array:
    """Each row's log-density, in the variables' own units: (batch, rows)."""
    observed, moments = stack.observed, here.implied[group].moments[:, None]
    blocks = np.where(observed[..., None] & observed[..., None, :], moments, np.eye(moments.shape[-1]))
    constant = np.linalg.slogdet(blocks)[1] + observed[..., 1:] @ np.log(2 * np.pi * scale**2) - 1
    distances = [
        dot(weighted, stack.values[:, rows]) for rows, _, weighted in weighted_rows(here.terms[group].inverse, stack)
    ]
    return -(np.take_along_axis(constant, stack.pattern, axis=1) + np.concatenate(distances, axis=1)) / 2


def score_products(here: Evaluation, stacks: Sequence[RowStack]) -> Array:
    """The sum of the scores' outer products: over rows or, with the factor G / (G - 1), over G clusters."""
    pieces = ((stack, *piece) for group, stack in enumerate(stacks) for piece in row_scores(here, group, stack))
    if stacks[0].cluster is None:
        return sum((transpose(scores) @ scores for _, _, scores in pieces), start=np.zeros(()))
    count = cluster_count(stacks)
    totals = np.zeros((len(here.gradient), count, here.gradient.shape[1]))
    for stack, rows, scores in pieces:
        assert stack.cluster is not None
        np.add.at(totals.swapaxes(0, 1), stack.cluster[rows], scores.swapaxes(0, 1))
    return transpose(totals) @ totals * count / (count - 1)


def cluster_count(stacks: Sequence[RowStack]) -> int:
    return 1 + max(int(stack.cluster.max()) for stack in stacks if stack.cluster is not None)
