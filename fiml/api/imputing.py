"""`impute`, and the list that it returns."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from fiml.common.errors import as_names
from fiml.fitting.settings import settings_from
from fiml.imputation.frames import check_imputation, impute_frame
from fiml.numerics.batches import resolve_seed


class Imputations(list[pd.DataFrame]):
    """A list of completed DataFrames, which remembers how they were made.

    Attributes:
        method (str): `"posterior"` or `"ml"`.
        seed (int): The seed, also where none was given.
        diagnostics (DataFrame): For each variable (and group), the split R-hat of its mean and variance and the
            steps between imputations. It has no rows where the draws were exact.
    """

    method: str
    seed: int
    diagnostics: pd.DataFrame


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
) -> Imputations:
    """Fill in missing values `m` times from a multivariate normal model.

    Observed values, other columns and the index stay as they are.

    Args:
        data: A frame, or the path of a data file.
        method: `"posterior"` draws the parameters anew for each imputation; `"ml"` uses their ML estimates.
        m: The number of imputations.
        prior_df: The prior's degrees of freedom: 2 is unbiased, 0 is Jeffreys', 7 has the least squared error.
        seed: Makes the draws repeatable.
        variables: The columns to impute and to impute from; by default, all numeric ones, and the complete
            categorical ones whose levels the data can tell apart.
        group: A column within whose groups to impute separately.
        na_values: Further values that mean missing.
        decimal: The decimal mark, for the rare file that does not show it.
        sheet: A workbook's sheet.
        names: The columns of a file that has no header, in order.
    """
    check_imputation(method, m, prior_df)
    settings = settings_from(
        {"group": group, "na_values": na_values, "decimal": decimal, "sheet": sheet, "names": names}
    )
    result = Imputations()
    result.method, result.seed = method, resolve_seed(seed)
    result[:], result.diagnostics = impute_frame(data, as_names(variables), settings, method, m, prior_df, result.seed)
    return result
