"""A group's distinct rows, sorted into pieces whose integrals have the same shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fiml.kinds.density.ranges import Range
from fiml.numerics.arrays import Array, distinct_rows


class Shape(NamedTuple):
    """What the rows of a piece need a rule for. Pieces of one shape are refined together."""

    dimensions: int  # of the integral
    has_counts: bool


class Piece(NamedTuple):
    shape: Shape
    units: Array
    summed: Array  # (units, discrete variables) their places in a point; each column's ranges have one size
    integrated: Array  # (units, dimensions) likewise, with the latent variables last


@dataclass(frozen=True)
class Units:
    ranges: Sequence[Range | None]  # of each variable of a point; None if it is given
    points: Array  # (variables, units), with NaN for what is missing or latent

    def __len__(self) -> int:
        return self.points.shape[1]

    @cached_property
    def pieces(self) -> list[Piece]:
        patterns, of_unit = distinct_rows(np.isnan(self.points.T))
        members = np.split(np.argsort(of_unit, kind="stable"), np.cumsum(np.bincount(of_unit))[:-1])
        found: dict[tuple[int, ...], list[tuple[Array, list[int], list[int]]]] = {}
        for pattern, units in zip(patterns, members, strict=True):
            lacking = {place: kind for place, kind in enumerate(self.ranges) if kind and pattern[place]}
            # A count's rule is its own, so its place stands in for its size.
            sizes = {place: len(kind.values) or -1 - place for place, kind in lacking.items() if not kind.is_continuous}
            summed, integrated = (
                sorted(sizes, key=sizes.__getitem__),
                [place for place in lacking if place not in sizes],
            )
            found.setdefault((len(integrated), *sorted(sizes.values())), []).append((units, summed, integrated))
        return [_joined(Shape(key[0], min(key) < 0), parts) for key, parts in found.items()]


def _joined(shape: Shape, parts: list[tuple[Array, list[int], list[int]]]) -> Piece:
    units, summed, integrated = zip(*parts, strict=True)
    sizes = list(map(len, units))
    places = (np.repeat(np.array(each, int), sizes, axis=0) for each in (summed, integrated))
    return Piece(shape, np.concatenate(units), *places)
