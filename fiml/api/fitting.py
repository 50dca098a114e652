"""The functions that take a model and data."""

from collections.abc import Iterable
from typing import Any

from fiml.api.result import Fit
from fiml.assessment.missingness import Missingness
from fiml.common.errors import FimlError, as_names, warn
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.given_estimates import fit_at
from fiml.fitting.prepare import AnyModel, missingness_of, search_for
from fiml.fitting.settings import OPTIONS, settings_from
from fiml.programs.estimates import read_estimates

Names = str | Iterable[str]


def fit(
    model: AnyModel,
    data: Any,
    *,
    group: str | None = None,
    group_equal: Names = (),
    group_partial: Names = (),
    auxiliary: Names = (),
    std_lv: bool = False,
    growth: bool = False,
    se: str = "observed",
    na_values: Any = (),
    cluster: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    names: Names = (),
    derivatives: str = "auto",
    auto: Names | None = None,
    orthogonal: bool = False,
    missing: str = "fiml",
    weights: str | None = None,
    ordered: Names | bool = (),
    estimator: str = "ml",
    parameterization: str = "delta",
    **others: Any,
) -> Fit:
    """Fit a model by full-information maximum likelihood, with the defaults of lavaan's `sem`.

    Predictors are modelled too, so a row with a missing predictor is kept.

    Args:
        model: lavaan syntax, the path of a file that holds it, a `Model` or a `MomentModel`.
        data: A pandas, Polars or Dask frame, the path of a data file, or `SummaryStatistics`.
        group: The column that defines groups, which are taken in order of first appearance.
        group_equal: What is equal across groups: `"loadings"`, `"intercepts"`, `"thresholds"`, `"means"`,
            `"regressions"`, `"residuals"`, `"residual.covariances"`, `"lv.variances"` or `"lv.covariances"`.
        group_partial: Parameters that are exempt from that, such as `"visual =~ x2"`.
        auxiliary: Columns outside the model that help to predict missing values, as saturated correlates.
        std_lv: Fix each factor's variance at 1, in place of its first loading.
        growth: Fix the indicators' intercepts at 0, and free the factors' means.
        se: From the `"observed"` or the `"expected"` information; or sandwich errors with a scaled chi-square, which
            are `"robust"` (MLR) or, for complete data, `"satorra_bentler"` (MLM).
        na_values: Further values that mean missing: one, a list, or a mapping from columns to those.
        cluster: The column that defines clusters, for cluster-robust errors.
        decimal: The decimal mark, for the rare file that does not show it.
        sheet: A workbook's sheet, by name or by position from 0; or one of the data frames in an .RData file.
        names: The columns of a file that has no header, in order.
        derivatives: `"auto"` takes closed forms where they exist. `"autodiff"` leaves every derivative of the
            likelihood and of the model to JAX; it gives the same results, more slowly.
        auto: Which of lavaan's additions apply, out of `"var"`, `"fix.first"`, `"fix.single"`, `"cov.lv.x"`, `"cov.y"`,
            `"int.ov.free"` and `"int.lv.free"`. By default, those of `sem()`; `auto=()` is bare `lavaan()`.
        orthogonal: Fix at 0 each covariance between factors that no line names.
        missing: `"fiml"`, or `"listwise"` to drop each row that lacks one of the model's variables.
        weights: The column of sampling weights. Errors are then robust.
        ordered: The ordinal and binary variables, each a normal response cut at thresholds; or True, for every
            indicator and outcome.
        estimator: For ordinal variables: `"ml"`, by full information; or lavaan's `"wlsmv"`, with pairwise deletion.
        parameterization: What is 1 about each response: under `"delta"` its variance given the observed predictors,
            and under `"theta"` its residual variance.
        **others: Nothing else is taken. lavaan's own spellings are answered with ours.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    settings = settings_from(options | others)
    return _announced(fit_by(search_for(model, data, settings)))


def _announced(record: Fitted) -> Fit:
    for caveat in record.caveats:
        warn(caveat)
    return Fit(record)


def from_estimates(model: AnyModel, data: Any, estimates: Any, **options: Any) -> Fit:
    """A full `Fit` at another program's estimates.

    It warns if they are not at the maximum. Parameters that are absent are named in a warning, and
    estimated with the others held as given. Where rounding alone keeps the estimates from the maximum, the
    maximum takes their place.

    Args:
        model: The same model, as `fit` takes it.
        data: The same data.
        estimates: A mapping such as `{"y~x": 0.5}`; lavaan's `parameterEstimates()` or semopy's `inspect()`, as
            a frame or a file; or an Mplus output file, or its text.
        **options: Those of `fit`.
    """
    search = search_for(model, data, settings_from(options))
    sizes = [summary.n for summary in search.data.sample.summaries]
    return _announced(fit_at(search, read_estimates(estimates, search.specification.table, sizes)))


def missingness(data: Any, variables: Names | None = None, **options: Any) -> Missingness:
    """The patterns, pairwise coverage and Little's test, for these columns or for all numeric ones.

    Takes `group`, `na_values`, `decimal`, `sheet` and `names`, as `fit` does.
    """
    of_fits = ("derivatives", "auto", "orthogonal", "missing", "weights", "ordered", "estimator", "parameterization")
    if idle := [name for name in of_fits if name in options]:
        raise FimlError(f"{idle[0]}= is not an option here, since no model is fitted.")
    return missingness_of(data, as_names(variables), settings_from(options))
