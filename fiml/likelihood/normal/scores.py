"""Each row's share of the likelihood and of its gradient."""

from collections.abc import Iterator

import numpy as np

from fiml.data.stacks import RowStack
from fiml.model.structure import Tangents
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


def row_scores(tangents: Tangents, inverses: Array, stack: RowStack) -> Iterator[tuple[slice, Array]]:
    """tr((W x x' W - W) dM) / 2 for slices of rows: (batch, rows, coordinates)."""
    batch, _, size = stack.values.shape
    left, right = transpose(tangents.left), transpose(tangents.right)
    by_pattern = [(unpack(packed, size) @ left * right).sum(axis=1) for packed in inverses.swapaxes(0, 1)]
    expected, problems = np.stack(by_pattern, axis=1), np.arange(batch)[:, None]
    for rows, _, weighted in weighted_rows(inverses, stack, width=left.shape[2]):
        cells = (weighted @ left) * (weighted @ right) - expected[problems, stack.pattern[:, rows]]
        yield rows, (cells * stack.weights[:, rows, None]) @ tangents.basis


def row_logliks(moments: Array, inverses: Array, stack: RowStack) -> Array:
    """Each row's log-density: (batch, rows)."""
    observed, moments = stack.observed, moments[:, None]
    blocks = np.where(observed[..., None] & observed[..., None, :], moments, np.eye(moments.shape[-1]))
    constant = np.linalg.slogdet(blocks)[1] + observed[..., 1:].sum(axis=2) * np.log(2 * np.pi) - 1
    distances = [dot(weighted, stack.values[:, rows]) for rows, _, weighted in weighted_rows(inverses, stack)]
    return (
        -(np.take_along_axis(constant, stack.pattern, axis=1) + np.concatenate(distances, axis=1)) * stack.weights / 2
    )
