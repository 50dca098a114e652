"""Imputing a user's data frame."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, as_names, check_choice, check_count, counted, listing, warn
from fiml.data.files.formats import open_source
from fiml.data.frames import numeric_columns, read
from fiml.data.sample import Reading, Request, Sample, read_sample
from fiml.data.screening import suspects
from fiml.data.source import column_names
from fiml.data.stacks import RowStack
from fiml.imputation.draws import draw_missing, is_monotone
from fiml.imputation.parameters import imputation_parameters, split_r_hat
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import collapsing_variables, fit_saturated
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams, resolve_seed

METHODS = ("posterior", "ml")
MARK = "fiml_imputation"  # the key in each frame's attrs, by which `pool` knows which rules apply
CHAINS = 4
LEAST_DRAWS = 25  # in each chain, for the diagnostic's sake
WORST_R_HAT = 1.1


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


def check_imputation(method: str, m: int, prior_df: float) -> None:
    check_choice("method", method, METHODS)
    check_count("m", m)
    if not isinstance(prior_df, Real) or not np.isfinite(prior_df):
        raise FimlError(f"prior_df must be a number, such as 2, not {prior_df!r}.")
    if method == "posterior" and prior_df <= -2:
        warn(f"prior_df={prior_df:g} badly overstates variances in small samples. The default, 2, is unbiased.")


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
) -> Imputations:
    """Fill in missing values `m` times from a multivariate normal model.

    Observed values, other columns and the index stay as they are.

    Args:
        data: A frame, or the path of a data file.
        method: `"posterior"` draws the parameters anew for each imputation; `"ml"` uses their ML estimates.
        m: The number of imputations.
        prior_df: The prior's degrees of freedom: 2 is unbiased, 0 is Jeffreys', 7 has the least squared error.
        seed: Makes the draws repeatable.
        variables: The columns to impute and to impute from; by default, all numeric ones. A categorical
            column may be among them if it is complete.
        group: A column within whose groups to impute separately.
        na_values: Further values that mean missing.
        decimal: The decimal mark, for the rare file that does not show it.
        sheet: A workbook's sheet.
    """
    check_imputation(method, m, prior_df)
    tidy = read(data, na_values=na_values, decimal=decimal, sheet=sheet)
    frame = data if isinstance(data, pd.DataFrame) else tidy
    names = list(dict.fromkeys(as_names(variables))) or _default_variables(tidy, group)
    sample = read_sample(open_source(frame), Request(names, names, group), Reading(na_values, decimal))
    _check_sample(sample)
    result = Imputations()
    result.method, result.seed = method, resolve_seed(seed)
    values, diagnostics = np.repeat(sample.rows.values[None], m, axis=0), []
    for number, title in enumerate(sample.groups):
        filled, figures = _impute_group(sample, number, method, m, prior_df, result.seed)
        values[:, sample.rows.group == number] = filled
        diagnostics += [(name, title, *own) for name, own in zip(sample.variables, figures, strict=False)]
    result.diagnostics = pd.DataFrame(diagnostics, columns=["variable", "group", "r_hat", "steps_between"])
    if len(unsettled := result.diagnostics.query("not r_hat <= @WORST_R_HAT")):
        warn(
            f"Data augmentation has not settled for {listing(unsettled['variable'])} (R-hat up to "
            f"{unsettled['r_hat'].max():.2f}). Impute from fewer variables, or with a larger prior_df."
        )
    mark = {"version": 1, "method": method, "variables": names}
    result += [_completed(frame, sample, own, mark) for own in values]
    return result


def _default_variables(tidy: pd.DataFrame, group: str | None) -> list[str]:
    """Numeric columns, but for complete ones that are constant and so tell nothing."""
    constant = {str(name).strip() for name, column in tidy.items() if column.notna().all() and column.nunique() == 1}
    names = [name for name in numeric_columns(tidy) if name != group and name not in constant]
    if left := [
        name for name, column in tidy.items() if column.isna().any() and str(name).strip() not in (*names, group)
    ]:
        warn(f"{listing(left)} has missing values, which stay missing: only numeric columns are imputed.")
    if not names:
        raise FimlError("The data have no numeric columns that vary.")
    return names


def _check_sample(sample: Sample) -> None:
    for suspect in suspects(sample.summaries, sample.variables, sample.groups):
        raise FimlError(f"{suspect.problem}, so it cannot be part of the imputation. Leave it out of variables=.")
    for name, dummies in sample.dummies.items():
        if np.isnan(sample.rows.values[:, sample.variables.index(dummies[0])]).any():
            raise FimlError(f"{name!r} is categorical, and only numbers can be imputed. Leave it out of variables=.")
    for caveat in sample.caveats:
        warn(caveat)


def _impute_group(
    sample: Sample, group: int, method: str, m: int, prior_df: float, seed: int
) -> tuple[Array, list[tuple[float, int]]]:
    summary = sample.summaries[group]
    for i, j in zip(*np.nonzero(np.triu(summary.pair_counts == 0)), strict=True):
        warn(
            f"{listing([sample.variables[i], sample.variables[j]])} are never observed together, so the data say "
            "nothing of their partial correlation. Trust no imputed result that depends on it."
        )
        break
    stack = RowStack.of((sample.rows.values[None, sample.rows.group == group] - summary.mean) / summary.sd)
    patterns = Patterns(stack.observed, stack.cross())
    chains = CHAINS if method == "posterior" and not is_monotone(patterns)[0] else 1
    each, copies = (max(-(-m // chains), LEAST_DRAWS) if chains > 1 else m), np.zeros(chains, int)
    repeated = Patterns(patterns.observed[copies], patterns.cross[copies])
    streams = Streams.seeded(seed, range(chains), purpose=2 * group)
    found = imputation_parameters(stack.take(copies), repeated, method, each, prior_df, streams, traced=True)
    if not found.usable.all():
        involved = [sample.variables[place] for place in collapsing_variables(fit_saturated(patterns).moments[0])]
        raise FimlError(
            f"The imputation model cannot be estimated from {counted(summary.n, 'row')}: too few have all of "
            f"{listing(involved or sample.variables)}, or one is a linear function of the others. "
            "Name fewer variables" + (", or raise prior_df." if method == "posterior" else ".")
        )
    streams = Streams.seeded(seed, [0], purpose=2 * group + 1)
    draws = found.moments.swapaxes(0, 1).reshape(-1, 1, *found.moments.shape[2:])[:m]
    filled = np.concatenate([draw_missing(moments, stack, patterns, streams)[..., 1:] for moments in draws])
    r_hat = split_r_hat(np.array(found.trace)).reshape(2, -1).max(axis=0) if chains > 1 else []
    return filled * summary.sd + summary.mean, [(float(own), int(found.steps_between[0])) for own in r_hat]


def _completed(frame: pd.DataFrame, sample: Sample, values: Array, mark: dict[str, Any]) -> pd.DataFrame:
    completed, names, given = frame.copy(), column_names(frame.columns), sample.rows.values
    for place in np.flatnonzero(np.isnan(given).any(axis=0)):
        column = np.where(np.isnan(given[:, place]), values[:, place], given[:, place])
        completed.isetitem(names.index(sample.variables[place]), column)
    completed.attrs = {**frame.attrs, MARK: mark}
    return completed
