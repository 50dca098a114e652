"""`impute`, and the list that it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.api.choices import Family, ImputationMethod, Strategy
from fiml.common.errors import FimlError, as_names, is_flag, warn_of_no_effect
from fiml.common.words import counted
from fiml.data.frames import DecimalMark
from fiml.fitting.settings import settings_from
from fiml.imputation.by_model import columns_of, imputation_model
from fiml.imputation.choosing import Naming
from fiml.imputation.departures import Departure
from fiml.imputation.formulas import formulas_of
from fiml.imputation.frames import check_imputation, impute_frame
from fiml.imputation.records import Plan
from fiml.model.source import ModelText
from fiml.numerics.batches import resolve_seed

SHOWN_NOTES = 6


class Imputations(list[pd.DataFrame]):
    """The list of completed DataFrames that `impute` returns, with a record of how they were made.

    Attributes:
        method (str): The method of imputation, `"posterior"` or `"ml"`.
        seed (int): The seed of the draws. If none was given, this is the one that was chosen.
        diagnostics (DataFrame): For each variable (and group), the split R-hat of its mean and variance, and the number
            of steps between imputations. It has no rows where the draws were exact. Under chained equations, the R-hat
            is that of the imputed values' mean; under `model=`, it is the largest among the equation's parameters.
        notes (list[str]): Notes on the columns that were left alone, and on any departure from missing at random.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> imputations = fiml.impute(data[["age", "chl"]], m=5, seed=1)
        >>> imputations.method, imputations.seed, len(imputations)
        ('posterior', 1, 5)
    """

    method: str
    seed: int
    diagnostics: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        if not self or not hasattr(self, "method"):  # a user may build one from frames of their own
            return f"Imputations: {counted(len(self), 'frame')}"
        rows, columns = self[0].shape
        r_hat = self.diagnostics["r_hat"]
        lines = [
            f"{counted(len(self), 'imputation')} of {counted(rows, 'row')} and {counted(columns, 'column')}, by "
            f"method={self.method!r} with seed {self.seed}.",
            f"The largest R-hat is {r_hat.max():.3f}." if len(r_hat) else "The draws are exact.",
            *self.notes[:SHOWN_NOTES],
            *([f"notes has {len(self.notes) - SHOWN_NOTES} more."] if self.notes[SHOWN_NOTES:] else []),
            "Index this list for a completed frame, or give it to fiml.pool.",
        ]
        return "\n".join(lines)


def impute(
    data: Any,
    method: ImputationMethod = "posterior",
    m: int = 20,
    prior_df: float = 2,
    seed: int | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    group: str | None = None,
    na_values: Any = (),
    decimal: DecimalMark | None = None,
    sheet: str | int | None = None,
    names: str | Iterable[str] = (),
    ordered: str | Iterable[str] = (),
    categorical: str | Iterable[str] = (),
    cluster: str | None = None,
    shift: Mapping[str, float] | None = None,
    where: Mapping[str, Any] | None = None,
    reference: object = None,
    strategy: Strategy | None = None,
    waves: str | Iterable[str] = (),
    model: ModelText | None = None,
    family: Mapping[str, Family] | None = None,
    matching: str | Iterable[str] = (),
    derived: Mapping[str, str] | None = None,
    weights: str | None = None,
) -> Imputations:
    """Make several completed copies of the data, by multiple imputation.

    If only numbers are missing, they are drawn from a multivariate normal model. If categories are missing too, or the
    rows are in clusters, all values are drawn by chained equations, as they are under `matching` or `weights`. With
    `model`, they are drawn from that model. Observed values, other columns and the index stay as they are. Categorical
    columns keep their types, and numeric columns that had missing values become floats.

    Args:
        data: A frame, or the path of a data file.
        method: `"posterior"` draws the imputation model's parameters anew for each imputation. `"ml"` holds them at
            their maximum-likelihood estimates.
        m: The number of imputations.
        prior_df: The degrees of freedom of the prior for `"posterior"`. For a residual variance, 2 is unbiased, 0 is
            Jeffreys' prior, and 7 has the least squared error.
        seed: A seed that makes the draws repeatable.
        variables: The columns to impute and to impute from. By default these are all numeric, boolean, categorical and
            text columns, except identifiers, free text, and complete columns whose levels the data cannot tell apart.
        group: A column that defines groups, each of which is imputed separately.
        na_values: Further values that mean missing, such as -99: one value, a list, or a mapping from columns to those.
        decimal: The decimal mark, `"."` or `","`, for the rare file from which it cannot be inferred.
        sheet: The sheet of a workbook, by name or by position from 0; or one of the data frames in an .RData file.
        names: The names of the columns, in order, for a file that has no header.
        ordered: Numeric columns to impute as ordered categories.
        categorical: Numeric columns to impute as categories with no order.
        cluster: The column that defines clusters. Each equation gets a random intercept and the other columns' cluster
            means, and a column that is constant within clusters stays so.
        shift: An amount to add to each variable's imputed values, as in `{"y": -1}`, for a sensitivity analysis. For a
            boolean or an ordered variable, it is added to the log odds.
        where: Applies `shift` only in the rows that have these values, as in `{"arm": "drug"}`.
        reference: For reference-based imputation in a trial, the group whose course the other groups' dropouts follow.
            It needs `group` and `waves`.
        strategy: How dropouts follow that group: `"jump"` (jump to reference, the default), `"copy"` (copy reference)
            or `"increments"` (copy increments in reference).
        waves: The columns of the repeated outcome, in time order. All other variables are then covariates.
        model: The analysis, in syntax, for imputations that agree with it. Its products are exact, and it may have
            factors. Only its own columns take part, and any others that `variables` names.
        family: The distribution of each of the model's variables that is not normal, as in `fit`.
        matching: Numeric columns to impute by predictive mean matching, which copies each value from one of the five
            rows whose predictions are nearest. It suits skewed or bounded columns, since all values are observed ones.
        derived: A formula for each column that is worked out from others, as in `{"bmi": "weight / height^2"}`. Such a
            column is added if the data lack it. Its known values are kept, and give a part that alone is missing.
        weights: The column of sampling weights. The weight, and its products with the other columns, then predict in
            each equation, so that a weighted analysis of the imputations describes the population.

    Returns:
        An `Imputations`, which is a list of `m` completed DataFrames. Give it to `pool` to analyse them.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> imputations = fiml.impute(data[["age", "bmi", "chl"]], m=5, seed=1)
        >>> len(imputations), imputations[0].shape, int(imputations[0].isna().sum().sum())
        (5, (25, 3), 0)
    """
    check_imputation(method, m, prior_df)
    if method == "ml" and prior_df != 2:
        warn_of_no_effect(["prior_df"], 'method="ml" draws no parameters')
    reading = {"na_values": na_values, "decimal": decimal, "sheet": sheet, "names": names}
    settings = settings_from({"group": group, "cluster": cluster, "weights": weights, "family": family, **reading})
    if is_flag(ordered) or is_flag(categorical):
        raise FimlError("ordered= and categorical= take the names of columns.")
    if is_flag(matching):
        raise FimlError("matching= takes the names of columns.")
    if not isinstance(weights, str | None):
        raise FimlError(f"weights must be the name of one column, not a {type(weights).__name__}.")
    if weights is not None and weights in (group, cluster):
        raise FimlError(f"{weights!r} defines the groups or the clusters, so it cannot hold the weights too.")
    departure = Departure.of(shift, where, reference, strategy, waves, group)
    syntax = None if model is None else imputation_model(model)
    named = map(as_names, (variables, ordered, categorical, departure.waves, matching))
    naming = replace(Naming(*named), model=columns_of(syntax) if syntax else ())
    plan = Plan(method, m, prior_df, resolve_seed(seed), departure, syntax)
    imputed = impute_frame(data, naming, settings, plan, formulas_of(derived))
    result = Imputations(imputed.frames)
    result.method, result.seed, result.diagnostics, result.notes = method, plan.seed, imputed.diagnostics, imputed.notes
    return result
