"""`impute`, and the list that it returns."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, as_names, is_flag, warn_of_no_effect
from fiml.common.words import counted
from fiml.fitting.settings import settings_from
from fiml.imputation.choosing import Naming
from fiml.imputation.departures import Departure
from fiml.imputation.frames import Plan, check_imputation, impute_frame
from fiml.numerics.batches import resolve_seed

SHOWN_NOTES = 6


class Imputations(list[pd.DataFrame]):
    """A list of completed DataFrames, which remembers how they were made.

    Attributes:
        method (str): `"posterior"` or `"ml"`.
        seed (int): The seed, also where none was given.
        diagnostics (DataFrame): For each variable (and group), the split R-hat of its mean and variance and the
            steps between imputations. It has no rows where the draws were exact.
            Under chained equations, the R-hat is that of the imputed values' mean.
        notes (list[str]): The columns that were left alone, and any departure from missing at random.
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
    method: str = "posterior",
    m: int = 20,
    prior_df: float = 2,
    seed: int | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    group: str | None = None,
    na_values: Any = (),
    decimal: str | None = None,
    sheet: str | int | None = None,
    names: str | Iterable[str] = (),
    ordered: str | Iterable[str] = (),
    categorical: str | Iterable[str] = (),
    cluster: str | None = None,
    shift: Mapping[str, float] | None = None,
    where: Mapping[str, Any] | None = None,
    reference: object = None,
    strategy: str | None = None,
    waves: str | Iterable[str] = (),
) -> Imputations:
    """Fill in missing values `m` times.

    Numbers alone come from a multivariate normal model. If categories are missing too, or rows are in clusters, all
    come from chained equations. Observed values, other columns and the index stay as they are. Categories
    keep their types, and numbers with holes become floats.

    Args:
        data: A frame, or the path of a data file.
        method: `"posterior"` draws the parameters anew for each imputation; `"ml"` uses their ML estimates.
        m: The number of imputations.
        prior_df: The prior's degrees of freedom: 2 is unbiased, 0 is Jeffreys', 7 has the least squared error.
        seed: Makes the draws repeatable.
        variables: The columns to impute and to impute from; by default, all numeric, boolean, categorical and
            text columns but identifiers and free text, and complete ones whose levels the data cannot tell apart.
        group: A column within whose groups to impute separately.
        na_values: Further values that mean missing.
        decimal: The decimal mark, for the rare file that does not show it.
        sheet: A workbook's sheet.
        names: The columns of a file that has no header, in order.
        ordered: Numeric columns to impute as ordered categories.
        categorical: Numeric columns to impute as categories with no order.
        cluster: The column that defines clusters. Each equation gets a random intercept and the other columns'
            cluster means, and a column that is constant within clusters stays so.
        shift: What to add to each variable's imputed values, as in `{"y": -1}`; for a boolean or an ordered one, to
            its log odds.
        where: Shift only in the rows that have these values, as in `{"arm": "drug"}`.
        reference: The group whose course the other groups' dropouts follow.
        strategy: How: by `"jump"`, the default, `"copy"` or `"increments"`.
        waves: The outcome's columns, in time order. All other variables are then covariates.
    """
    check_imputation(method, m, prior_df)
    if method == "ml" and prior_df != 2:
        warn_of_no_effect(["prior_df"], 'method="ml" draws no parameters')
    reading = {"na_values": na_values, "decimal": decimal, "sheet": sheet, "names": names}
    settings = settings_from({"group": group, "cluster": cluster, **reading})
    if is_flag(ordered) or is_flag(categorical):
        raise FimlError("ordered= and categorical= take the names of columns.")
    departure = Departure.of(shift, where, reference, strategy, waves, group)
    naming = Naming(as_names(variables), as_names(ordered), as_names(categorical), departure.waves)
    plan = Plan(method, m, prior_df, resolve_seed(seed), departure)
    imputed = impute_frame(data, naming, settings, plan)
    result = Imputations(imputed.frames)
    result.method, result.seed, result.diagnostics, result.notes = method, plan.seed, imputed.diagnostics, imputed.notes
    return result
