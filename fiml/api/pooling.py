"""Pooling the analyses of imputed data."""

from collections.abc import Iterable
from typing import Any, overload

from fiml.api.tables import Tables
from fiml.common.errors import FimlError, as_flag, check_choice, check_options
from fiml.fitting.prepare import AnyModel
from fiml.fitting.settings import settings_from
from fiml.imputation.pooled_figures import PooledFigures, pool_figures
from fiml.imputation.pooled_fits import PooledFits, pool_fits
from fiml.programs.long_imputations import METHODS
from fiml.report.pooled import render_pooled


class Pooled(Tables[PooledFits]):
    """What `fiml.pool` returns for a model. It has the tables of a `Fit`, with t and z intervals.

    Attributes:
        method (str): `"posterior"` for Rubin's rules, or `"ml"` for the within-between estimator.
        m (int): The imputations that were pooled.
        n (int): The rows in each.
        caveats (list[str]): Everything that was warned of.
        notes (list[str]): Choices that were made on the user's behalf.
    """

    def __init__(self, record: PooledFits) -> None:
        super().__init__(record)
        self.method, self.m, self.n = record.method, record.m, record.n
        self.caveats, self.notes = record.caveats, record.notes

    def __repr__(self) -> str:
        return render_pooled(self._record)


@overload
def pool(model: AnyModel, imputations: Iterable[Any], *, method: str | None = ..., **options: Any) -> Pooled: ...
@overload
def pool(*, estimates: Any, variances: Any, method: str | None = ..., **options: Any) -> PooledFigures: ...
def pool(
    model: Any = None, imputations: Any = None, *, method: str | None = None, floor: bool = True, **options: Any
) -> Pooled | PooledFigures:
    """Fit a model to each imputation and pool the results; or pool bare figures from any program.

    Args:
        model: As `fit` takes it.
        imputations: What `impute` returned, any list of completed frames or files, or one long frame or file
            whose `.imp` column numbers the imputations.
        method: How they were made, `"posterior"` or `"ml"`. Those from `impute` say so themselves; others are
            taken as posterior draws.
        floor: Whether Barnard and Rubin's df are kept at 3 or more.

    Keyword Args:
        estimates (array): In place of a model: one row for each imputation, and a column for each quantity.
        variances (array): Their squared standard errors or, best for `"ml"`, their covariance matrices.
        df_complete (float): With those, the df on complete data; infinite by default.
        **options: With a model, those of `fit`.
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
