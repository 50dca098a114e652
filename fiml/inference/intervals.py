"""The interval methods by name, and the table that sets a method's limits beside the estimates.

A new method is a function like those below, entered in INTERVALS. Tables, the command line and
simulations all find it there.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fiml.errors import check_choice, warn
from fiml.inference.bootstrap import bootstrap_limits, monte_carlo_limits
from fiml.inference.estimands import Estimand
from fiml.inference.estimates import AT_BOUND, estimate
from fiml.inference.profile import profile_limits
from fiml.inference.records import Estimates, Limits, Options
from fiml.inference.solution import Solution
from fiml.inference.wald import wald_limits

NAME_COLUMNS = ("lhs", "op", "rhs", "group", "label")


def wald_method(estimates: Estimates, options: Options) -> Limits:
    df, scales = _df_used(estimates, options), estimates.scales
    if options.interval == "z":  # as other programs print it
        scales = np.where(scales == "standardized slope", "plain", scales)
    limits = wald_limits(estimates.estimate, estimates.se, df, scales, options.level, estimates.edge)
    at_bound = estimates.note == AT_BOUND
    limits.lower[at_bound] = limits.upper[at_bound] = np.nan
    return limits


def _wald(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    return wald_method(estimates, options)


def _df_used(estimates: Estimates, options: Options) -> np.ndarray:
    return np.where(np.isnan(estimates.df), np.nan, np.inf) if options.interval == "z" else estimates.df


INTERVALS: dict[str, Callable[[Solution, Estimates, Options], Limits]] = {
    "t": _wald,
    "z": _wald,
    "profile": profile_limits,
    "rstar": profile_limits,
    "bootstrap": bootstrap_limits,
    "montecarlo": monte_carlo_limits,
}


def infer(solution: Solution, estimands: Sequence[Estimand], options: Options) -> pd.DataFrame:
    check_choice("interval", options.interval, list(INTERVALS))
    estimates = estimate(solution, estimands, options)
    return as_table(estimates, INTERVALS[options.interval](solution, estimates, options), options)


def as_table(estimates: Estimates, limits: Limits, options: Options) -> pd.DataFrame:
    """The table of a single problem."""
    estimates = replace(estimates, df=_df_used(estimates, options))
    notes = ["; ".join(filter(None, own)) for own in zip(estimates.note[0], limits.note[0], strict=True)]
    columns = {name: [own[place] for own in estimates.estimands] for place, name in enumerate(NAME_COLUMNS)}
    columns |= {name: getattr(estimates, name)[0] for name in ("estimate", "se", "fmi", "df")}
    columns |= {name: getattr(limits, name)[0] for name in ("statistic", "p_value", "lower", "upper")}
    table = pd.DataFrame(columns | {"note": notes}, copy=False)
    table.attrs = {"interval": options.interval, "level": options.level, "df_rule": options.df_rule, **limits.details}
    if limits.caveats:
        table.attrs["caveats"] = limits.caveats
    for caveat in limits.caveats:
        warn(caveat)
    return table
