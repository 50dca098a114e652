"""The closed forms as a table of intervals, and that table beside the engine's."""

from typing import Any, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy import special

from fiml.bivariate.closed_forms import ESTIMANDS, Array, estimates, variances
from fiml.common.errors import FimlError, check_choice
from fiml.common.words import suggestion

FIGURES = ["estimate", "se", "fmi", "df", "lower", "upper"]


class TableOptions(TypedDict, total=False):
    """The options of `table`."""

    interval: Literal["t", "z"]
    level: float
    df_complete: float | None
    df_rule: Literal["general", "effective_n"]


def _columns(data: Any, x: str, y: str) -> tuple[Array, Array]:
    from fiml.data.frames import read

    frame = read(data)
    for name in (x, y):
        if name not in frame.columns:
            raise FimlError(f"{name!r} is not a column of the data. {suggestion(name, frame.columns)}")
    if x == y or frame[[x, y]].shape[1] != 2 or not all(map(pd.api.types.is_numeric_dtype, frame[[x, y]].dtypes)):
        raise FimlError("x and y must name two different columns of numbers.")
    first, second = frame[[x, y]].dropna(how="all").to_numpy(float, na_value=np.nan).T
    if np.isnan(first).any():
        raise FimlError(f"The closed forms need {x!r} to be complete. fiml.fit takes any pattern.")
    if np.isinf([first, second]).any() or len(set(first[~np.isnan(second)])) < 2 or (~np.isnan(second)).sum() < 3:
        raise FimlError(f"The closed forms need finite values, and 3 or more rows with {y!r}, in which {x!r} varies.")
    return first, second


def table(
    data: Any,
    x: str = "x",
    y: str = "y",
    *,
    interval: Literal["t", "z"] = "t",
    level: float = 0.95,
    df_complete: float | None = None,
    df_rule: Literal["general", "effective_n"] = "general",
) -> pd.DataFrame:
    """Tabulate the paper's nine estimands with their confidence intervals, from the closed forms (eq. 28 to 34).

    Args:
        data: A frame, or the path of a data file.
        x: The name of the complete column.
        y: The name of the incomplete column.
        interval: `"t"` for the small-sample interval, or `"z"` for the normal one.
        level: The confidence level.
        df_complete: The degrees of freedom on complete data. As in the paper, they are n - 2 for every estimand by
            default.
        df_rule: How missing information reduces the degrees of freedom: `"general"` is Barnard and Rubin's formula, and
            `"effective_n"` subtracts the number of coefficients from the effective sample size.

    Returns:
        A DataFrame indexed by the names in `ESTIMANDS`, which `estimates` explains, with the columns `estimate, se,
            fmi, df, lower, upper`.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> fiml.bivariate.table(data, "age", "chl").loc["mean_y", ["estimate", "fmi", "df"]].round(2).to_dict()
        {'estimate': 192.17, 'fmi': 0.33, 'df': 14.32}
    """
    check_choice("interval", interval, ("t", "z"))
    check_choice("df_rule", df_rule, ("general", "effective_n"))
    if not 0 < level < 1:
        raise FimlError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    columns = _columns(data, x, y)
    parts = estimates(*columns), variances(*columns), variances(*columns, complete=True)
    estimate, observed, complete = (np.array([part[name] for name in ESTIMANDS]) for part in parts)
    se, fmi, nu = np.sqrt(observed), 1 - complete / observed, df_complete or len(columns[0]) - 2
    df = np.maximum(nu * (1 - fmi) * (nu + 1) / (nu + 3) if df_rule == "general" else (nu + 2) * (1 - fmi) - 2, 3)
    df = df if interval == "t" else np.full(len(df), np.inf)
    reach = se * (special.stdtrit(df, (1 + level) / 2) if interval == "t" else special.ndtri((1 + level) / 2))
    is_variance = np.char.startswith(ESTIMANDS, "var")
    with np.errstate(all="ignore"):
        limits = [
            np.where(is_variance, estimate * (1 + side * reach / (3 * estimate)) ** 3, estimate + side * reach)
            for side in (-1, 1)
        ]
    figures = dict(zip(FIGURES, [estimate, se, fmi, df, *limits], strict=True))
    return pd.DataFrame(figures, pd.Index(ESTIMANDS, name="estimand"))


def cross_check(data: Any, x: str = "x", y: str = "y", **options: Unpack[TableOptions]) -> pd.DataFrame:
    """Compare every figure of `table` with the one that `fiml.fit` gives for the same data.

    Args:
        data: A frame, or the path of a data file.
        x: The name of the complete column.
        y: The name of the incomplete column.
        **options: The options of `table`: `interval`, `level`, `df_complete` and `df_rule`.

    Returns:
        A DataFrame indexed by `estimand` and `figure`. Its columns are `closed_form`; `engine`, from `fiml.fit`; and
            `difference`, which is the second less the first.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> bool(fiml.bivariate.cross_check(data, "age", "chl")["difference"].abs().max() < 1e-4)
        True
    """
    import fiml

    closed, (first, second) = table(data, x, y, **options), _columns(data, x, y)
    fit = fiml.fit("y ~ x", pd.DataFrame({"x": first, "y": second}))
    if options.get("interval") != "z":
        options["df_complete"] = options.get("df_complete") or fit.n - 2
    rows = ["y ~ 1", "y ~ x", "y ~~ y"]
    reverse = fit.regression("x", ["y"], rows=["x ~ 1", "x ~ y", "x ~~ x"], **options)
    moments = fit.moments(rows=["y ~ 1", "y ~~ y", "x ~~ y"], **options)
    if options.get("df_rule") == "effective_n":  # that rule uses k, which is 1 for a moment but 2 in the paper
        moments = fit.derive(_moments, variances="var_y", **options)
    engine = pd.concat([fit.table(rows=rows, **options), moments, reverse])[FIGURES].set_axis(closed.index)
    both = pd.DataFrame({"closed_form": closed.stack(), "engine": engine.stack()}).rename_axis(["estimand", "figure"])
    return both.assign(difference=(both.engine - both.closed_form).where(both.engine != both.closed_form, 0.0))


def _moments(q: Any) -> dict[str, Any]:
    return {"mean_y": q.mean("y"), "var_y": q.var("y"), "cov_xy": q.cov("x", "y")}
