"""The choices and keywords of the public functions, as types, so that an editor can complete and check them.

They check nothing at run time. tests/api/test_docstrings.py keeps them equal to the checks that do.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, TypedDict

import pandas as pd

from fiml.data.frames import DecimalMark
from fiml.estimands.derived import UserFunction
from fiml.estimands.null_values import Nulls, Scales
from fiml.fitting.prepare import AnyModel
from fiml.intervals.records import DfRule, Interval, Resample, TableOptions
from fiml.model.ties import GroupEqual

StandardErrors = Literal["observed", "expected", "robust", "satorra_bentler"]
Estimator = Literal["ml", "wlsmv"]
Parameterization = Literal["delta", "theta"]
Family = Literal[
    "binomial", "ordinal", "multinomial", "poisson", "negative_binomial", "censored_below", "censored_above"
]
Products = Literal["variable", "exact"]
Derivatives = Literal["auto", "autodiff"]
MissingMethod = Literal["fiml", "listwise", "pairwise"]
Addition = Literal["var", "fix.first", "fix.single", "cov.lv.x", "cov.y", "int.ov.free", "int.lv.free"]
InformationKind = Literal["observed", "complete"]
ImputationMethod = Literal["posterior", "ml"]
Strategy = Literal["jump", "copy", "increments"]
SimulationMethod = Literal[Interval, "mi_ml", "mi_posterior"]
TextFormat = Literal["text", "markdown", "html", "latex", "json", "csv", "dot"]
FileFormat = Literal[TextFormat, "xlsx"]


class ReadingOptions(TypedDict, total=False):
    """The options of `fit` that say how a data file is read."""

    na_values: Any
    decimal: DecimalMark | None
    sheet: str | int | None
    names: str | Iterable[str]


class MissingnessOptions(ReadingOptions, total=False):
    """The options of `missingness`."""

    group: str | None


class _ModelOptions(TypedDict, total=False):
    group_partial: str | Iterable[str]
    auxiliary: str | Iterable[str]
    std_lv: bool
    growth: bool
    se: StandardErrors
    derivatives: Derivatives
    auto: Addition | Iterable[Addition] | None
    orthogonal: bool
    ordered: str | Iterable[str] | bool
    estimator: Estimator
    parameterization: Parameterization
    family: Mapping[str, Family] | None
    products: Products


class InvarianceOptions(_ModelOptions, ReadingOptions, total=False):
    """The options of `fit`, without `group` and `group_equal`."""

    cluster: str | None
    missing: MissingMethod
    weights: str | None


class FitOptions(InvarianceOptions, total=False):
    """All the options of `fit`."""

    group: str | None
    group_equal: GroupEqual | Iterable[GroupEqual]


class ReportOptions(TableOptions, total=False):
    """The options of `Fit.report` and `Fit.save`."""

    measures: bool | None
    sensitivity: pd.DataFrame | None


class SimulationOptions(_ModelOptions, total=False):
    """The options of `fit` and of `Fit.table` that `simulate` takes."""

    group_equal: GroupEqual | Iterable[GroupEqual]
    level: float
    df_complete: float | None
    df_rule: DfRule
    draws: int | None
    resample: Resample
    bca: bool
    reduce_bias: bool


class CoverageOptions(SimulationOptions, total=False):
    """The arguments of `simulate` that `Fit.check_coverage` passes on."""

    n: int | Sequence[int] | Mapping[str, int] | None
    clusters: int | Iterable[int] | None
    missing: Any
    replications: int
    seed: int | None
    model: AnyModel | None
    rows: str | Iterable[str] | None
    standardized: bool
    derive: UserFunction | None
    variances: str | Iterable[str]
    null: Nulls
    scale: Scales
    m: int
    prior_df: float
    skew: float
    disturbances: Any
    tests: bool
    batch_size: int | None
    executor: Executor | None
    progress: bool | None
