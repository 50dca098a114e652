"""`simulate`."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any, Unpack

import pandas as pd

from fiml.api.choices import SimulationMethod, SimulationOptions
from fiml.common import limits
from fiml.common.errors import as_names, check_count, check_options, warn, warn_of_no_effect
from fiml.common.front import Front, record_of
from fiml.common.lavaan_spellings import answer_lavaan
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.estimand import select
from fiml.estimands.null_values import Nulls, Scales
from fiml.fitting.fitted import Fitted
from fiml.fitting.prepare import AnyModel
from fiml.intervals.questions import table_estimands
from fiml.intervals.records import Options
from fiml.kinds.two_level.intraclass import intraclass_correlations
from fiml.model.kind import Feature
from fiml.numerics.batches import Runner, resolve_seed
from fiml.simulation.methods import Analysis
from fiml.simulation.setup import Sizes, build_design
from fiml.simulation.study import run_study, varying

_INTERVAL_OPTIONS = ("level", "df_complete", "df_rule", "draws", "resample", "bca", "reduce_bias")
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
    "family",
    "products",
)


def simulate(
    population: AnyModel | Front[Fitted],
    n: Sizes | None = None,
    *,
    clusters: int | Iterable[int] | None = None,
    missing: Any = None,
    methods: SimulationMethod | Iterable[SimulationMethod] = ("z", "t"),
    replications: int = 1000,
    seed: int | None = None,
    model: AnyModel | None = None,
    rows: str | Iterable[str] | None = None,
    standardized: bool = False,
    derive: UserFunction | None = None,
    variances: str | Iterable[str] = (),
    null: Nulls = None,
    scale: Scales = None,
    m: int = 20,
    prior_df: float = 2,
    skew: float = 0.0,
    disturbances: Any = None,
    tests: bool = True,
    batch_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Unpack[SimulationOptions],
) -> pd.DataFrame:
    """Run a Monte Carlo study of bias, coverage and power.

    Data sets are drawn from a population, some of their values are deleted, and each is analysed by several methods.

    Args:
        population: A `Fit`, or syntax with a value on every path. Variances that are not given are 1, and covariances
            and intercepts 0. Thresholds, as in `y | -0.5*t1 + 0.5*t2`, make a variable ordinal.
        n: The number of rows; for groups, a list or a dict of such numbers. By default, those of the `Fit`.
        clusters: For a two-level population, how many clusters share each group's `n` rows evenly, or a list of their
            sizes. By default, those of the `Fit`.
        missing: How values go missing: `MCAR`, `Threshold`, `Logistic` or `Dropout`; or a function of a complete
            DataFrame and a NumPy generator that returns the frame with NaN put in; or a list of these, which may end
            with `"listwise"`. By default the data are complete, with a warning if the population is a `Fit` to
            incomplete data.
        methods: The methods to compare: any interval method of `Fit.table`, and multiple imputation by `"mi_posterior"`
            or `"mi_ml"`.
        replications: The number of data sets to draw.
        seed: A seed that makes the study repeatable, whatever the batch size or executor.
        model: The model to fit. By default it is the population's, with the values set free. The true values are this
            model's fit to the population's moments. With `family` or exact products, it must hold in the population.
        rows: The rows to keep, by label or by name, as in `Fit.table`. By default, all are kept.
        standardized: Whether to study the standardized solution.
        derive: A function that defines further quantities to study, as `Fit.derive` takes it.
        variances: The names of those of its results that are variances.
        null: The values against which `power` tests its results, as in `Fit.derive`.
        scale: The scales on which its results' limits are formed, as in `Fit.derive`.
        m: The number of imputations, for the two imputation methods.
        prior_df: The degrees of freedom of the prior for `"mi_posterior"`, as in `impute`.
        skew: The skewness of the independent components that are mixed to make the data; 0 gives normal data.
        disturbances: The distribution of each variable's own random term, which is its residual if anything predicts
            it: `"normal"`, `"skewed"` (exponential), `"heavy"` (t on 5 df) or a distribution of `scipy.stats`; or a
            mapping from variables, latent ones too, to those. Unlike `skew`, it keeps the regressions linear.
        tests: Whether to make the tests of fit too, if the model has any degrees of freedom. They can take longer than
            the fits.
        batch_size: How many replications run at once. By default, as many run as fit a fixed budget of memory.
        executor: A `concurrent.futures` executor to run the batches on.
        progress: Whether to show a progress bar. By default, long runs in a terminal or notebook do.
        **options: `level`, `df_complete`, `df_rule`, `draws`, `resample`, `bca` and `reduce_bias`, as in `Fit.table`;
            and `std_lv`, `growth`, `auxiliary`, `group_equal`, `group_partial`, `se`, `derivatives`, `auto`,
            `orthogonal`, `estimator`, `parameterization`, `family` and `products`, as in `fit`; the last two describe a
            population in syntax too. `ordered=False` takes ordinal variables as continuous. `reduce_bias` leaves the
            two imputation methods as they are.

    Returns:
        A DataFrame with a row for each quantity (`lhs, op, rhs, group, label`) and `method`. It gives the `true` value
            and the `mean` estimate; then `bias`, `sd`, `rmse`, `coverage`, `length` and `power`, each with its Monte
            Carlo standard error (`_mcse`). These leave out the replications counted in `failed`; coverage, length and
            power also leave out those in `no_interval`. With `family` or exact products, `runs_off` counts those with
            no finite estimate, which the mean, bias, sd and rmse leave out. `attrs["tests"]` holds how often each test
            of fit rejected, at 1 - `level`, and that is also printed beneath the table.

    Examples:
        >>> import fiml
        >>> missing = fiml.MCAR(0.5, "y")
        >>> study = fiml.simulate("y ~ 0.5*x", 25, missing=missing, rows="y ~ x", seed=1)
        >>> study[["method", "true", "coverage"]].round(3)
          method  true  coverage
        0      z   0.5     0.887
        1      t   0.5     0.922
    """
    check_count("replications", replications, most=limits.REPEATS)
    answer_lavaan(options, _MODEL_OPTIONS)
    check_options(options, _INTERVAL_OPTIONS + _MODEL_OPTIONS)
    of_model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}  # type: ignore[misc]
    source = record_of(population) if isinstance(population, Front) else population
    design, exact = build_design(source, n, missing, model, resolve_seed(seed), skew, of_model, disturbances, clusters)
    if isinstance(source, Fitted) and missing is None and source.sample.missing_values.any():
        warn(
            "The fit has missing values, but the simulated data are complete, so their intervals are shorter and "
            "their power greater. Say what is missing=, or call fit.check_coverage() to keep the fit's own patterns; "
            "missing=[] asks for complete data."
        )
    estimands = table_estimands(exact, standardized)
    if Feature.ICC in exact.kind.offers:
        estimands += intraclass_correlations(exact.table)
    if derive is not None:
        estimands += derived(derive, exact.coordinates, exact.point, {"variance": as_names(variances)}, scale, null)
    else:
        given = {"variances": as_names(variances) or None, "null": null, "scale": scale}
        for name in [name for name, value in given.items() if value is not None]:
            warn_of_no_effect([name], "it names results of derive=, which was not given")
    estimands, truth = varying(exact, estimands if rows is None else select(estimands, rows, exact.table.blocks))
    analysis = Analysis(estimands, list(dict.fromkeys(as_names(methods))), Options(**options), m, prior_df)  # type: ignore[misc]
    return run_study(design, exact, analysis, truth, replications, tests, batch_size, Runner(executor, progress))
