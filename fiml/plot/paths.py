"""The path diagram."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, FancyArrowPatch, Patch, Polygon, Rectangle
from matplotlib.path import Path

from fiml.common.front import Front, record_of
from fiml.intervals.inference import Inference
from fiml.model.blocks import LEVEL_TITLES
from fiml.model.diagram import Diagram, Edge
from fiml.numerics.arrays import Array
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, text_width
from fiml.plot.layout import place
from fiml.plot.routing import Sheet

SMALL = FONT - 1.5
MARGIN = 0.25
LINES = 0.3  # room for the legend, or for a title


class _Drawing(NamedTuple):
    low: Array  # corners, in inches
    high: Array
    draw: Callable[[Axes], None]


def path_diagram(
    fit: Front[Inference], *, standardized: bool = False, group: object = None, reduce_bias: bool = False
) -> Figure:
    """Draw the model as a path diagram with its estimates. Intercepts and auxiliary variables are left out.

    Args:
        fit: A `Fit` or a `Pooled`, of a path or factor model.
        standardized: Whether to show the standardized solution.
        group: The group to draw. By default, the first is drawn.
        reduce_bias: Whether to show the estimates with reduced bias, as in `Fit.table`.

    Returns:
        A matplotlib `Figure`. For a two-level model, it holds a diagram of each level.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> figure = fiml.plot.path_diagram(fit, standardized=True)
        >>> len(figure.axes)
        1
    """
    record = record_of(fit)
    table = record.solution.table
    estimates = record.table(standardized=standardized, reduce_bias=reduce_bias)["estimate"]
    first = 0 if group is None else table.group_number(group)
    diagrams = [Diagram.of(table, block, estimates) for block in table.blocks_beside(first)]
    shown = ("Standardized estimates" if standardized else "Estimates") + (" with reduced bias" if reduce_bias else "")
    legend = f"{shown}. Short arrows and loops give variances."
    if any(edge.fixed for one in diagrams for edge in (*one.arrows, *one.covariances, *one.variances)):
        legend += "\nDashed lines are fixed."
    if table.random_paths:
        legend += " A dot marks a random slope."
    if standardized and table.products:
        legend += " A product is standardized as a variable of its own."
    titles = [LEVEL_TITLES.get(table.blocks[block].level, "") for block in table.blocks_beside(first)]
    if name := table.blocks[first].group:
        titles = [": ".join(filter(None, [f"Group {label(name)}", title])) for title in titles]
    return _stacked([_laid_out(diagram) for diagram in diagrams], titles, legend)


def _laid_out(diagram: Diagram) -> _Drawing:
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

    corners = [
        centre + sign * size / 2
        for centre, size in (*zip(placed.centres, sizes, strict=True), *sheet.boxes)
        for sign in (-1, 1)
    ]

    def draw(axes: Axes) -> None:
        for node in zip(diagram.names, diagram.shapes, placed.centres, sizes, strict=True):
            _draw_node(axes, *node)
        for edge, curve, spot in zip(edges, curves, places, strict=True):
            _draw_edge(axes, edge, curve, spot, two_headed=edge.op == "~~")
        for edge, (curve, spot) in zip(variances, stubs, strict=True):
            _draw_edge(axes, edge, curve, spot, two_headed=not diagram.is_predicted(edge.end))

    points = np.concatenate([corners, *sheet.curves])
    return _Drawing(points.min(axis=0) - MARGIN, points.max(axis=0) + MARGIN, draw)


def _label_size(edge: Edge) -> Array:
    return np.array([text_width([edge.text], SMALL) + 0.05, 0.14])


def _stacked(drawings: list[_Drawing], titles: list[str], legend: str) -> Figure:
    """Stack the drawings in one figure from the bottom up, with the legend beneath them."""
    width = max(
        *(high[0] - low[0] for low, high, _ in drawings),
        text_width(legend.split("\n"), SMALL) + 0.2,
        1.15 * text_width(titles) + 0.2,
    )
    spans = [
        (low[1] - LINES * (place == 0), high[1] + LINES * bool(title))
        for place, ((low, high, _), title) in enumerate(zip(drawings, titles, strict=True))
    ]
    height = sum(top - bottom for bottom, top in spans)
    figure, below = Canvas(figsize=(width, height)), 0.0
    for (low, _, draw), (bottom, top), title in zip(drawings, spans, titles, strict=True):
        axes = figure.panel(0, below, width, top - bottom)
        axes.set(xlim=(low[0], low[0] + width), ylim=(bottom, top))
        axes.set_axis_off()
        if not below:
            axes.text(low[0] + 0.1, bottom + 0.08, legend, fontsize=SMALL, color="0.3", va="bottom")
        if title:
            axes.text(low[0] + 0.1, top - 0.1, title, weight="bold", va="top", **LITERAL)
        draw(axes)
        below += top - bottom
    return figure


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
