"""Small-sample intervals from bare figures, whichever program made them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, check_choice, warn
from fiml.common.words import counted
from fiml.estimands.null_values import Tested, tested_as
from fiml.estimands.wald_scales import variance_edge
from fiml.information.missing_information import degrees_of_freedom, fraction_missing
from fiml.information.notes import add_note
from fiml.intervals.records import DfRule, Options, WaldInterval
from fiml.intervals.wald import wald_limits
from fiml.numerics.arrays import Array, positive_definite, quadratic, unit_diagonal
from fiml.numerics.tracing import trace_error

ROUNDING = 1.02  # a complete-data standard error may pass the observed-data one by this factor, as printed
NEGLIGIBLE_FMI = 1e-4
UNKNOWN_ROWS = 25  # few enough to leave an ordinary variance alone, and enough to mend the test of one that is 0


def small_sample(
    estimate: Any,
    se_observed: Any = None,
    se_complete: Any = None,
    n: Any = None,
    k: Any = 1,
    *,
    fmi: Any = None,
    cov_observed: Any = None,
    cov_complete: Any = None,
    transform: Callable[[Any], Any] | None = None,
    variance: Any = False,
    null: Any = None,
    scale: Any = None,
    interval: WaldInterval = "t",
    level: float = 0.95,
    df_complete: Any = None,
    df_rule: DfRule = "general",
) -> pd.DataFrame:
    """Compute small-sample t intervals and tests for maximum-likelihood estimates from any program.

    Give both standard errors, or `se_observed` with `fmi`, or both covariance matrices. Each figure may be a scalar, or
    an array with an entry for each estimate.

    Args:
        estimate: The estimates.
        se_observed: Their standard errors from the observed information.
        se_complete: The standard errors that they would have had on complete data.
        n: The number of rows.
        k: The number of coefficients in the estimate's equation, intercept included; it is 1 for a mean.
        fmi: The fractions of missing information, in place of `se_complete`.
        cov_observed: The covariance matrix of the estimates, in place of their standard errors.
        cov_complete: The covariance matrix that they would have had on complete data.
        transform: With the matrices, a JAX function of the vector of estimates, which returns a number, a vector or a
            dict of numbers. The table is then for its results.
        variance: True for each result that is a variance, whose interval is formed on a shifted cube root.
        null: The value that each p-value tests, in the result's own units. By default it is 0; but 1 on the log scale,
            and 0.5 on the logit scale. It may also be a mapping by the results' names.
        scale: Where each interval is formed: `"log"` for a positive result such as a ratio, `"logit"` for a proportion,
            or `"plain"`. The figures that are given and returned stay in the result's own units. It may also be a
            mapping by the results' names.
        interval: `"t"` for the small-sample interval, or `"z"` for the normal one.
        level: The confidence level.
        df_complete: The degrees of freedom on complete data, in place of `n - k`.
        df_rule: How missing information reduces the degrees of freedom: `"general"` is Barnard and Rubin's formula, and
            `"effective_n"` subtracts the number of coefficients from the effective sample size.

    Returns:
        A DataFrame with a row for each estimate, and the columns `estimate, se, fmi, df, statistic, p_value, lower,
            upper, note`, as in `Fit.table`. The index of a Series of estimates is kept.

    Examples:
        >>> import fiml
        >>> table = fiml.small_sample(0.5, se_observed=0.25, se_complete=0.2, n=25, k=2)
        >>> table[["fmi", "df", "p_value", "lower", "upper"]].round(2)
            fmi     df  p_value  lower  upper
        0  0.36  13.59     0.07  -0.04   1.04
    """
    check_choice("interval", interval, ("t", "z"))
    options = Options(interval, level, df_rule=df_rule)
    index = estimate.index if isinstance(estimate, pd.Series) else None
    if cov_observed is not None or cov_complete is not None or transform is not None:
        if (
            cov_observed is None
            or cov_complete is None
            or any(figure is not None for figure in (se_observed, se_complete, fmi))
        ):
            raise FimlError("Give both cov_observed and cov_complete, and then no standard errors or fmi.")
        estimate, se_observed, se_complete, index = _from_matrices(estimate, cov_observed, cov_complete, transform)
    if se_observed is None or (se_complete is None) == (fmi is None):
        raise FimlError("Give se_observed, and either se_complete or fmi.")
    if n is None and df_complete is None:
        raise FimlError("Give n, the number of rows, and k, the number of coefficients; or give df_complete.")
    given = {"estimate": estimate, "se_observed": se_observed, "se_complete": se_complete, "fmi": fmi}
    arrays = as_vectors(given | {"n": n, "k": k, "df_complete": df_complete, "variance": variance}, index)
    se, fraction = arrays["se_observed"], _fraction(arrays)
    complete = arrays["df_complete"] if df_complete is not None else arrays["n"] - arrays["k"]
    if not (complete > 0).all() or not (arrays["k"] >= 0).all():
        raise FimlError("n must exceed k, k must not be negative, and df_complete must be positive.")
    df = degrees_of_freedom(options.df_rule, fraction, complete, arrays["k"]) if interval == "t" else np.inf
    rows = arrays["n"] if n is not None else rows_behind(complete + arrays["k"])
    edge = np.where(
        arrays["variance"] > 0, variance_edge(arrays["estimate"], se * np.sqrt((1 - fraction) * rows)), np.nan
    )
    names = list(index if index is not None and len(index) == len(se) else range(len(se)))
    tested = tested_as(names, scale, null, ["variance" if flag else "" for flag in arrays["variance"]])
    df = np.where(se > 0, df, np.nan)
    table = table_from_figures(arrays["estimate"], se, fraction, df, edge, level, index, tested)
    if "se_complete" in arrays:
        notes = table["note"].to_numpy(object, copy=True)
        add_note(notes, arrays["se_complete"] > se * (1 + 1e-9), "se_complete is the larger, so fmi is taken as 0")
        table["note"] = notes
    return table


def as_vectors(given: Mapping[str, Any], index: pd.Index | None) -> dict[str, Array]:
    """The arguments that were given, as vectors of one length. Series are matched by their index."""
    arrays = {}
    for name, value in given.items():
        if isinstance(value, pd.Series) and index is not None and index.is_unique and set(value.index) == set(index):
            value = value.loc[index]
        try:
            if value is not None:
                arrays[name] = np.atleast_1d(np.asarray(value, float))
        except (TypeError, ValueError):
            raise FimlError(f"{name} must hold numbers only.") from None
    lengths = {name: array.shape for name, array in arrays.items() if array.shape != (1,)}
    if len(set(lengths.values())) > 1 or any(len(shape) > 1 for shape in lengths.values()):
        raise FimlError(f"The arguments must be scalars or vectors of one length, but their shapes are {lengths}.")
    return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))


@np.errstate(all="ignore")
def _fraction(arrays: Mapping[str, Array]) -> Array:
    se = arrays["se_observed"]
    if "fmi" in arrays:
        fmi = arrays["fmi"]
        problems = {"fmi must be under 1, and cannot be far below 0": (fmi <= -1) | (fmi >= 1)}
        excess = fmi < -NEGLIGIBLE_FMI
    else:
        complete = arrays["se_complete"]
        fmi = fraction_missing(se**2, complete**2)
        excess = complete > ROUNDING * se
        problems = {
            "se_complete must be positive": (complete < 0) | ((complete == 0) & (se > 0)),
            "se_complete exceeds se_observed, although missing values cannot add information": excess
            & (excess.sum() >= (se > 0).sum() / 2),
        }
    first = {"se_observed must not be negative": se < 0, "a figure is infinite": np.isinf(se + arrays["estimate"])}
    for problem, where in (first | problems).items():
        if where.any():
            raise FimlError(f"In entry {int(where.argmax()) + 1}, {problem}. Check the figures and their order.")
    if (excess := excess & (se > 0)).any():
        warn(
            f"fmi is negative for {counted(int(excess.sum()), 'estimate')}, the first in entry "
            f"{int(excess.argmax()) + 1}, and was taken as 0. lavaan's can be, for a restricted model; "
            "fiml.from_estimates gives exact ones."
        )
    return np.where(se > 0, np.maximum(fmi, 0), np.nan)


def rows_behind(df_complete: Array) -> Array:
    """The n to use for a variance's edge when n was not given: the df, or UNKNOWN_ROWS if they are infinite."""
    return np.where(np.isinf(df_complete), UNKNOWN_ROWS, df_complete)


def table_from_figures(
    estimate: Array,
    se: Array,
    fmi: Array,
    df: Array,
    edge: Array,
    level: float,
    index: pd.Index | None,
    tested: Sequence[Tested] = (Tested("plain", 0.0, ""),),
) -> pd.DataFrame:
    """Build the table of Wald limits and tests from bare figures. `edge` is NaN for all but variances."""
    scales, nulls, remarks = (np.array(column) for column in zip(*tested, strict=True))
    scales = np.where(np.isnan(edge), scales, "variance")
    limits = wald_limits(estimate, se, df, scales, level, np.nan_to_num(edge), nulls)
    add_note(limits.note, slice(None), remarks.astype(object))
    columns = {"estimate": estimate, "se": se, "fmi": fmi, "df": df}
    columns |= {name: getattr(limits, name) for name in ("statistic", "p_value", "lower", "upper", "note")}
    return pd.DataFrame(columns, index if index is not None and len(index) == len(estimate) else None)


def _from_matrices(
    estimate: Any, observed: Any, complete: Any, transform: Callable[[Any], Any] | None
) -> tuple[Array, Array, Array, pd.Index | None]:
    index = estimate.index if isinstance(estimate, pd.Series) else None
    values, covs = as_vectors({"estimate": estimate}, None)["estimate"], []
    for name, given in (("cov_observed", observed), ("cov_complete", complete)):
        if (
            isinstance(given, pd.DataFrame)
            and index is not None
            and set(given.index) == set(given.columns) == set(index)
        ):
            given = given.loc[index, index]
        cov = np.atleast_2d(np.asarray(given, float))
        if cov.shape != (len(values),) * 2:
            raise FimlError(f"{name} must be {len(values)} by {len(values)}, like the estimates, not {cov.shape}.")
        scaled = unit_diagonal(cov)
        if not np.allclose(scaled, scaled.T, atol=1e-4) or not positive_definite(scaled[None], -1e-4)[0]:
            raise FimlError(f"{name} is not a covariance matrix: it must be symmetric and positive semi-definite.")
        covs.append(cov)
    jacobian = np.eye(len(values))
    if transform is not None:
        values, jacobian, index = _transformed(transform, values)
    return values, np.sqrt(quadratic(jacobian, covs[0])), np.sqrt(quadratic(jacobian, covs[1])), index


def _transformed(transform: Callable[[Any], Any], values: Array) -> tuple[Array, Array, pd.Index | None]:
    import jax
    import jax.numpy as jnp

    from fiml.numerics.runtime import jax_scope

    def flat(theta: Any) -> Any:
        result = transform(theta)
        return jnp.ravel(jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float))

    try:
        with jax_scope():
            theta = jnp.asarray(values)
            first = transform(theta)
            names = pd.Index(list(first)) if isinstance(first, Mapping) else None
            return np.asarray(flat(theta)), np.asarray(jax.jacfwd(flat)(theta)), names
    except (TypeError, ValueError) as error:
        raise trace_error("The transform", error) from error
