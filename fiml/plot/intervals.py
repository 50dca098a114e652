"""Figures of intervals: side by side, as curves, and by their simulated coverage."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from fiml.common.errors import FimlError, as_names
from fiml.common.front import Front, record_of
from fiml.common.words import percent
from fiml.estimands.estimand import select
from fiml.fitting.fitted import Fitted
from fiml.information.estimates import estimate
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals import profile
from fiml.intervals.inference import Inference
from fiml.intervals.questions import table_estimands
from fiml.intervals.records import USED_BY, ForestOptions, Interval, Options
from fiml.model.table import SLOPES
from fiml.plot.canvas import FONT, LITERAL, Canvas, label, method_style, text_width

PLOT_WIDTH = 4.6
LEGEND_COLUMNS = 4
COMPARABLE = 10  # rows share an axis unless their intervals' lengths differ by more than this factor


def main_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Paths and defined quantities; if there are none, all that was estimated."""
    estimated = table[table["se"] > 0]
    main = estimated[estimated["op"].isin([*SLOPES, ":="])]
    return main if len(main) else estimated


def _names(table: pd.DataFrame) -> list[str]:
    return [
        label(
            (row.lhs if row.op == ":=" else f"{row.lhs} {row.op} {row.rhs}".strip())
            + (f" ({row.group})" if row.group else "")
            + (f", level {row.level}" if getattr(row, "level", "") else "")
        )
        for row in table.itertuples()
    ]


def forest(
    fit: Front[Inference],
    intervals: Interval | Iterable[Interval] | None = None,
    *,
    rows: str | Iterable[str] | None = None,
    **options: Unpack[ForestOptions],
) -> Figure:
    """Draw a forest plot of the estimates, with their confidence intervals by several methods.

    Args:
        fit: A `Fit` or a `Pooled`.
        intervals: The interval methods, as in `Fit.table`. By default they are z, t and, where it applies, r* or else
            the profile.
        rows: The rows to draw, by label or by name. By default, the paths and defined quantities are drawn.
        **options: The options of `Fit.table`, such as `standardized` and `level`.

    Returns:
        A matplotlib `Figure`, with a panel for each row.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> figure = fiml.plot.forest(fit, ["z", "t"])
        >>> len(figure.axes)
        2
    """
    record = record_of(fit)
    best = uncertainty_of(record.solution).best_likelihood_interval if isinstance(record, Fitted) else ""
    methods = as_names(intervals) or ["z", "t", *([best] if best else [])]
    if rows is None:
        groups = record.solution.table.group_names
        rows = [
            (row.lhs if row.op == ":=" else row.lhs + row.op + row.rhs)
            + (f".g{groups.index(row.group) + 1}" if row.group else "")
            + (f".l{row.level}" if getattr(row, "level", "") else "")
            for row in main_rows(record.table(standardized=options.get("standardized", False))).itertuples()
        ]
    if not rows:
        raise FimlError("There are no intervals to draw.")
    Options(**{name: options[name] for name in USED_BY if name in options}).warn_of_unused(methods)  # type: ignore[literal-required]

    def table_by(method: str) -> pd.DataFrame:
        used = {name: value for name, value in options.items() if method in USED_BY.get(name, [method])}
        return record.table(method, rows=rows, **used)  # type: ignore[arg-type]

    return forest_of({method: table_by(method) for method in methods})


def forest_of(tables: Mapping[str, pd.DataFrame]) -> Figure:
    first = next(iter(tables.values()))
    names, figures = (
        _names(first),
        np.stack([table[["lower", "estimate", "upper"]].to_numpy() for table in tables.values()], 1),
    )
    finite = np.where(np.isfinite(figures), figures, np.nan_to_num(figures[..., 1:2]))
    low, high = finite.min(axis=(1, 2)), finite.max(axis=(1, 2))
    shared = (high - low).max() <= COMPARABLE * (high - low).min()
    if shared:
        low[:], high[:] = min(low.min(), 0), max(high.max(), 0)
    height, gap, left = 0.1 + 0.12 * len(tables), 0.02 if shared else 0.3, text_width(names) + 0.3
    right = 0.65 if any("interval" in table for table in tables.values()) else 0.3
    figure = Canvas(figsize=(left + PLOT_WIDTH + right, len(names) * (height + gap) + 0.85 + _more_room(len(tables))))
    for place, name in enumerate(names):
        axes = figure.panel(left, 0.4 + (len(names) - 1 - place) * (height + gap), PLOT_WIDTH, height)
        margin = 0.06 * (high[place] - low[place]) or 1
        axes.set(xlim=(low[place] - margin, high[place] + margin), ylim=(len(tables) - 0.3, -0.7), yticks=[])
        axes.text(-0.02, 0.5, name, transform=axes.transAxes, ha="right", va="center", **LITERAL)
        axes.axvline(0, color="0.5", linewidth=0.7, linestyle=":")
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(6))
        if shared and place < len(names) - 1:
            axes.spines["bottom"].set_color("0.88")
            axes.set_xticks([])
        for level, (method, table) in enumerate(tables.items()):
            _interval(axes, level, figures[place, level], method_style(method, level))
            if "interval" in table:
                chosen = method_style(table["interval"].iloc[place], level)["label"]
                axes.text(1.01, level, chosen, transform=axes.get_yaxis_transform(), va="center", fontsize=FONT - 2)
    title = f"{percent(first.attrs['level'])} intervals" + ("" if shared else ", each row on its own scale")
    _legend(figure, axes, title + ("; estimates with reduced bias" if first.attrs.get("reduce_bias") else ""))
    return figure


def _interval(axes: Axes, level: int, figures: np.ndarray, style: dict[str, Any]) -> None:
    ends = np.clip(figures[::2], *axes.get_xlim())
    axes.plot(ends, [level] * 2, color=style["color"], linewidth=1.4)
    axes.plot(figures[1], level, **style)
    for end, limit, marker in zip(ends, figures[::2], "<>", strict=True):
        if np.isinf(limit):
            axes.plot(end, level, marker=marker, color=style["color"], markersize=5, clip_on=False)


def _more_room(methods: int) -> float:
    """The inches that a legend's lines after the first take up."""
    return 0.2 * ((methods - 1) // LEGEND_COLUMNS)


def _legend(figure: Figure, axes: Axes, title: str) -> None:
    handles, names = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        names,
        loc="upper center",
        ncols=min(len(names), LEGEND_COLUMNS),
        frameon=False,
        title=title,
        fontsize=FONT,
        title_fontsize=FONT,
        borderaxespad=0.1,
    )


def root_curves(fit: Front[Fitted], row: str, *, standardized: bool = False, level: float = 0.95) -> Figure:
    """Draw the signed likelihood root r, and its modification r*, against the value of one parameter.

    The profile interval is where r lies between the two dotted lines, and the r* interval is where r* does.

    Args:
        fit: A `Fit`.
        row: The parameter or defined quantity, by label or by name, such as `"y ~ x"`.
        standardized: Whether to take its standardized value.
        level: The confidence level that the dotted lines mark.

    Returns:
        A matplotlib `Figure`, with one panel.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> figure = fiml.plot.root_curves(fit, "chl ~ bmi")
        >>> figure.axes[0].get_ylabel()
        'signed likelihood root'
    """
    solution, options = record_of(fit).true_maximum, Options(level=level)
    estimands = select(table_estimands(solution, standardized), row, solution.table.blocks)
    estimates = estimate(solution, estimands, options.df_complete, options.df_rule)
    if len(estimands) > 1 and estimands[0].block != estimands[1].block and not estimands[0].label:
        if estimands[0].block.group == estimands[1].block.group:
            raise FimlError(f"{row!r} is at both levels. Name one, as in '{row}.l2'.")
        example = re.sub(r"(\.l[12])?$", r".g1\1", row, count=1)
        raise FimlError(f"{row!r} is in several groups. Name one, as in {example!r}.")
    if not estimates.se[0, 0] > 0:
        raise FimlError(f"{row!r} has no curve: {estimates.note[0, 0] or 'the model fixes it'}.")
    values, (plain, *modified) = profile.root_curves(solution, estimates, level, points=41)
    figure, quantile = Canvas(figsize=(5.4, 3.7)), special.ndtri((1 + level) / 2)
    axes = figure.panel(0.65, 0.55, 4.5, 2.95)
    axes.plot(values, plain, color="0.5", linestyle="--", label="r (profile)")
    for curve in modified:
        axes.plot(values, curve, color="black", label="r*")
    axes.plot(estimates.estimate[0, 0], 0, "o", color="0.5", markersize=4, label="estimate")
    for height in (-quantile, quantile):
        axes.axhline(
            height, color="0.3", linewidth=0.8, linestyle=":", label=f"{percent(level)} limits" if height > 0 else ""
        )
    axes.set_ylim(-quantile - 1, quantile + 1)
    axes.set_xlabel(label(estimands[0].name), **LITERAL)
    axes.set_ylabel("signed likelihood root", fontsize=FONT)
    axes.legend(loc="center right", bbox_to_anchor=(1, 0.64), frameon=False, fontsize=FONT - 1)
    return figure


def coverage(results: pd.DataFrame) -> Figure:
    """Draw the coverage of each interval method in a simulation.

    A grey band shows where the coverage of an exact method would fall in 95% of simulations of this size.

    Args:
        results: The table that `fiml.simulate` or `Fit.check_coverage` returns.

    Returns:
        A matplotlib `Figure`, with a line of markers for each quantity.

    Examples:
        >>> import fiml
        >>> figure = fiml.plot.coverage(fiml.simulate("y ~ 0.5*x", 25, replications=100, seed=1))
        >>> figure.axes[0].get_xlabel()
        'coverage (%)'
    """
    if not isinstance(results, pd.DataFrame) or not {"method", "coverage"} <= set(results.columns) or results.empty:
        raise FimlError("coverage() takes the table that simulate() or check_coverage() returns.")
    names, level = _names(results), results.attrs.get("level", 0.95)
    rows, methods = list(dict.fromkeys(names)), list(dict.fromkeys(results["method"]))
    left, height = text_width(rows) + 0.3, len(rows) * (0.12 + 0.06 * len(methods))
    figure = Canvas(figsize=(left + PLOT_WIDTH + 0.3, height + 1.1 + _more_room(len(methods))))
    axes = figure.panel(left, 0.55, PLOT_WIDTH, height)
    chance = 1.96 * np.sqrt(level * (1 - level) / results["replications"].min())
    axes.axvspan(100 * (level - chance), 100 * (level + chance), color="0.9")
    axes.axvline(100 * level, color="0.4", linewidth=0.8)
    heights = np.array([rows.index(name) for name in names], float)
    for place, method in enumerate(methods):
        of_method = (results["method"] == method).to_numpy()
        offset = 0.6 * ((place + 0.5) / len(methods) - 0.5)
        axes.plot(
            100 * results["coverage"][of_method],
            heights[of_method] + offset,
            linestyle="",
            **method_style(method, place),
        )
    for between in np.arange(len(rows) - 1) + 0.5:
        axes.axhline(between, color="0.82", linewidth=0.5)
    axes.set_yticks(range(len(rows)), rows, **LITERAL)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel("coverage (%)", fontsize=FONT)
    _legend(figure, axes, f"{percent(level)} intervals in {results['replications'].min():,} replications")
    return figure
