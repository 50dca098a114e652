"""A path diagram's lines: round the variables, across few other lines, and with room for their labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fiml.numerics.arrays import Array

ALONG = np.linspace(0, 1, 161)[:, None]
STUB = 0.27  # the length of a residual's arrow, in inches
_TURNS = np.radians(np.arange(0, 360, 30))
DIRECTIONS = np.stack([np.cos(_TURNS), np.sin(_TURNS)], axis=1)


def inside(points: Array, centres: Array, sizes: Array, margin: float = 0.0) -> Array:
    """Which points (n, 2) lie in which boxes: (n, boxes)."""
    return (np.abs(points[:, None] - centres) < sizes / 2 + margin).all(axis=2)


@dataclass
class Sheet:
    """The variables, and what has been drawn among them so far."""

    centres: Array
    sizes: Array
    round: Array
    outward: Array
    curves: list[Array] = field(default_factory=list)
    boxes: list[tuple[Array, Array]] = field(default_factory=list)  # each label's centre and size

    def arrow(self, start: int, end: int, has_reverse: bool) -> Array:
        bends = (
            [0.25, 0.45, 0.8]
            if has_reverse
            else [0.0, *(side * size for size in (0.3, 0.55, 0.85, 1.2, 1.7) for side in (1, -1))]
        )
        first, last = self._port(start, end), self._port(end, start)
        straight = self._trimmed(start, end, lambda share: first + share * (last - first))
        if not has_reverse and not self._overlap(straight, start, end):
            return self._keep(straight)
        curves = [self._bent(start, end, bend, 1 / 3) for bend in bends]
        return self._keep(min(curves, key=lambda curve: 3 * self._overlap(curve, start, end) + _length(curve)))

    def arc(self, start: int, end: int) -> Array:
        """Route a covariance's curve. Other things being equal, it bulges away from the middle of the diagram."""
        span = np.linalg.norm(self.centres[end] - self.centres[start])
        least, middle = 0.42 + 0.07 * span + 0.2 * self.outward[[start, end]].any(), self.centres.mean(axis=0)
        curves = [
            self._bent(start, end, side * (least + more), 0.08)
            for more in (0, 0.25, 0.55, 1, 1.7, 2.6, 4)
            for side in (1, -1)
        ]

        def cost(curve: Array) -> float:
            apex = np.linalg.norm(curve[len(curve) // 2] - middle)
            blocked = self._overlap(curve, start, end) + sum(
                inside(curve, spot[None], size).any() for spot, size in self.boxes
            )
            return 2 * blocked + self._crossings(curve) + 0.6 * _length(curve) - 0.1 * apex

        return self._keep(min(curves, key=cost))

    def stub(self, node: int, label: Array, looped: bool) -> tuple[Array, Array]:
        """A short arrow into the node, or a loop on it, where there is most room; and its label's place."""
        centre, options = self.centres[node], []
        preferred = self.outward[node] if self.outward[node].any() else np.array([0, 1.0])
        for direction in DIRECTIONS:
            tip = centre + direction / self._radius(node, direction[None])[0]
            curve = tip + STUB * (1 - ALONG[::4]) * direction
            if looped:
                turn = np.radians(290 * ALONG[::4] - 145)
                curve = tip + 0.11 * ((0.85 + np.cos(turn)) * direction + np.sin(turn) * direction[::-1] * [1, -1])
            place = tip + direction * (STUB - 0.04 * looped + 0.02 + np.abs(direction) @ label / 2)
            cost = 50 * inside(place[None], self.centres, self.sizes + label).sum() + self._clutter(place, label)
            cost += 2 * self._overlap(curve, node, node) + 0.3 * self._clutter(
                tip + STUB / 2 * direction, np.full(2, 0.1)
            )
            options.append((cost - 1.5 * direction @ preferred + 0.3 * np.abs(direction).min(), curve, place))
        _, curve, place = min(options, key=lambda option: option[0])
        self.boxes.append((place, label))
        return self._keep(curve), place

    def label_places(self, curves: Sequence[Array], sizes: Array, shares: Sequence[float]) -> Array:
        """A point on each curve, near its share of the way, clear of all else as far as can be."""
        places = np.full((len(curves), 2), np.inf)
        centres = np.concatenate([self.centres, *(centre[None] for centre, _ in self.boxes)])
        taken = np.concatenate([self.sizes + 0.12, *(size[None] for _, size in self.boxes)])
        for _ in range(3):
            for number, curve in enumerate(curves):
                places[number] = np.inf
                others = np.concatenate(
                    [places[number, None], *(other[::2] for other in self.curves if other is not curve)]
                )
                others = others[
                    inside(others, (curve.max(axis=0) + curve.min(axis=0)) / 2, np.ptp(curve, axis=0), 0.5)[:, 0]
                ]
                cost = 1000.0 * inside(curve, centres, taken + sizes[number], 0.02).sum(axis=1)
                cost += 1000.0 * inside(curve, places, sizes + sizes[number], 0.01).sum(axis=1)
                cost += 3 * np.sqrt(inside(others, curve, sizes[number], 0.02).sum(axis=0))
                places[number] = curve[(cost + 6 * np.abs(np.linspace(0, 1, len(curve)) - shares[number])).argmin()]
        return places

    def _keep(self, curve: Array) -> Array:
        self.curves.append(curve)
        return curve

    def _port(self, node: int, other: int) -> Array:
        """The point at which an arrow aims: the middle of an indicator's facing side, or any other node's centre."""
        facing = self.outward[node] * np.sign(self.outward[node] @ (self.centres[other] - self.centres[node]))
        return self.centres[node] + facing * self.sizes[node] / 2

    def _bent(self, start: int, end: int, bend: float, shoulder: float) -> Array:
        """A cubic curve that bulges to its left by `bend`. A small `shoulder` makes it leave at a steep angle."""
        first, last = self.centres[start], self.centres[end]
        chord = last - first
        offset = 4 / 3 * bend * np.array([-chord[1], chord[0]]) / np.linalg.norm(chord)
        controls = np.array([first, first + shoulder * chord + offset, last - shoulder * chord + offset, last])

        def at(share: Array) -> Array:
            weights = [(1 - share) ** 3, 3 * share * (1 - share) ** 2, 3 * share**2 * (1 - share), share**3]
            return np.hstack(weights) @ controls

        return self._trimmed(start, end, at)

    def _radius(self, node: int, offsets: Array) -> Array:
        """The distance of each offset from the node's centre, scaled to be 1 on the node's outline."""
        relative = np.abs(offsets) / (self.sizes[node] / 2)
        return np.linalg.norm(relative, axis=1) if self.round[node] else relative.max(axis=1)

    def _trimmed(self, start: int, end: int, at: Callable[[Array], Array]) -> Array:
        """The curve between the two outlines."""
        fine = np.linspace(0, 1, 1001)[:, None]
        clear = fine[
            np.minimum(*(self._radius(node, at(fine) - self.centres[node]) for node in (start, end))) >= 1 - 1e-9
        ]
        return at(clear[0] + ALONG * (clear[-1] - clear[0]) if len(clear) > 1 else ALONG)

    def _overlap(self, curve: Array, start: int, end: int) -> int:
        hit = inside(curve, self.centres, self.sizes, 0.03)
        hit[:, [start, end]] = False
        return int(hit.sum())

    def _clutter(self, place: Array, size: Array) -> float:
        lines = sum(inside(curve, place[None], size, 0.03).any() for curve in self.curves)
        return float(
            4 * lines + 50 * sum(inside(place[None], centre[None], size + other)[0, 0] for centre, other in self.boxes)
        )

    def _crossings(self, curve: Array) -> int:
        if not self.curves:
            return 0
        ours, theirs = _segments(curve), np.concatenate([_segments(other) for other in self.curves], axis=1)
        return int(
            (_straddles(ours[:, :, None], theirs[:, None]) & _straddles(theirs[:, None], ours[:, :, None])).sum()
        )


def _length(curve: Array) -> float:
    return float(np.linalg.norm(np.diff(curve, axis=0), axis=1).sum())


def _segments(curve: Array) -> Array:
    """The curve as eight straight segments, in an array (2 ends, segments, 2)."""
    points = curve[np.linspace(0, len(curve) - 1, 9).astype(int)]
    return np.stack([points[:-1], points[1:]])


def _straddles(segments: Array, others: Array) -> Array:
    """Whether each other segment has its ends on both sides of each segment's line."""
    along, offsets = segments[1] - segments[0], others - segments[0]
    sides = along[..., 0] * offsets[..., 1] - along[..., 1] * offsets[..., 0]
    return sides[0] * sides[1] < 0
