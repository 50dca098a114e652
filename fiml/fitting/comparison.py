"""Tests of nested models."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from fiml.assessment.indices import chi_square_p
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, warn
from fiml.common.progress import working
from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.kinds.normal.chisq_scaling import misfit_trace
from fiml.kinds.normal.likelihood_ratio import rejects_too_often
from fiml.kinds.normal.nesting import nested_score_test
from fiml.kinds.normal.score_test import ScoreTests
from fiml.numerics.arrays import Array

ENOUGH_ORDINAL_ROWS = 500  # in a group; docs/ordinal.md has the simulation
_FEW_ORDINAL_ROWS = "At this sample size p_value is approximate, and tends to be too small."
_FEW_CLUSTERS = (
    "With so few clusters p_value is approximate, and for parameters of level 2 tends to be too small. For one "
    'parameter, interval="rstar" gives a test that keeps its level.'
)
_UNCHECKED = "p_value has a meaning only if the models are nested, which was not checked."
_NOT_PLACED = (
    "A score test is missing, because the fuller model was not found to reproduce the restricted one. If they are "
    "not nested, p_value has no meaning either."
)


@working("Comparing")
def nested_tests(fits: Mapping[str, Fitted], measures: Sequence[str] = ()) -> pd.DataFrame:
    """Under robust errors, each model's scaled chi-square is the last column."""
    table = _tests(fits, measures)
    if next(iter(fits.values())).solution.is_robust and ("chisq" in table or "cfi.scaled" in table):
        table["chisq.scaled"] = [fit.measures.scaled["chisq.scaled"] for fit in fits.values()]
    return table


def _tests(fits: Mapping[str, Fitted], measures: Sequence[str]) -> pd.DataFrame:
    for name, fit in fits.items():
        if not fit.converged:
            raise FimlError(f"The {name!r} model did not converge, so it cannot be compared.")
    for pair in pairwise(fits.values()):
        _check_same_data(*pair)
    solution = next(iter(fits.values())).solution
    table = pd.DataFrame([fit.measure_series([*_own_measures(solution), *measures]) for fit in fits.values()])
    tests = [(np.nan,) * 4, *(_test(*pair) for pair in pairwise(fits.values()))]
    table[["chisq_diff", "df_diff", "scaling_factor", "p_value"]] = tests
    if table["scaling_factor"].isna().all():
        del table["scaling_factor"]
    table = table.set_axis(pd.Index(list(fits), name="model"))
    if solution.table.has_levels:
        from fiml.kinds.two_level.measures import has_few_clusters

        few = any(has_few_clusters(solution, df) for df in table["df_diff"].dropna())
        return annotated(table, _FEW_CLUSTERS if few else "", _UNCHECKED)
    if solution.table.ordered:
        few = solution.group_sizes.min() < ENOUGH_ORDINAL_ROWS
        return annotated(table, _FEW_ORDINAL_ROWS if few else "", _UNCHECKED)
    return _with_score_tests(table, list(fits.values()))


def _own_measures(solution: Solution) -> list[str]:
    if solution.likelihood.is_least_squares:
        return ["npar", "df", "chisq"]
    if solution.table.has_levels:  # with random slopes there is no saturated model
        return ["npar", "logl", "aic", "bic"]
    return ["npar", "df", "logl", "aic", "bic", *([] if solution.table.ordered else ["chisq"])]


def _with_score_tests(table: pd.DataFrame, fits: list[Fitted]) -> pd.DataFrame:
    table["chisq.score"] = [fit.measures.score["chisq.score"] for fit in fits]
    table[["score_diff", "p_value_score"]] = [(np.nan,) * 2, *(_score_test(*pair) for pair in pairwise(fits))]
    solution, tested = fits[0].solution, table[table["p_value"].notna()]
    inflated = any(rejects_too_often(solution, df) for df in tested["df_diff"])
    obstacle = ScoreTests(solution).obstacle
    lacking = f"There is no score test, because {obstacle}." if obstacle else _NOT_PLACED
    return annotated(
        table,
        "At this sample size p_value is approximate, and tends to be too small; p_value_score keeps its level."
        if inflated
        else "",
        lacking if tested["p_value_score"].isna().any() else "",
    )


def _score_test(full: Fitted, restricted: Fitted) -> tuple[float, float]:
    df = int(restricted.measures.likelihood["df"] - full.measures.likelihood["df"])
    if df <= 0 or ScoreTests(restricted.solution).obstacle:
        return np.nan, np.nan
    statistic, p_value = nested_score_test(restricted.solution, full.solution, df)
    return float(statistic[0]), float(p_value[0])


def _test(full: Fitted, restricted: Fitted) -> tuple[float, float, float, float]:
    df = restricted.measures.restrictions - full.measures.restrictions
    least_squares = full.solution.likelihood.is_least_squares
    chisq, factor = 2 * (full.loglik - restricted.loglik), np.nan
    if least_squares:
        chisq = restricted.measures.standard["chisq"] - full.measures.standard["chisq"]
    if df <= 0:
        instead = "their fit indices" if least_squares else "AIC or BIC"
        warn(f"Two models have the same degrees of freedom, so neither is nested in the other. Compare {instead}.")
        return np.nan, df, factor, np.nan
    if chisq < -1e-4 - 4 * sum(fit.solution.likelihood.error for fit in (full, restricted)):
        warn("The more restricted model fits better, so the models are not nested, or one is at a lesser maximum.")
        return chisq, df, factor, np.nan
    chisq = max(chisq, 0)
    if least_squares:
        from fiml.kinds.wlsmv.shifted_test import ShiftedTests

        shifted = ShiftedTests(full.solution).of_difference(ShiftedTests(restricted.solution), df)
        chisq, factor = shifted.chisq, shifted.factor
    elif full.solution.is_robust:
        factor = float((misfit_trace(restricted.solution) - misfit_trace(full.solution))[0]) / df
        chisq = chisq / factor if factor > 0 else np.nan
        if not factor > 0:
            warn("The scaling factor of the difference is not positive, so there is no scaled test. Try Fit.wald().")
    return chisq, df, factor, chi_square_p(chisq, df)


def _check_same_estimator(one: Solution, other: Solution) -> None:
    if unlike := set(one.table.ordered) ^ set(other.table.ordered):
        raise FimlError(f"The models cannot be compared: only one of them has {listing(sorted(unlike))} as ordinal.")
    if one.likelihood.is_least_squares != other.likelihood.is_least_squares:
        raise FimlError("The models must use the same estimator to be compared.")
    given = [{name for name in fit.table.predictors(0) if name not in fit.table.ordered} for fit in (one, other)]
    if one.likelihood.is_least_squares and (unlike := given[0] ^ given[1]):
        raise FimlError(
            f"WLSMV conditions on the predictors, and {listing(sorted(unlike))} is one in only one of the models. To "
            "drop a path, keep its variable and fix the path at 0, as in 'y ~ 0*x'."
        )


def _check_same_clusters(one: Fitted, other: Fitted) -> None:
    if one.solution.table.has_levels != other.solution.table.has_levels:
        raise FimlError(
            "The models cannot be compared: only one has two levels. To drop a level, fix its variances at 0."
        )
    own = [
        {name for name in fit.solution.table.columns if (name, 0) in fit.solution.table.absent} for fit in (one, other)
    ]
    sizes = [np.sort(np.concatenate(fit.cluster_sizes)) for fit in (one, other)]
    if one.sample.n == other.sample.n and not np.array_equal(sizes[0], sizes[1]):
        raise FimlError("The models must have the same clusters to be compared.")
    if unlike := (own[0] ^ own[1]) & set(one.sample.variables) & set(other.sample.variables):
        raise FimlError(f"The models cannot be compared: only one has {listing(sorted(unlike))} at level 2 alone.")


def _check_same_data(one: Fitted, other: Fitted) -> None:
    _check_same_estimator(one.solution, other.solution)
    if one.solution.table.has_levels or other.solution.table.has_levels:
        _check_same_clusters(one, other)
    if one.solution.errors != other.solution.errors:
        raise FimlError("The models must use the same kind of standard errors to be compared.")
    first, second = one.sample, other.sample
    if first.weights != second.weights:
        raise FimlError("The models must use the same weights to be compared.")
    same = sorted(first.variables) == sorted(second.variables) and sorted(first.groups) == sorted(second.groups)
    for group, summary in zip(first.groups, first.summaries, strict=True) if same else ():
        twin = second.reordered(first.variables).summaries[second.groups.index(group)]
        scale = np.where(summary.sd > 0, summary.sd, 1)
        totals = [one_summary.about(summary.mean, scale).sum(axis=0) / summary.n for one_summary in (summary, twin)]
        same &= np.array_equal(summary.pair_counts, twin.pair_counts) and np.allclose(totals[0], totals[1], atol=1e-6)
    if not same:
        raise FimlError(
            "The models were not fitted to the same rows, variables and groups, so their likelihoods cannot be "
            "compared. To drop a path, keep its variable and fix the path at 0, as in 'y ~ 0*x'."
        )

    if one.solution.is_clustered or first.weights is not None:
        totals = [_unit_totals(sample, first) for sample in (first, second.reordered(first.variables))]
        if totals[0].shape != totals[1].shape or not np.allclose(totals[0], totals[1], atol=1e-5):
            what = "clusters" if one.solution.is_clustered else "weights"
            raise FimlError(f"The models must have the same {what} to be compared, but their rows have different ones.")


def _unit_totals(sample: Sample, like: Sample) -> Array:
    """A weighted sum of each cluster's values, or each row's, sorted so that no order of rows or names matters."""
    rows, summary = sample.rows, like.summaries[0]
    values = (rows.values[rows.used] - summary.mean) / np.where(summary.sd > 0, summary.sd, 1)
    sums = 1 + np.nan_to_num(values) @ np.sqrt(2 + np.arange(len(like.variables)))
    if rows.weight is not None:
        sums *= rows.weight[rows.used] / rows.weight[rows.used].mean()
    if rows.cluster is not None:
        sums = np.bincount(np.unique(rows.cluster[rows.used], return_inverse=True)[1], sums)
    return np.sort(sums)
