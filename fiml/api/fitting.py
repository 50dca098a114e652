"""The functions that take a model and data."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from fiml.api.choices import (
    Addition,
    Derivatives,
    Estimator,
    Family,
    FitOptions,
    MissingMethod,
    MissingnessOptions,
    Parameterization,
    Products,
    StandardErrors,
)
from fiml.api.result import Fit
from fiml.assessment.missingness import Missingness
from fiml.common.errors import FimlError, as_names, warn
from fiml.data.frames import DecimalMark
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.given_estimates import fit_at
from fiml.fitting.prepare import AnyModel
from fiml.fitting.recipe import Recipe, search_and_recipe
from fiml.fitting.samples import missingness_of
from fiml.fitting.settings import OPTIONS, settings_from
from fiml.model.function_model import FunctionModel
from fiml.model.ties import GroupEqual
from fiml.programs.estimates import read_estimates

Names = str | Iterable[str]


def fit(
    model: AnyModel,
    data: Any,
    *,
    group: str | None = None,
    group_equal: GroupEqual | Iterable[GroupEqual] = (),
    group_partial: Names = (),
    auxiliary: Names = (),
    std_lv: bool = False,
    growth: bool = False,
    se: StandardErrors = "observed",
    na_values: Any = (),
    cluster: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | int | None = None,
    names: Names = (),
    derivatives: Derivatives = "auto",
    auto: Addition | Iterable[Addition] | None = None,
    orthogonal: bool = False,
    missing: MissingMethod = "fiml",
    weights: str | None = None,
    ordered: Names | bool = (),
    estimator: Estimator = "ml",
    parameterization: Parameterization = "delta",
    family: Mapping[str, Family] | None = None,
    products: Products = "variable",
    **others: Any,
) -> Fit:
    """Fit a structural equation model by full-information maximum likelihood, with the defaults of lavaan's `sem`.

    The model may be a regression, a path model, a factor model or a growth curve, in one group or several, with
    continuous or ordinal variables. For a two-level model, write the syntax in `level: 1` and `level: 2` blocks, and
    name the column of clusters in `cluster`. Predictors are modelled too, so a row with a missing predictor is kept.
    For any other likelihood, give a `DensityModel`.

    Args:
        model: lavaan syntax, the path of a file that holds it, a `Model`, a `MomentModel` or a `DensityModel`.
        data: A pandas, Polars or Dask frame, the path of a data file, or `SummaryStatistics`.
        group: The column that defines groups, which are taken in order of first appearance.
        group_equal: The kinds of parameter that are held equal across groups, out of `"loadings"`,
            `"composite.loadings"`, `"intercepts"`, `"thresholds"`, `"means"`, `"regressions"`, `"residuals"`,
            `"residual.covariances"`, `"lv.variances"` and `"lv.covariances"`.
        group_partial: Parameters that are exempt from `group_equal`, such as `"visual =~ x2"`.
        auxiliary: Columns outside the model that help to predict missing values. They enter as saturated correlates.
        std_lv: Whether to fix each factor's variance at 1, in place of its first loading.
        growth: Whether to fix the indicators' intercepts at 0 and free the factors' means, as in a growth curve.
        se: How standard errors are computed. `"observed"` and `"expected"` invert that information matrix. `"robust"`
            (MLR) and, for complete data, `"satorra_bentler"` (MLM) give sandwich errors and a scaled chi-square.
        na_values: Further values that mean missing, such as -99: one value, a list, or a mapping from columns to those.
        cluster: The column that defines clusters. If the model has `level:` blocks, these are the units of level 2.
            Otherwise the model has one level, and its standard errors are cluster-robust.
        decimal: The decimal mark, `"."` or `","`, for the rare file from which it cannot be inferred.
        sheet: The sheet of a workbook, by name or by position from 0; or one of the data frames in an .RData file.
        names: The names of the columns, in order, for a file that has no header.
        derivatives: `"auto"` takes closed forms where they exist. `"autodiff"` leaves every derivative of the
            likelihood and of the model to JAX; it gives the same results, more slowly.
        auto: Which of lavaan's automatic additions to the model apply, out of `"var"`, `"fix.first"`, `"fix.single"`,
            `"cov.lv.x"`, `"cov.y"`, `"int.ov.free"` and `"int.lv.free"`. By default they are those of `sem()`;
            `auto=()` adds nothing, like `lavaan()`.
        orthogonal: Whether to fix at 0 each covariance between factors that the model does not mention.
        missing: `"fiml"` uses every observed value. `"listwise"` drops each row that lacks one of the model's
            variables. `"pairwise"` is accepted with `estimator="wlsmv"`, where it is what happens by default.
        weights: The column of sampling weights. Standard errors are then robust.
        ordered: The ordinal and binary variables, each of which is modelled as a normal latent response cut at
            thresholds. True takes every indicator and outcome as ordinal.
        estimator: The estimator for ordinal variables: `"ml"`, by full information, or lavaan's `"wlsmv"`, with
            pairwise deletion.
        parameterization: How each latent response is scaled. `"delta"` fixes at 1 its variance given the observed
            predictors, and `"theta"` its residual variance.
        family: The distribution of each variable that is not normal, as in `{"died": "binomial"}`. The choices are
            `"binomial"`, `"ordinal"` and `"multinomial"`, with logit links; `"poisson"` and `"negative_binomial"`, with
            log links; and `"censored_below"` and `"censored_above"`. Complete predictors are then conditioned on, and
            the others get equations that suit their types.
        products: `"variable"` treats a product such as `a:b` as a normal variable of its own, as lavaan does. `"exact"`
            multiplies its parts also where they are missing. With `family`, or a factor in a product, it is exact.
        **others: No other option is taken. One that is spelled as in lavaan raises an error that gives its name here.

    Returns:
        A `Fit`. Print it for a report, or call its `table` method for the estimates and their intervals. A fit that has
            not converged is returned too, with a warning.

    Raises:
        FimlError: If the model, the data or an option cannot be used.

    Examples:
        A regression in which the outcome and a predictor are both incomplete:

        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> fit.table(rows=["chl ~ age", "chl ~ bmi"])[["rhs", "estimate", "se", "lower", "upper"]].round(2)
           rhs  estimate     se  lower  upper
        0  age     48.01  10.05  25.38  70.65
        1  bmi      6.94   1.60   3.49  10.39

        A two-level model, with days nested in subjects:

        >>> import fiml
        >>> model = "level: 1; Reaction ~ Days; level: 2; Reaction ~~ Reaction"
        >>> fit = fiml.fit(model, fiml.datasets.load("reaction_times"), cluster="Subject")
        >>> round(float(fit.params["Reaction~Days"]), 1)
        9.4
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    search, recipe = search_and_recipe(model, data, options | others)
    return _announced(fit_by(search), recipe)


def _announced(record: Fitted, recipe: Recipe | None = None) -> Fit:
    record.recipe = recipe or record.recipe
    for caveat in record.caveats:
        warn(caveat)
    return Fit(record)


def from_estimates(model: AnyModel, data: Any, estimates: Any, **options: Unpack[FitOptions]) -> Fit:
    """Build a `Fit` from another program's estimates, to get small-sample intervals for them.

    A warning is issued if the estimates are not at the maximum of the likelihood. Parameters that are absent are named
    in a warning, and estimated with the others held as given. Where rounding alone keeps the estimates from the
    maximum, the maximum takes their place.

    Args:
        model: The model that the other program fitted, in any form that `fit` takes.
        data: The data that it was fitted to.
        estimates: A mapping from the parameters' names, such as `{"y~x": 0.5}`; a statsmodels result; lavaan's
            `parameterEstimates()`, OpenMx's `summary(fit)$parameters` or semopy's `inspect()`, as a frame or a file; or
            an Mplus output file, or its text.
        **options: The options of `fit`, such as `group` and `se`.

    Returns:
        A `Fit` at those estimates, with the same methods as one from `fit`.

    Raises:
        FimlError: If the estimates cannot be read, or cannot be those of this model, as a logit's are not a probit's.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> estimates = fiml.fit("chl ~ age", data).params.to_dict()  # as another program might give them
        >>> fit = fiml.from_estimates("chl ~ age", data, estimates)
        >>> fit.table(rows="chl ~ age")[["estimate", "fmi", "df"]].round(2)
           estimate   fmi     df
        0     28.72  0.46  11.45
    """
    search, recipe = search_and_recipe(model, data, options)
    given = read_estimates(estimates, search.specification.table, search.data.sample)
    return _announced(fit_at(search, given), recipe)


def load(path: str | os.PathLike[str], model: FunctionModel | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote to a .fiml file. The model is not fitted again, and no code in the file is run.

    The file holds the data, so the original data are not needed. The fit's caveats are issued again as warnings.

    Args:
        path: The path of the file.
        model: The `MomentModel` or `DensityModel` that was fitted, since a function is never stored. It must have the
            same names, and the same log-likelihood at the saved estimates. A model in syntax needs none.

    Returns:
        A `Fit` with the same estimates, caveats and methods as the one that was saved.

    Raises:
        FimlError: If the file is not a saved fit, is damaged, or is from a later release; or if `model` is missing or
            is another model.

    Examples:
        >>> import pathlib, tempfile
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "study.fiml"))
        ...     loaded = fiml.load(pathlib.Path(folder, "study.fiml"))
        >>> loaded.table().equals(fit.table())
        True
    """
    from fiml.saving.fits import load_fit

    if not isinstance(path, str | os.PathLike):
        raise FimlError(f"load() takes the path of a .fiml file, not a {type(path).__name__}.")
    return _announced(load_fit(path, model))


def missingness(data: Any, variables: Names | None = None, **options: Unpack[MissingnessOptions]) -> Missingness:
    """Describe which values are missing, without fitting a model.

    Args:
        data: A frame, or the path of a data file.
        variables: The columns to describe. By default, all numeric columns are described.
        **options: `group`, `na_values`, `decimal`, `sheet` and `names`, as in `fit`. With `group`, Little's test is
            computed within each group and summed.

    Returns:
        A `Missingness`, which holds the patterns of missing values, the pairwise coverage and Little's test.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> fiml.missingness(data, ["age", "bmi", "chl"]).patterns.index.tolist()  # the rows in each pattern
        [13, 7, 3, 2]
    """
    of_fits = ["derivatives", "auto", "orthogonal", "missing", "weights"]
    of_fits += ["ordered", "estimator", "parameterization", "family", "products"]
    if idle := [name for name in of_fits if name in options]:
        raise FimlError(f"{idle[0]}= is not an option here, since no model is fitted.")
    return missingness_of(data, as_names(variables), settings_from(options))
