"""The figure of each ordinal item's category curves."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from fiml.common.errors import FimlError, as_names
from fiml.common.front import Front, record_of
from fiml.common.words import listing
from fiml.estimands.model_at import ModelAt, model_at
from fiml.fitting.fitted import Fitted
from fiml.model.kind import Feature
from fiml.model.table import SLOPES, ParameterTable
from fiml.numerics.arrays import Array
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, text_width

WIDTH, HEIGHT, ACROSS = 2.3, 1.6, 3
REACH = 3.5  # SDs
STYLES = ("-", "--", "-.", ":")


def category_curves(
    fit: Front[Fitted], items: str | Iterable[str] | None = None, *, along: str | None = None, group: object = None
) -> Figure:
    """Draw the probability of each category of an ordinal variable against a factor or predictor.

    Args:
        fit: A fit with ordinal variables.
        items: The ordinal variables to draw. By default, all to which a path leads are drawn.
        along: The variable on the horizontal axis. By default it is each item's first factor or predictor. The item's
            other causes are averaged over.
        group: The group to draw, if there are several.

    Returns:
        A matplotlib `Figure`, with a panel for each ordinal variable.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> figure = fiml.plot.category_curves(fiml.fit("age ~ bmi", data.dropna(), ordered="age"))
        >>> figure.axes[0].get_xlabel()
        'bmi'
    """
    record = record_of(fit)
    solution, table = record.solution, record.solution.table
    table.kind.require(Feature.CATEGORY_CURVES)
    if not (record.converged and record.admissible and record.identified):
        raise FimlError("There are no category curves, because the fit is not a converged, admissible and unique one.")
    number = table.group_number(group)
    axis_of = dict.fromkeys(table.items(number), along) if along else items_with_curves(table, number)
    names = as_names(items) or [name for name in axis_of if name != along]
    if others := [name for name in names if name not in table.items(number)]:
        raise FimlError(f"{others[0]!r} is not among the ordinal variables, {listing(table.items(number))}.")
    if not names or not set(names) <= set(axis_of) or along in names:
        raise FimlError("Name another variable for the horizontal axis with along=: no path leads to some item.")
    legend = text_width(label(text) for name in names for text in table.categories[name, number]) + 0.6
    step, rows = (WIDTH + legend + 0.5, HEIGHT + 0.85), math.ceil(len(names) / ACROSS)
    figure = Canvas(figsize=(step[0] * min(len(names), ACROSS) + 0.2, step[1] * rows))
    model = model_at(solution.coordinates, solution.point, 0)
    for place, name in enumerate(names):
        axes = figure.panel(0.6 + place % ACROSS * step[0], 0.5 + (rows - 1 - place // ACROSS) * step[1], WIDTH, HEIGHT)
        _draw(axes, *_curves(model, name, axis_of[name], number), table.categories[name, number])
        axes.set_title(
            label(name) + (f", group {label(table.group_names[number])}" if table.group_names[number] else ""),
            **LITERAL,
        )
        axes.set_xlabel(label(axis_of[name]), **LITERAL)
        axes.set_ylabel("" if place % ACROSS else "probability", fontsize=FONT)
    return figure


def items_with_curves(table: ParameterTable, group: int) -> dict[str, str]:
    """Map each ordinal item that a path leads to, to its first factor or, failing that, its first predictor."""
    paths = [row for row in table.rows if row.group == group and row.op in SLOPES and row.fixed != 0]
    paths.sort(key=lambda row: row.op != "=~")
    first = {row.target: row.source for row in reversed(paths)}
    return {name: first[name] for name in table.items(group) if name in first}


def _curves(model: ModelAt, item: str, along: str, group: int) -> tuple[Array, Array]:
    """Values of the variable, and each category's probabilities at them."""
    title, z = model.table.blocks[group], np.linspace(-REACH, REACH, 141)
    mean, sd = (float(figure(item, title).value[0]) for figure in (model.mean, model.sd))
    cuts = np.array([model.parameter(row).value[0] - mean for row in model.table.thresholds[item, group]]) / sd
    rho = float(model.cor(item, along, title).value[0])
    below = special.ndtr((cuts[:, None] - rho * z) / np.sqrt(max(1 - rho**2, 1e-12)))
    values = model.mean(along, title).value[0] + model.sd(along, title).value[0] * z
    return values, np.diff(below, axis=0, prepend=0, append=1)


def _draw(axes: Axes, values: Array, curves: Array, categories: list[str]) -> None:
    shades = np.linspace(0.65, 0, len(curves))
    lines = [
        axes.plot(values, curve, color=f"{shade:.2f}", linestyle=STYLES[place % len(STYLES)], linewidth=1.2)[0]
        for place, (curve, shade) in enumerate(zip(curves, shades, strict=True))
    ]
    axes.set(xlim=(values[0], values[-1]), ylim=(0, 1.02))
    size = min(FONT - 1, 85 / len(lines))
    legend = axes.legend(
        lines, map(label, categories), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=size
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
