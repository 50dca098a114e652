"""The path diagram."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, FancyArrowPatch, Rectangle
from matplotlib.path import Path

from fiml.common.errors import FimlError
from fiml.common.front import Front, record_of
from fiml.estimands.estimand import shown_rows
from fiml.intervals.inference import Inference
from fiml.numerics.arrays import Array
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, text_width
from fiml.plot.layout import Nodes, label_places, positions

SMALL = FONT - 1.5
MARGIN = 0.25


@dataclass(frozen=True)
class _Edge:
    start: int
    end: int
    text: str
    two_headed: bool
    fixed: bool


def _number(value: float) -> str:
    if np.isnan(value):
        return "?"
    if 100 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:z.2f}" if value == 0 or 0.1 <= abs(value) < 100 else f"{value:.2g}"


def path_diagram(fit: Front[Inference], *, standardized: bool = False, group: object = None) -> Figure:
    """The model with its estimates. Intercepts and auxiliary variables are left out.

    Args:
        fit: A fit of a path or factor model.
        standardized: Show the standardized solution.
        group: Which group to show; by default, the first.
    """
    record = record_of(fit)
    table = record.solution.table
    if not table.has_paths:
        raise FimlError("A MomentModel has no paths to draw.")
    number = 0 if group is None else table.group_number(group)
    pairs = zip(shown_rows(table), record.table(standardized=standardized)["estimate"], strict=False)
    rows = [(row, value) for row, value in pairs if row.group == number and row.op != "~1"]
    names = [name for name in table.variables if name not in table.auxiliary]
    variances = {row.lhs: _number(value) for row, value in rows if row.is_variance}
    edges = [
        _Edge(names.index(row.source), names.index(row.target), _number(value), row.op == "~~", row.free < 0)
        for row, value in rows
        if not row.is_variance and row.fixed != 0
    ]
    arrows = [(edge.start, edge.end) for edge in edges if not edge.two_headed]
    measured = {names.index(row.rhs) for row, _ in rows if row.op == "=~" and row.rhs in table.observed}
    latent = np.array([name in table.latent for name in names])
    widths = np.array([max(text_width([label(name), variances[name]]) + 0.2, 0.6) for name in names])
    sizes = np.stack([widths * (1 + 0.3 * latent), 0.42 + 0.2 * latent], axis=1)
    nodes = Nodes(positions(sizes, arrows, sorted(measured - {start for start, _ in arrows})), sizes, latent)

    curves = [nodes.route(edge.start, edge.end, _bends(edge, nodes, arrows)) for edge in edges]
    places = label_places(curves, np.array([(text_width([edge.text], SMALL) + 0.06, 0.16) for edge in edges]), nodes)
    legend = f"{'Standardized estimates' if standardized else 'Estimates'}; (residual) variances are under the names."
    if any(edge.fixed for edge in edges):
        legend += "\nDashed paths are fixed."
    figure, axes = _canvas(np.concatenate([nodes.centres - sizes / 2, nodes.centres + sizes / 2, *curves]), legend)
    for name, (x, y), size, is_latent in zip(names, nodes.centres, sizes, latent, strict=True):
        shape = Ellipse((x, y), *size) if is_latent else Rectangle((x - size[0] / 2, y - size[1] / 2), *size)
        shape.set(facecolor="0.93" if is_latent else "white", edgecolor="black", linewidth=0.9, zorder=3)
        axes.add_patch(shape)
        axes.text(x, y + 0.08, label(name), ha="center", va="center", zorder=4, **LITERAL)
        axes.text(x, y - 0.11, variances[name], ha="center", va="center", zorder=4, color="0.3", fontsize=SMALL)
    for edge, curve, place in zip(edges, curves, places, strict=True):
        _draw_edge(axes, edge, curve, place)
    return figure


def _bends(edge: _Edge, nodes: Nodes, arrows: list[tuple[int, int]]) -> list[float]:
    """How far the edge might bulge to its left, in order of preference."""
    (x, y), (other_x, other_y) = nodes.centres[edge.start], nodes.centres[edge.end]
    if x == other_x:
        outward = 1 if x == nodes.centres[:, 0].max() else -1
        hemmed_in = nodes.centres[:, 0].min() < x < nodes.centres[:, 0].max()
        return [np.sign(y - other_y) * outward * (0.15 + (0.08 if hemmed_in else 0.3) * abs(y - other_y))]
    if edge.two_headed or (edge.end, edge.start) in arrows:
        return [0.3, 0.5, 0.8] if not edge.two_headed else [0.45, -0.45, 0.8, -0.8, 1.2, -1.2]
    return [0.0, *(side * size for size in (0.35, 0.6, 0.85, 1.2, 1.6) for side in (-1, 1))]


def _canvas(points: Array, legend: str) -> tuple[Figure, Axes]:
    low, high = points.min(axis=0) - [MARGIN, MARGIN + 0.3], points.max(axis=0) + MARGIN
    high[0] = max(high[0], low[0] + text_width(legend.split("\n"), SMALL) + 0.2)
    figure = Canvas(figsize=tuple(high - low))
    axes = figure.panel(0, 0, *high - low)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    axes.text(low[0] + 0.1, low[1] + 0.08, legend, fontsize=SMALL, color="0.3", va="bottom")
    return figure, axes


def _draw_edge(axes: Axes, edge: _Edge, curve: Array, place: Array) -> None:
    colour = "0.45" if edge.two_headed else "black"
    axes.plot(*curve[:-2].T, color=colour, linewidth=0.8, linestyle="--" if edge.fixed else "-", zorder=1)
    for head in [curve[[-5, -1]], *[curve[[4, 0]]] * edge.two_headed]:
        axes.add_patch(
            FancyArrowPatch(path=Path(head), arrowstyle="-|>", mutation_scale=9, color=colour, linewidth=0.6)
        )
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.text(place[0], place[1], edge.text, ha="center", va="center", fontsize=SMALL, bbox=backing, zorder=2)
