"""The curves of a sensitivity analysis."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fiml.common.errors import FimlError
from fiml.common.words import listing, percent
from fiml.data.selection import where_phrase
from fiml.plot.canvas import FONT, LITERAL, Canvas, label
from fiml.sensitivity.curve import about_curve, rows_of

MOST_PANELS = 6
WIDTH, HEIGHT, GAP = 4.6, 1.9, 0.55


def sensitivity(curve: pd.DataFrame) -> Figure:
    """Draw each estimate and its interval against the shift in the missing values, and mark the tipping points.

    Args:
        curve: The table that `Fit.sensitivity` returns.

    Returns:
        A matplotlib `Figure`, with a panel for each quantity. Of more than six, the first six to tip are drawn.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> figure = fiml.plot.sensitivity(fit.sensitivity("chl", rows="chl ~ bmi"))
        >>> figure.axes[0].get_xlabel()
        "shift of missing 'chl'"
    """
    about, rows = about_curve(curve), rows_of(curve)
    if not (shown := list(rows.items())[:MOST_PANELS]):
        raise FimlError("There are no intervals to draw.")
    figure = Canvas(figsize=(WIDTH + 1.1, len(shown) * (HEIGHT + GAP) + 0.4))
    for place, (name, (part, tipped)) in enumerate(shown):
        axes = figure.panel(0.8, 0.55 + (len(shown) - 1 - place) * (HEIGHT + GAP), WIDTH, HEIGHT)
        axes.fill_between(part["shift"], part["lower"], part["upper"], color="0.88", linewidth=0)
        axes.plot(part["shift"], part["estimate"], color="black", marker="o", markersize=2.5)
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.axvline(0, color="0.5", linewidth=0.7, linestyle=":")
        axes.plot([point["shift"] for point in tipped], np.zeros(len(tipped)), "D", color="black", markersize=5)
        told = " and ".join(f"{point['shift']:.3g} ({point['shift_in_sds']:.2f} SD)" for point in tipped)
        title = f"{label(name)}: {f'tips at {told}' if told else 'no tipping point here'}"
        axes.text(0, 1.04, title, transform=axes.transAxes, va="bottom", **LITERAL)
        axes.set_ylabel(f"estimate and {percent(curve.attrs['level'])} limits", fontsize=FONT - 1)
    axes.set_xlabel(
        f"shift of missing {label(listing(about['variables']))}{label(where_phrase(about['where']))}", **LITERAL
    )
    return figure
