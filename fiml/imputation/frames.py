"""Imputing a user's data frame."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, check_choice, check_count, warn
from fiml.common.progress import working
from fiml.common.words import counted, listing
from fiml.data.files.formats import open_source
from fiml.data.frames import numeric_columns, whole_frame
from fiml.data.reading import read_sample
from fiml.data.request import Reading, Request
from fiml.data.sample import Sample
from fiml.data.screening import suspects
from fiml.data.source import column_names
from fiml.data.stacks import RowStack
from fiml.fitting.settings import Settings
from fiml.imputation.draws import draw_missing, is_monotone
from fiml.imputation.parameters import imputation_parameters, split_r_hat
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import collapsing_variables, fit_saturated
from fiml.numerics.arrays import Array, unit_diagonal
from fiml.numerics.batches import Streams
from fiml.programs.long_imputations import MARK, METHODS

CHAINS = 4
LEAST_DRAWS = 25  # in each chain, for the diagnostic's sake
WORST_R_HAT = 1.1
SPARE_ROWS = 5  # beyond the number of variables, before a categorical column is taken in by default


def check_imputation(method: str, m: int, prior_df: float) -> None:
    check_choice("method", method, METHODS)
    check_count("m", m)
    if not isinstance(prior_df, Real) or not np.isfinite(prior_df):
        raise FimlError(f"prior_df must be a number, such as 2, not {prior_df!r}.")
    if method == "posterior" and prior_df <= -2:
        warn(f"prior_df={prior_df:g} badly overstates variances in small samples. The default, 2, is unbiased.")


@working("Imputing")
def impute_frame(
    data: Any, variables: list[str], settings: Settings, method: str, m: int, prior_df: float, seed: int
) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """The completed frames, and the diagnostics of the draws."""
    reading, group = settings.reading, settings.group
    tidy = whole_frame(data, reading)
    frame = data if isinstance(data, pd.DataFrame) else tidy
    names = list(dict.fromkeys(variables)) or _default_variables(tidy, group)
    if not variables:
        names += _informative_categories(tidy, names, group)
    sample = read_sample(open_source(frame), Request(names, names, group), reading)
    _check_sample(sample)
    values, records = np.repeat(sample.rows.values[None], m, axis=0), []
    for number, title in enumerate(sample.groups):
        filled, figures = _impute_group(sample, number, method, m, prior_df, seed)
        values[:, sample.rows.group == number] = filled
        records += [(name, title, *pair) for name, pair in zip(sample.variables, figures, strict=False)]
    diagnostics = pd.DataFrame(records, columns=["variable", "group", "r_hat", "steps_between"])
    if len(unsettled := diagnostics.query("not r_hat <= @WORST_R_HAT")):
        warn(
            f"Data augmentation has not settled for {listing(unsettled['variable'])} (R-hat up to "
            f"{unsettled['r_hat'].max():.2f}). Impute from fewer variables, or with a larger prior_df."
        )
    mark = {"version": 1, "method": method, "variables": names, "group": group}
    return [_completed(frame, sample, imputed, mark) for imputed in values], diagnostics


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


def _informative_categories(tidy: pd.DataFrame, numeric: list[str], group: str | None) -> list[str]:
    """Complete columns of text, categories or booleans, where the data can tell their levels apart."""
    tidy, chosen = tidy.set_axis(column_names(tidy.columns), axis=1), list[str]()
    for name in tidy.columns[~tidy.columns.duplicated(keep=False)]:
        column = tidy[name]
        if not name or name == group or column.dtype.kind not in "bO" or column.isna().any():
            continue
        try:
            names = [*numeric, *chosen, name]
            sample = read_sample(open_source(tidy), Request(names, names, group), Reading())
        except FimlError:  # identifiers, free text and constants
            continue
        added = len(sample.dummies.get(name, [name]))
        if all(
            _can_be_told_apart(sample.rows.values[sample.rows.group == place], added)
            for place in range(len(sample.groups))
        ):
            chosen.append(name)
    return chosen


def _can_be_told_apart(values: Array, added: int) -> bool:
    """Whether the last columns add their number to the complete ones' rank, in the rows that have each variable."""
    seen = ~np.isnan(values)
    complete = values[:, seen.all(axis=0)]
    for rows in np.unique(seen, axis=1).T:
        centred = complete[rows] - complete[rows].mean(axis=0) if rows.any() else complete[:0]
        products = unit_diagonal(centred.T @ centred)
        before = np.linalg.matrix_rank(products[:-added, :-added], 1e-9) if len(products) > added else 0
        if rows.sum() < values.shape[1] + SPARE_ROWS or np.linalg.matrix_rank(products, 1e-9) < before + added:
            return False
    return True


def _check_sample(sample: Sample) -> None:
    if suspect := next(suspects(sample.summaries, sample.variables, sample.groups), None):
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
    if len(apart := np.argwhere(summary.pair_counts == 0)):
        warn(
            f"{listing(sample.variables[place] for place in apart[0])} are never observed together, so the data say "
            "nothing of their partial correlation. Trust no imputed result that depends on it."
        )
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
    return filled * summary.sd + summary.mean, [(float(value), int(found.steps_between[0])) for value in r_hat]


def _completed(frame: pd.DataFrame, sample: Sample, values: Array, mark: dict[str, Any]) -> pd.DataFrame:
    completed, names, given = frame.copy(), column_names(frame.columns), sample.rows.values
    for place in np.flatnonzero(np.isnan(given).any(axis=0)):
        column = np.where(np.isnan(given[:, place]), values[:, place], given[:, place])
        completed.isetitem(names.index(sample.variables[place]), column)
    completed.attrs = {**frame.attrs, MARK: mark}
    return completed
