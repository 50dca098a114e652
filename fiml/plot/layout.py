"""Where a path diagram's variables go, in inches.

Causes stand in layers before their effects. A factor's own indicators stand in a row on a free side of it, and what
only points at others' indicators, such as a general factor or a random intercept, stands beyond them. A model whose
factors predict nothing is turned to run from top to bottom.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fiml.model.diagram import Diagram
from fiml.numerics.arrays import Array

ALONG, ACROSS = 0, 1  # the direction of the paths, and that of a layer
BETWEEN_LAYERS = 1.25
BETWEEN_NODES = 0.75
BETWEEN_INDICATORS = 0.16
TO_INDICATORS = 0.85
LONGEST_ROW = 14.0
Side = tuple[int, int]  # an axis, and the sign along it


@dataclass(frozen=True)
class Placed:
    centres: Array
    outward: Array  # for an indicator, the direction away from its factor; otherwise 0


def place(diagram: Diagram, sizes: Array) -> Placed:
    arrows = [(edge.start, edge.end) for edge in diagram.arrows]
    sources = {start for start, _ in arrows}
    owners, count = _owners(diagram), len(sizes)
    sizes = np.pad(sizes, ((0, int([count] in owners.values())), (0, 0)))
    leaves = [node for node in owners if node not in sources]
    rows = defaultdict(list)
    for node in leaves:
        if len(owners[node]) == 1:
            rows[owners[node][0]].append(node)
    owning = {factor for factors in owners.values() for factor in factors}
    outer = [
        node
        for node in sorted(sources - owning)
        if not diagram.is_predicted(node) and all(end in leaves for start, end in arrows if start == node)
    ]
    in_rows = {node: factor for factor, row in rows.items() for node in row}
    core = [node for node in range(len(sizes)) if node not in in_rows and node not in outer]
    # A path into an indicator counts as one into its factor, unless it is another factor's loading.
    links = [
        (start, in_rows.get(end, end))
        for start, end in arrows
        if start in core and not (end in in_rows and start in owning)
    ]
    layers, links = _layers(core, links)
    flat = not any(start in owning and end not in leaves for start, end in arrows)
    turned = flat and bool(leaves) and (sizes[leaves, 0] + BETWEEN_INDICATORS).sum() < LONGEST_ROW
    placed = _Placement(sizes[:, ::-1] if turned else sizes, layers, links, rows, leaves, flat)
    placed.beyond({node: [end for start, end in arrows if start == node] for node in outer})
    return Placed(*(array[:count, :: -1 if turned else 1] * [1, -1] for array in (placed.centres, placed.outward)))


def _owners(diagram: Diagram) -> dict[int, list[int]]:
    """For each observed indicator, those of its factors that have the fewest indicators.

    A factor that leaves most of its own to others is a general one. An unseen node, one past the last, takes the rest.
    """
    factors, counts = defaultdict(list), Counter(factor for factor, _ in diagram.measures)
    for factor, node in diagram.measures:
        if diagram.shapes[node] == "box":
            factors[node].append(factor)
    owners = {
        node: [one for one in some if counts[one] == min(map(counts.__getitem__, some))]
        for node, some in factors.items()
    }
    lost = Counter(one for node, some in factors.items() for one in some if one not in owners[node])
    general = {one for one in lost if lost[one] >= max(3, counts[one] / 2) and not diagram.is_predicted(one)}
    general -= {edge.start for edge in diagram.arrows if edge.op != "=~" or diagram.shapes[edge.end] != "box"}
    return {node: [one for one in some if one not in general] or [len(diagram.names)] for node, some in owners.items()}


def _layers(nodes: Sequence[int], links: Sequence[tuple[int, int]]) -> tuple[list[list[int]], list[tuple[int, int]]]:
    """Assign the nodes to layers, and return those with the links between adjacent layers.

    A link that would close a loop is dropped. One that skips layers gets a stand-in node, with a negative number, in
    each.
    """
    reaches, kept = {node: {node} for node in nodes}, []
    for start, end in dict.fromkeys(links):
        if start not in reaches[end]:
            kept.append((start, end))
            for reached in reaches.values():
                if start in reached:
                    reached |= reaches[end]
    depth = dict.fromkeys(nodes, 0)
    for start, end in sorted(kept, key=lambda link: -len(reaches[link[0]])):
        depth[end] = max(depth[end], depth[start] + 1)
    for node in {start for start, _ in kept} - {end for _, end in kept}:
        depth[node] = min(depth[end] for start, end in kept if start == node) - 1
    layers = [[node for node in nodes if depth[node] == level] for level in range(max(depth.values()) + 1)]
    short, stand_ins = list[tuple[int, int]](), 0
    for start, end in kept:
        chain = [start]
        for level in range(depth[start] + 1, depth[end]):
            stand_ins += 1
            layers[level].append(-stand_ins)
            chain.append(-stand_ins)
        short += pairwise([*chain, end])
    return [layer for layer in layers if layer], short


class _Placement:
    """The nodes' positions, along and across the paths. Stand-ins have negative indices, so they come last."""

    def __init__(
        self,
        sizes: Array,
        layers: list[list[int]],
        links: list[tuple[int, int]],
        rows: dict[int, list[int]],
        leaves: list[int],
        flat: bool,
    ) -> None:
        stand_ins = sum(node < 0 for layer in layers for node in layer)
        self.sizes, self.layers, self.rows = np.pad(sizes, ((0, stand_ins), (0, 0))), layers, rows
        self.centres, self.outward = np.zeros((2, len(self.sizes), 2))
        self.neighbours = defaultdict(list)
        for start, end in links:
            self.neighbours[start].append(end)
            self.neighbours[end].append(start)
        self._untangle()
        self.sides = {node: self._side(node, layer, flat) for layer in layers for node in layer if node in rows}
        self.outward[[node for node in layers[-1] if node in leaves], ALONG] = 1
        reach = np.array([self._reach(node) for node in range(len(self.sizes))])
        self._spread_layers(reach[:, ACROSS], leaves)
        position = 0.0
        for layer in layers:
            before, after = reach[layer, ALONG].max(axis=0)
            self.centres[layer, ALONG] = position + before
            crowded = any(self.sides.get(node, (ALONG,))[0] == ACROSS and len(rows[node]) > 2 for node in layer)
            position += before + after + (BETWEEN_LAYERS / 2 if crowded else BETWEEN_LAYERS) + 0.06 * len(layer)
        for factor, (axis, sign) in self.sides.items():
            self._lay_row(factor, axis, sign)

    def _untangle(self) -> None:
        """Reduce crossings by sorting each layer by its neighbours in the previous layer, and then in the next."""
        for layers in (self.layers, self.layers[::-1], self.layers):
            for fixed, layer in pairwise(layers):
                means = {
                    node: np.mean(places)
                    for node in layer
                    if (places := [fixed.index(other) for other in self.neighbours[node] if other in fixed])
                }
                ordered = iter(sorted(means, key=means.__getitem__))
                layer[:] = [next(ordered) if node in means else node for node in layer]

    def _side(self, node: int, layer: list[int], flat: bool) -> Side:
        narrow = all(sum(other >= 0 for other in some) <= 2 for some in self.layers)
        if layer is self.layers[-1] and (flat or not narrow):
            return ALONG, 1
        if layer is self.layers[0] and (flat or not narrow):
            return ALONG, -1
        return ACROSS, -1 if layer.index(node) < len(layer) / 2 else 1

    def _row_size(self, factor: int, axis: int) -> tuple[float, float]:
        """The depth, away from the factor, and the length of a factor's row of indicators."""
        sizes = self.sizes[self.rows[factor]]
        return sizes[:, axis].max(), (sizes[:, 1 - axis] + BETWEEN_INDICATORS).sum() - BETWEEN_INDICATORS

    def _reach(self, node: int) -> Array:
        """How far the node and its row go from its centre, on each axis and to each side."""
        reach = np.repeat(self.sizes[node, :, None] / 2, 2, axis=1)
        if node in self.sides:
            axis, sign = self.sides[node]
            depth, length = self._row_size(node, axis)
            reach[axis, int(sign > 0)] += self._distance(node) + depth + 0.4
            reach[1 - axis] = np.maximum(reach[1 - axis], length / 2 - (0.25 if axis == ALONG else 0))
        return reach

    def _distance(self, factor: int) -> float:
        return TO_INDICATORS * (0.75 if len(self.rows[factor]) == 1 else 1) + 0.05 * len(self.rows[factor])

    def _spread_layers(self, reach: Array, leaves: list[int]) -> None:
        """Place each node as nearly level with its neighbours as possible.

        Stand-ins weigh most, to keep arrows straight.
        """
        across = self.centres[:, ACROSS]
        for layer in [*self.layers, *(self.layers[::-1] + self.layers) * 12]:
            wanted = [
                np.average(across[others], weights=[1 + 8 * (other < 0) for other in others])
                if (others := self.neighbours[node])
                else across[node]
                for node in layer
            ]
            gaps = [
                reach[first, 1]
                + reach[second, 0]
                + (
                    0.1
                    if first < 0 > second
                    else 2.5 * BETWEEN_INDICATORS
                    if first in leaves and second in leaves
                    else BETWEEN_NODES
                )
                for first, second in pairwise(layer)
            ]
            across[layer] = spread(np.array(wanted), gaps, [1 + 8 * (node < 0) for node in layer])

    def _is_outermost(self, factor: int) -> bool:
        axis, sign = self.sides[factor]
        return axis == ALONG or any(layer[min(-sign, 0)] == factor for layer in self.layers)

    def _lay_row(self, factor: int, axis: int, sign: int) -> None:
        row, (depth, length) = self.rows[factor], self._row_size(factor, axis)
        lengths = self.sizes[row, 1 - axis]
        # The rows on one side stand in line, unless another node lies between a factor and that line.
        alike = [other for other, side in self.sides.items() if side == (axis, sign) and self._is_outermost(other)]
        alike = alike if factor in alike else [factor]
        line = max(
            sign * self.centres[other, axis] + self.sizes[other, axis] / 2 + self._distance(other) for other in alike
        )
        self.centres[row, axis] = sign * (line + depth / 2)
        self.centres[row, 1 - axis] = (
            self.centres[factor, 1 - axis]
            - length / 2
            + np.cumsum(lengths + BETWEEN_INDICATORS)
            - BETWEEN_INDICATORS
            - lengths / 2
        )
        self.outward[row, axis] = sign

    def beyond(self, targets: dict[int, list[int]]) -> None:
        """Place these nodes on the far side of the indicators that they point at."""
        by_side = defaultdict(list)
        for node, ends in targets.items():
            direction = self.outward[ends].sum(axis=0)
            axis = int(np.abs(direction).argmax())
            by_side[axis, -1 if direction[axis] < 0 else 1].append(node)
        for (axis, sign), nodes in by_side.items():
            nodes.sort(key=lambda node: self.centres[targets[node], 1 - axis].mean())
            span = max(np.ptp(self.centres[targets[node], 1 - axis]) for node in nodes)
            edge = (sign * self.centres[:, axis] + self.sizes[:, axis] / 2).max()
            self.centres[nodes, axis] = sign * (edge + 1.0 + 0.14 * span + self.sizes[nodes, axis].max() / 2)
            gaps = [self.sizes[[first, second], 1 - axis].mean() + 0.3 for first, second in pairwise(nodes)]
            self.centres[nodes, 1 - axis] = spread(
                np.array([self.centres[targets[node], 1 - axis].mean() for node in nodes]), gaps
            )


def spread(wanted: Array, gaps: Sequence[float], weights: Sequence[float] | None = None) -> Array:
    """The increasing positions nearest to `wanted` that are at least these gaps apart."""
    from scipy.optimize import isotonic_regression

    steps = np.cumsum([0, *gaps])
    return isotonic_regression(wanted - steps, weights=weights).x + steps
