"""Pooling the analyses of imputed data."""

from collections.abc import Iterable
from typing import Any, Unpack, overload

from fiml.api.choices import FitOptions, ImputationMethod
from fiml.api.tables import Tables
from fiml.common.errors import FimlError, as_flag, check_choice, check_options
from fiml.fitting.prepare import AnyModel
from fiml.fitting.settings import settings_from
from fiml.imputation.pooled_figures import PooledFigures, pool_figures
from fiml.imputation.pooled_fits import PooledFits, pool_fits
from fiml.programs.long_imputations import METHODS
from fiml.report.pooled import render_pooled


class Pooled(Tables[PooledFits]):
    """The pooled results of a model that was fitted to each imputation, as `fiml.pool` returns them.

    It has the same tables as a `Fit`, with t and z intervals. `print` shows its report.

    Attributes:
        method (str): `"posterior"` for Rubin's rules, or `"ml"` for the within-between estimator.
        m (int): The number of imputations that were pooled.
        n (int): The number of rows in each imputation.
        caveats (list[str]): The text of each warning that was issued.
        notes (list[str]): Choices that were made on the user's behalf.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> pooled = fiml.pool("chl ~ age", fiml.impute(data[["age", "chl"]], m=5, seed=1))
        >>> pooled.method, pooled.m, pooled.n
        ('posterior', 5, 25)
    """

    def __init__(self, record: PooledFits) -> None:
        super().__init__(record)
        self.method, self.m, self.n = record.method, record.m, record.n
        self.caveats, self.notes = record.caveats, record.notes

    def __repr__(self) -> str:
        return render_pooled(self._record, self._record.table())


@overload
def pool(
    model: AnyModel,
    imputations: Iterable[Any],
    *,
    method: ImputationMethod | None = ...,
    floor: bool = ...,
    **options: Unpack[FitOptions],
) -> Pooled: ...
@overload
def pool(
    *, estimates: Any, variances: Any, method: ImputationMethod | None = ..., floor: bool = ..., df_complete: Any = ...
) -> PooledFigures: ...
def pool(
    model: Any = None,
    imputations: Any = None,
    *,
    method: ImputationMethod | None = None,
    floor: bool = True,
    **options: Any,
) -> Pooled | PooledFigures:
    """Fit a model to each imputation and pool the results, or pool estimates that another program made.

    Give either `model` and `imputations`, or `estimates` and `variances`.

    Args:
        model: The model, in any form that `fit` takes.
        imputations: What `impute` returned, any list of completed frames or files, or one long frame or file whose
            `.imp` column numbers the imputations.
        method: How the imputations were made. `"posterior"` draws are pooled by Rubin's rules, and `"ml"` imputations
            by the within-between estimator. Those from `impute` carry their method; others are taken as posterior
            draws.
        floor: Whether Barnard and Rubin's degrees of freedom are kept at 3 or more.
        **options: With a model, the options of `fit`, such as `family` and `products`. Without one, the keywords below.

    Keyword Args:
        estimates (array): The estimates, with a row for each imputation and a column for each quantity.
        variances (array): Their squared standard errors or, best for `"ml"`, their covariance matrices.
        df_complete (float): Their degrees of freedom on complete data, which are infinite by default.

    Returns:
        With a model, a `Pooled`, which has the tables of a `Fit`. With `estimates`, an object whose `table()` has a row
            for each quantity, and the columns `estimate, se, fmi, df, statistic, p_value, lower, upper, note`.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> imputations = fiml.impute(data[["age", "bmi", "chl"]], m=5, seed=1)
        >>> fiml.pool("chl ~ age + bmi", imputations).table(rows="chl ~ bmi")[["lhs", "op", "rhs"]]
           lhs op  rhs
        0  chl  ~  bmi

        Three estimates of one quantity, from any program:

        >>> pooled = fiml.pool(estimates=[1.0, 1.2, 1.4], variances=[0.09, 0.10, 0.11])
        >>> pooled.table()[["estimate", "se", "df"]].round(2)
           estimate    se     df
        0       1.2  0.39  16.53
    """
    if method is not None:
        check_choice("method", method, METHODS)
    floor = as_flag("floor", floor)
    if model is None and imputations is None and {"estimates", "variances"} <= options.keys():
        check_options(options, ("estimates", "variances", "df_complete"))
        return pool_figures(method or "posterior", floor, **options)
    if model is None or imputations is None:
        raise FimlError("Give pool() a model and its imputations, or else estimates= and variances=.")
    return Pooled(pool_fits(model, imputations, settings_from(options), method, floor))
