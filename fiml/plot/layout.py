"""Laying out a path diagram: nodes in columns, edges bent round them, and labels where there is room."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fiml.numerics.arrays import Array

ROW = 0.62  # inches between the centres of indicators
GAP = 1.55  # between columns
ALONG = np.linspace(0, 1, 161)[:, None]


def columns_of(count: int, arrows: Sequence[tuple[int, int]], last: Sequence[int]) -> Array:
    """Each node stands right of its causes. An arrow that would close a loop is not counted."""
    reaches, column, kept = np.eye(count, dtype=bool), np.zeros(count, int), []
    for source, target in arrows:
        if not reaches[target, source]:
            reaches |= np.outer(reaches[:, source], reaches[target])
            kept.append((source, target))
    for source, target in sorted(kept, key=lambda arrow: reaches[:, arrow[0]].sum()):
        column[target] = max(column[target], column[source] + 1)
    column[list(last)] = column.max()
    return column


def positions(sizes: Array, arrows: Sequence[tuple[int, int]], indicators: Sequence[int]) -> Array:
    """Centres (nodes, 2). From the right, each node goes level with what it points to."""
    column = columns_of(len(sizes), arrows, indicators)
    height, measured = np.zeros(len(sizes)), {source for source, target in arrows if target in indicators}
    for number in range(column.max(), -1, -1):
        members = np.flatnonzero(column == number)
        wanted = np.zeros(len(members))
        for place, node in enumerate(members):
            targets = [end for start, end in arrows if start == node and column[end] > number]
            targets = [end for end in targets if end in indicators] or targets
            passed = any(column[start] < number < column[end] for start, end in arrows) and node not in measured
            wanted[place] = (np.mean(height[targets]) if targets else 0) + 1.1 * passed
        order = np.argsort(-wanted, kind="stable")
        height[members[order]] = _spread(wanted[order], ROW if set(members) <= set(indicators) else 2 * ROW)
    widths = np.array([sizes[column == number, 0].max(initial=0) for number in range(column.max() + 1)])
    return np.stack([(np.cumsum(widths + GAP) - widths / 2)[column], height], axis=1)


def _spread(wanted: Array, gap: float) -> Array:
    """The nearest falling heights that are at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(wanted))
    return isotonic_regression(wanted + steps, increasing=False).x - steps if len(wanted) else wanted


def inside(points: Array, centres: Array, sizes: Array, margin: float = 0.0) -> Array:
    """Which points (n, 2) lie in which boxes: (n, boxes)."""
    return (np.abs(points[:, None] - centres) < sizes / 2 + margin).all(axis=2)


@dataclass(frozen=True)
class Nodes:
    centres: Array
    sizes: Array
    round: Array

    def route(self, start: int, end: int, bends: Sequence[float]) -> Array:
        """The curve with the first of these bends that clears the other nodes, or else the one that best does."""
        others = np.isin(np.arange(len(self.centres)), (start, end), invert=True)
        curves = [self._curve(start, end, bend) for bend in bends]
        return min(
            curves, key=lambda curve_points: inside(curve_points, self.centres[others], self.sizes[others], 0.1).sum()
        )

    def _curve(self, start: int, end: int, bend: float) -> Array:
        first, last = self.centres[start].copy(), self.centres[end].copy()
        chord = last - first
        normal = np.array([-chord[1], chord[0]]) / np.linalg.norm(chord)
        # Between columns an arrow joins facing sides; within one, it leaves and returns on the side it bends to.
        level = abs(chord[0]) < 1e-9
        sides = [np.sign(bend * normal[0])] * 2 if level else [np.sign(chord[0]), -np.sign(chord[0])]
        for point, node, side in zip((first, last), (start, end), sides, strict=True):
            point[0] += side * self.sizes[node, 0] / 2 * (level or not (self.round[node] or bend))
        curve = first + ALONG * (last - first) + 4 * ALONG * (1 - ALONG) * bend * normal
        return curve[~(self._covers(start, curve) | self._covers(end, curve))]

    def _covers(self, node: int, points: Array) -> Array:
        relative = np.abs(points - self.centres[node]) / (self.sizes[node] / 2)
        return (np.linalg.norm(relative, axis=1) if self.round[node] else relative.max(axis=1)) < 1 - 1e-9


def label_places(curves: Sequence[Array], sizes: Array, nodes: Nodes) -> Array:
    """A point on each curve, clear of nodes and other labels and, as far as can be, of other curves."""
    places = np.full((len(curves), 2), np.inf)
    for _ in range(2):
        for number, curve in enumerate(curves):
            places[number] = np.inf
            share = np.linspace(0, 1, len(curve))
            others = np.concatenate([np.full((1, 2), np.inf), *curves[:number], *curves[number + 1 :]])[::2]
            cost = 1000.0 * inside(curve, nodes.centres, nodes.sizes + sizes[number], 0.08).sum(axis=1)
            cost += 1000.0 * inside(curve, places, sizes + sizes[number], 0.02).sum(axis=1)
            cost += 3 * np.sqrt(inside(others, curve, sizes[number], 0.06).sum(axis=0)) + 4 * np.abs(share - 0.52)
            places[number] = curve[cost.argmin()]
    return places
