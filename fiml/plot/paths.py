"""The path diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, FancyArrowPatch, Patch, Polygon, Rectangle
from matplotlib.path import Path

from fiml.common.front import Front, record_of
from fiml.intervals.inference import Inference
from fiml.model.diagram import Diagram, Edge
from fiml.numerics.arrays import Array
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, text_width
from fiml.plot.layout import place
from fiml.plot.routing import Sheet

SMALL = FONT - 1.5
MARGIN = 0.25


def path_diagram(fit: Front[Inference], *, standardized: bool = False, group: object = None) -> Figure:
    """The model with its estimates. Intercepts and auxiliary variables are left out.

    Args:
        fit: A fit of a path or factor model.
        standardized: Show the standardized solution.
        group: Which group to show; by default, the first.
    """
    record = record_of(fit)
    table = record.solution.table
    number = 0 if group is None else table.group_number(group)
    diagram = Diagram.of(table, number, record.table(standardized=standardized)["estimate"])
    latent = np.array(diagram.shapes) != "box"
    widths = np.array([max(text_width([label(name)]) + 0.2, 0.5) for name in diagram.names])
    sizes = np.stack([np.where(latent, np.maximum(1.25 * widths, 0.75), widths), np.where(latent, 0.55, 0.34)], axis=1)
    placed = place(diagram, sizes)
    sheet, ends = Sheet(placed.centres, sizes, latent, placed.outward), {edge[:2] for edge in diagram.arrows}
    edges = [
        *diagram.arrows,
        *sorted(diagram.covariances, key=lambda edge: np.ptp(placed.centres[list(edge[:2])], axis=0).sum()),
    ]
    curves = [sheet.arrow(edge.start, edge.end, (edge.end, edge.start) in ends) for edge in diagram.arrows]
    # Indicators have one free side, so their residuals choose before the covariances do.
    first = [edge for edge in diagram.variances if placed.outward[edge.end].any()]
    variances = [*first, *(edge for edge in diagram.variances if edge not in first)]
    stubs = [sheet.stub(edge.end, _label_size(edge), looped=False) for edge in first]
    curves += [sheet.arc(edge.start, edge.end) for edge in edges[len(curves) :]]
    stubs += [
        sheet.stub(edge.end, _label_size(edge), not diagram.is_predicted(edge.end)) for edge in variances[len(first) :]
    ]
    shares = [0.68 if edge.op == "=~" else 0.5 for edge in edges]
    places = sheet.label_places(curves, np.array([_label_size(edge) for edge in edges]), shares)

    legend = f"{'Standardized estimates' if standardized else 'Estimates'}. Short arrows and loops give variances."
    if any(edge.fixed for edge in (*edges, *diagram.variances)):
        legend += "\nDashed lines are fixed."
    corners = [
        centre + sign * size / 2
        for centre, size in (*zip(placed.centres, sizes, strict=True), *sheet.boxes)
        for sign in (-1, 1)
    ]
    figure, axes = _canvas(np.concatenate([corners, *sheet.curves]), legend)
    for node in zip(diagram.names, diagram.shapes, placed.centres, sizes, strict=True):
        _draw_node(axes, *node)
    for edge, curve, spot in zip(edges, curves, places, strict=True):
        _draw_edge(axes, edge, curve, spot, two_headed=edge.op == "~~")
    for edge, (curve, spot) in zip(variances, stubs, strict=True):
        _draw_edge(axes, edge, curve, spot, two_headed=not diagram.is_predicted(edge.end))
    return figure


def _label_size(edge: Edge) -> Array:
    return np.array([text_width([edge.text], SMALL) + 0.05, 0.14])


def _canvas(points: Array, legend: str) -> tuple[Figure, Axes]:
    low, high = points.min(axis=0) - [MARGIN, MARGIN + 0.3], points.max(axis=0) + MARGIN
    high[0] = max(high[0], low[0] + text_width(legend.split("\n"), SMALL) + 0.2)
    figure = Canvas(figsize=tuple(high - low))
    axes = figure.panel(0, 0, *high - low)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    axes.text(low[0] + 0.1, low[1] + 0.08, legend, fontsize=SMALL, color="0.3", va="bottom")
    return figure, axes


def _draw_node(axes: Axes, name: str, shape: str, centre: Array, size: Array) -> None:
    x, y = centre
    patch: Patch = (
        Ellipse((x, y), *size) if shape == "ellipse" else Rectangle((x - size[0] / 2, y - size[1] / 2), *size)
    )
    if shape == "hexagon":
        patch = Polygon(centre + size / 2 * [[1, 0], [0.6, 1], [-0.6, 1], [-1, 0], [-0.6, -1], [0.6, -1]])
    patch.set(facecolor="white" if shape == "box" else "0.93", edgecolor="black", linewidth=0.9, zorder=3)
    axes.add_patch(patch)
    axes.text(x, y, label(name), ha="center", va="center", zorder=4, **LITERAL)


def _draw_edge(axes: Axes, edge: Edge, curve: Array, spot: Array, two_headed: bool) -> None:
    colour, loop = "0.4" if edge.op == "~~" else "black", two_headed and edge.start == edge.end
    axes.plot(*curve[:-2].T, color=colour, linewidth=0.8, linestyle="--" if edge.fixed else "-", zorder=1)
    for head in [curve[[-5, -1]], curve[[4, 0]]][: 1 + two_headed]:
        size = 6 if loop else 9
        axes.add_patch(
            FancyArrowPatch(path=Path(head), arrowstyle="-|>", mutation_scale=size, color=colour, linewidth=0.6)
        )
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    axes.text(
        spot[0], spot[1], edge.text, ha="center", va="center", fontsize=SMALL, color=colour, bbox=backing, zorder=2
    )
