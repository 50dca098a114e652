"""The interval methods by name, and the table that sets a method's limits beside the estimates.

A new method is a function like those below, entered in INTERVALS. Tables, the command line and
simulations all find it there.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import check_choice, warn
from fiml.common.progress import working
from fiml.estimands.estimand import Estimand
from fiml.information.estimates import AT_BOUND, Estimates, estimate
from fiml.information.f_test import from_fit
from fiml.information.notes import add_note
from fiml.information.solution import Solution
from fiml.intervals.cautions import add_cautions
from fiml.intervals.r_squared import Parts, fit_parts, reaching_zero, with_shares
from fiml.intervals.records import Limits, Options
from fiml.intervals.reduced_bias import OUTSIDE_LIMITS, with_reduced_bias
from fiml.intervals.wald import wald_limits
from fiml.model.blocks import Block
from fiml.model.table import ParameterTable

NAME_COLUMNS = ("lhs", "op", "rhs", "group", "label")
Method = Callable[[Solution, Estimates, Options], Limits]


def wald_method(estimates: Estimates, parts: Parts, options: Options) -> Limits:
    df, scales = _df_used(estimates, options), estimates.scales
    if options.interval == "z":  # as other programs print it
        scales = np.where(scales == "standardized slope", "plain", scales)
    limits = wald_limits(estimates.estimate, estimates.se, df, scales, options.level, estimates.edge, estimates.nulls)
    with_shares(limits, replace(estimates, df=df), parts, options)
    at_bound = estimates.note == AT_BOUND
    limits.lower[at_bound] = limits.upper[at_bound] = np.nan
    return limits


def _wald(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    return wald_method(estimates, fit_parts(solution, partial(from_fit, solution)), options)


def _reaching_zero(method: Method, solution: Solution, estimates: Estimates, options: Options) -> Limits:
    limits = method(solution, estimates, options)
    reaching_zero(limits, estimates, fit_parts(solution, partial(from_fit, solution)), options)
    return limits


def _df_used(estimates: Estimates, options: Options) -> np.ndarray:
    return np.where(np.isnan(estimates.df), np.nan, np.inf) if options.interval == "z" else estimates.df


def _on_first_use(module: str, name: str, solution: Solution, estimates: Estimates, options: Options) -> Limits:
    """Import an interval method only when it is called.

    Most runs want t alone, and need not wait for the code that refits.
    """
    return getattr(import_module(f"fiml.intervals.{module}"), name)(solution, estimates, options)


def _automatic(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    from fiml.intervals.automatic import automatic_limits

    return automatic_limits(INTERVALS, solution, estimates, options)


INTERVALS: dict[str, Method] = {
    "t": _wald,
    "z": _wald,
    "profile": partial(_reaching_zero, partial(_on_first_use, "profile", "profile_limits")),
    "rstar": partial(_reaching_zero, partial(_on_first_use, "profile", "profile_limits")),
    "jackknife": partial(_on_first_use, "jackknife", "jackknife_limits"),
    "bootstrap": partial(_reaching_zero, partial(_on_first_use, "bootstrap", "bootstrap_limits")),
    "montecarlo": partial(_reaching_zero, partial(_on_first_use, "bootstrap", "monte_carlo_limits")),
    "auto": _automatic,
}


def infer(solution: Solution, estimands: Sequence[Estimand], options: Options) -> pd.DataFrame:
    check_choice("interval", options.interval, list(INTERVALS))
    with working("Standard errors", options.progress is not False):
        estimates = estimate(solution, estimands, options.df_complete, options.df_rule)
    shown = with_reduced_bias(solution, estimates, options) if options.reduce_bias else estimates
    limits = INTERVALS[options.interval](solution, estimates, options)
    if options.reduce_bias:
        limits.details["reduce_bias"] = True
        outside = (shown.estimate < limits.lower) | (shown.estimate > limits.upper)
        add_note(limits.note, outside & (estimates.se > 0), OUTSIDE_LIMITS)
    return as_table(solution, shown, limits, options)


def with_levels(table: pd.DataFrame, model: ParameterTable, blocks: Iterable[Block]) -> pd.DataFrame:
    """If the model's blocks have levels, each row's level is added after its group."""
    if model.has_levels:
        table.insert(list(table.columns).index("group") + 1, "level", [block.level_text for block in blocks])
    return table


def _frame(columns: dict[str, Any]) -> pd.DataFrame:
    """Build a DataFrame with a cached header, since pandas takes as long to set up the header as the columns."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    frame.columns = _header(*columns).copy(deep=True)  # pandas 2 lets a user write into it
    return frame


@cache
def _header(*names: str) -> pd.Index:
    return pd.Index(names)


def as_table(solution: Solution, estimates: Estimates, limits: Limits, options: Options) -> pd.DataFrame:
    """The table of a single problem."""
    estimates = replace(estimates, df=_df_used(estimates, options))
    if limits.se is not None and limits.df is not None:
        estimates = replace(estimates, se=limits.se, df=limits.df)
    add_cautions(limits, estimates, solution, options)
    remarks = [estimand.remark for estimand in estimates.estimands]
    notes = ["; ".join(filter(None, parts)) for parts in zip(estimates.note[0], limits.note[0], remarks, strict=True)]
    # One array for all the text, since pandas takes long to set up each.
    text = pd.Series(
        [*chain.from_iterable(zip(*(estimand.cells for estimand in estimates.estimands), strict=True)), *notes]
    ).array
    columns = {name: text[place * len(notes) : (place + 1) * len(notes)] for place, name in enumerate(NAME_COLUMNS)}
    columns |= {name: getattr(estimates, name)[0] for name in ("estimate", "se", "fmi", "df")}
    columns |= {name: getattr(limits, name)[0] for name in ("statistic", "p_value", "lower", "upper")}
    table = _frame(columns | {"note": text[len(NAME_COLUMNS) * len(notes) :]})
    if options.interval == "auto":
        table["interval"] = limits.methods(options)[0].tolist()
    table = with_levels(table, solution.table, (estimand.block for estimand in estimates.estimands))
    table.attrs = {"interval": options.interval, "level": options.level, "df_rule": options.df_rule, **limits.details}
    if estimates.nulls.any():
        table.attrs["null"] = {estimand.name: estimand.null for estimand in estimates.estimands}
    if limits.caveats:
        table.attrs["caveats"] = limits.caveats
    for caveat in limits.caveats:
        warn(caveat)
    return table
