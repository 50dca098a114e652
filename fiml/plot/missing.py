"""The figure of missingness patterns."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fiml.assessment.missingness import Missingness
from fiml.common.front import Front, record_of
from fiml.common.words import counted
from fiml.fitting.fitted import Fitted
from fiml.fitting.samples import missingness_of
from fiml.fitting.settings import Settings
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, text_width

CELL = 0.22


def patterns(source: Any, most: int = 25) -> Figure:
    """Draw the commonest patterns of missing values, with the number of rows that have each.

    Args:
        source: A `Fit`, a `Missingness`, or data, of which all the numeric columns are drawn.
        most: The greatest number of patterns to draw.

    Returns:
        A matplotlib `Figure`. Its grid has a row for each pattern and a column for each variable, and dark cells are
            missing.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> figure = fiml.plot.patterns(data)
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['13', '7', '3', '1', '1']
    """
    if isinstance(source, Front) and isinstance(record := record_of(source), Fitted):
        source = record.missingness
    found = source if isinstance(source, Missingness) else missingness_of(source, [], Settings())
    shown, rest = found.patterns.head(most), found.patterns.iloc[most:]
    names = [
        f"{label(name)}  ({1 - share:.0%})" for name, share in zip(shown.columns, np.diag(found.coverage), strict=True)
    ]
    legend = "Dark cells are missing. Beside each name is its share missing."
    if len(rest):
        legend += f"\nNot shown: {counted(len(rest), 'rarer pattern')}, in {counted(sum(rest.index), 'row')}."
    counts = [f"{count:,}" for count in shown.index]
    left, width, height, top = text_width(counts) + 0.5, CELL * len(names), CELL * len(shown), text_width(names) + 0.2
    figure = Canvas(
        figsize=(max(left + width + 0.2, text_width(legend.split("\n"), FONT - 1) + 0.3), height + top + 0.5)
    )
    axes = figure.panel(left, 0.5, width, height)
    axes.pcolormesh(np.where(shown.to_numpy(), 0.88, 0.2), cmap="gray", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    axes.set_xticks(np.arange(len(names)) + 0.5, names, rotation=90, **LITERAL)
    axes.set_yticks(np.arange(len(shown)) + 0.5, counts)
    axes.set_ylabel("rows", fontsize=FONT)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.invert_yaxis()
    figure.text(0.1 / figure.get_figwidth(), 0.1 / figure.get_figheight(), legend, fontsize=FONT - 1, color="0.3")
    return figure
