"""What an interval method is given, and what it returns. Arrays are (batch, estimands)."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError, as_flag, check_choice, check_count, warn
from fiml.common.words import listing
from fiml.information.estimates import Estimates
from fiml.information.missing_information import DF_RULES
from fiml.information.notes import blank_notes
from fiml.numerics.arrays import Array

Interval = Literal["t", "z", "profile", "rstar", "jackknife", "bootstrap", "montecarlo", "auto"]
WaldInterval = Literal["t", "z"]
DfRule = Literal["general", "effective_n"]
Resample = Literal["rows", "parametric"]


class Keywords(TypedDict, total=False):
    """The keywords that every table takes; `Options` holds their defaults."""

    level: float
    df_complete: float | None
    df_rule: DfRule
    seed: int | None
    draws: int | None
    resample: Resample
    bca: bool
    reduce_bias: bool
    executor: Executor | None
    progress: bool | None


class ForestOptions(Keywords, total=False):
    """The options of a table whose method and rows are chosen by other arguments."""

    standardized: bool


class TableOptions(ForestOptions, total=False):
    """All the arguments of `Fit.table`."""

    interval: Interval
    exponentiate: bool
    rows: str | Iterable[str] | None


# The options that only some methods use, with those methods. A seed is harmless where nothing is drawn.
USED_BY = {
    "draws": ("bootstrap", "montecarlo"),
    "resample": ("bootstrap",),
    "bca": ("bootstrap",),
    "df_complete": ("t", "jackknife", "auto", "mi_ml", "mi_posterior"),
    "df_rule": ("t", "jackknife", "auto"),
}
# The methods among which "auto" chooses, as a sentence names them.
SHORT_NAMES = {"t": "t", "rstar": "r*", "profile": "the profile", "jackknife": "the jackknife"}


@dataclass(frozen=True)
class Options:
    interval: str = "t"
    level: float = 0.95
    df_complete: float | None = None
    df_rule: str = "general"
    seed: int | None = None
    draws: int | None = None
    resample: str = "rows"
    bca: bool = False
    reduce_bias: bool = False
    executor: Executor | None = None
    progress: bool | None = None
    seed_of: Callable[[int], int] | None = None  # for each problem of a batch, in place of `seed`
    name_unit: Callable[[int, int], str] | None = None  # a row or its cluster, from its group and its place there
    p_values: bool = True  # a simulation has no use for them
    climbs: bool = True  # whether a profile that meets a higher maximum gives the limits around that one

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise FimlError(f"level must lie between 0 and 1, such as 0.95, not {self.level!r}.")
        if self.df_complete is not None and not (isinstance(self.df_complete, Real) and self.df_complete > 0):
            raise FimlError(f"df_complete must be a positive number, not {self.df_complete!r}.")
        check_choice("df_rule", self.df_rule, DF_RULES)
        check_choice("resample", self.resample, ("rows", "parametric"))
        if self.draws is not None:
            check_count("draws", self.draws, least=20, most=limits.REPEATS)
        as_flag("bca", self.bca)
        as_flag("reduce_bias", self.reduce_bias)

    def warn_of_unused(self, methods: Collection[str]) -> None:
        """Warn of each option that was set, and that none of these interval methods uses."""
        for option, users in USED_BY.items():
            if getattr(self, option) != getattr(Options, option) and not set(users) & set(methods):
                intervals = listing(user for user in users if not user.startswith("mi_"))
                warn(f"{option}= has no effect on {listing(methods)} limits. It serves only {intervals}.")


@dataclass(frozen=True)
class Limits:
    statistic: Array
    p_value: Array
    lower: Array
    upper: Array
    note: Array
    details: dict[str, Any] = field(default_factory=dict)  # such as the seed, and how many refits failed
    caveats: list[str] = field(default_factory=list)
    se: Array | None = None  # from a method that has standard errors and df of its own
    df: Array | None = None
    method: Array | None = None  # each row's own, under "auto"

    def methods(self, options: Options) -> Array:
        """The name of each row's method. Where "auto" had no choice to make, as in a pooled analysis, it is t."""
        if self.method is not None:
            return self.method
        return np.full(self.lower.shape, "t" if options.interval == "auto" else options.interval, object)

    @classmethod
    def missing(cls, estimates: Estimates) -> Limits:
        """Limits that are all NaN, except that both limits of a constant are its value."""
        constant = np.where(estimates.se == 0, estimates.estimate, np.nan)
        nothing = np.full(constant.shape, np.nan)
        return cls(nothing, nothing.copy(), constant, constant.copy(), blank_notes(constant.shape))
