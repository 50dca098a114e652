"""`simulate`."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from fiml.common import limits
from fiml.common.errors import as_names, check_count, check_options, warn, warn_of_no_effect
from fiml.common.front import Front, record_of
from fiml.common.lavaan_spellings import answer_lavaan
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.estimand import select
from fiml.estimands.standardized_solution import table_estimands
from fiml.fitting.fitted import Fitted
from fiml.fitting.prepare import AnyModel
from fiml.intervals.records import Options
from fiml.kinds.two_level.intraclass import intraclass_correlations
from fiml.kinds.two_level.study_setup import any_design
from fiml.numerics.batches import Runner, resolve_seed
from fiml.simulation.methods import Analysis
from fiml.simulation.setup import Sizes
from fiml.simulation.study import run_study, varying

_INTERVAL_OPTIONS = ("level", "df_complete", "df_rule", "draws", "resample", "bca")
_MODEL_OPTIONS = (
    "group_equal",
    "group_partial",
    "auxiliary",
    "std_lv",
    "growth",
    "se",
    "derivatives",
    "auto",
    "orthogonal",
    "ordered",
    "estimator",
    "parameterization",
)


def simulate(
    population: AnyModel | Front[Fitted],
    n: Sizes | None = None,
    *,
    clusters: int | Iterable[int] | None = None,
    missing: Any = None,
    methods: str | Iterable[str] = ("z", "t"),
    replications: int = 1000,
    seed: int | None = None,
    model: AnyModel | None = None,
    rows: str | Iterable[str] | None = None,
    standardized: bool = False,
    derive: UserFunction | None = None,
    variances: str | Iterable[str] = (),
    m: int = 20,
    prior_df: float = 2,
    skew: float = 0.0,
    disturbances: Any = None,
    tests: bool = True,
    batch_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw data sets from a population, analyse each by several methods, and tabulate how the methods do.

    Args:
        population: A `Fit`, or syntax with a value on every path. Variances that are not given are 1, and
            covariances and intercepts 0. Thresholds, as in `y | -0.5*t1 + 0.5*t2`, make a variable ordinal.
        n: The number of rows; for groups, a list or a dict of them. By default, those of the `Fit`.
        clusters: For a two-level population: how many clusters share each group's `n` rows evenly, or a list of their
            sizes. By default, those of the `Fit`.
        missing: `MCAR`, `Threshold`, `Logistic` or `Dropout`; or a function of a complete DataFrame and a NumPy
            generator that returns it with NaN put in; or a list of these, which may end with `"listwise"`.
            By default the data are complete, with a warning if the population is a `Fit` to incomplete data.
        methods: Any interval method of `Fit.table`, `"mi_posterior"` and `"mi_ml"`.
        replications: How many data sets to draw.
        seed: Makes the study repeatable, whatever the batch size or executor.
        model: The model to fit. By default it is the population's, with the values set free. True values are
            this model's fit to the population's moments.
        rows: Only these rows of the table.
        standardized: Study the standardized solution.
        derive: Further estimands, as `Fit.derive` takes them.
        variances: Which of those are variances.
        m: The number of imputations.
        prior_df: The prior of `"mi_posterior"`.
        skew: The skewness of the independent components that are mixed to make the data; 0 is normal.
        disturbances: The shape of each variable's own term, which is its residual if anything predicts it:
            `"normal"`, `"skewed"` (exponential), `"heavy"` (t on 5 df) or a distribution of `scipy.stats`; or a
            mapping from variables, latent ones too, to those. Unlike `skew`, it keeps the regressions linear.
        tests: Whether to make the tests of fit too, if the model has any df. They can take longer than the fits.
        batch_size: How many replications run at once; by default, as many as fit a fixed budget of memory.
        executor: A `concurrent.futures` executor to run the batches on.
        progress: Whether to show a bar. By default, long runs in a terminal or notebook do.
        **options: `level`, `df_complete`, `df_rule`, `draws`, `resample` and `bca`, as in `Fit.table`; and `std_lv`,
            `growth`, `auxiliary`, `group_equal`, `group_partial`, `se`, `derivatives`, `auto`, `orthogonal`,
            `estimator` and `parameterization`, as in `fit`. `ordered=False` takes ordinal variables as continuous.

    Returns:
        A row for each estimand and method, with `bias`, `sd`, `rmse`, `coverage`, `length` and `power`, each with
            its Monte Carlo standard error (`_mcse`). They leave out the replications counted in `failed`, and
            coverage, length and power also those in `no_interval`. `attrs["tests"]` holds how often each test of fit
            rejected, at 1 - `level`; that is also printed beneath the table.
    """
    check_count("replications", replications, most=limits.REPEATS)
    answer_lavaan(options, _MODEL_OPTIONS)
    check_options(options, _INTERVAL_OPTIONS + _MODEL_OPTIONS)
    of_model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    source = record_of(population) if isinstance(population, Front) else population
    design, exact = any_design(source, n, clusters, missing, model, resolve_seed(seed), skew, of_model, disturbances)
    if isinstance(source, Fitted) and missing is None and source.sample.missing_values.any():
        warn(
            "The fit has missing values, but the simulated data are complete, so their intervals are shorter and "
            "their power greater. Say what is missing=, or call fit.check_coverage() to keep the fit's own patterns; "
            "missing=[] asks for complete data."
        )
    estimands = table_estimands(exact.table, standardized)
    if exact.table.has_levels:
        estimands += intraclass_correlations(exact.table)
    if derive is not None:
        estimands += derived(derive, exact.coordinates, exact.point, {"variance": as_names(variances)})
    elif as_names(variances):
        warn_of_no_effect(["variances"], "it names results of derive=, which was not given")
    estimands, truth = varying(exact, estimands if rows is None else select(estimands, rows, exact.table.groups))
    analysis = Analysis(estimands, list(dict.fromkeys(as_names(methods))), Options(**options), m, prior_df)
    return run_study(design, exact, analysis, truth, replications, tests, batch_size, Runner(executor, progress))
