"""Tests of nested models."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd

from fiml.assessment.indices import chi_square_p
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, warn
from fiml.common.progress import working
from fiml.data.sample import Sample
from fiml.fitting.fitted import Fitted
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array

LADDER = {
    "configural": [],
    "metric": ["loadings"],
    "scalar": ["loadings", "intercepts"],
    "strict": ["loadings", "intercepts", "residuals"],
}
_UNCHECKED = "p_value has a meaning only if the models are nested, which was not checked."


class Comparison:
    """The likelihood-ratio test of nested fits, and the steps of measurement invariance."""

    measures: ClassVar[tuple[str, ...]] = ("npar", "logl", "aic", "bic")  # the columns that every comparison has
    ladder: ClassVar[Mapping[str, list[str]]] = LADDER  # what each step of `invariance` holds equal
    optional_steps: ClassVar[tuple[str, ...]] = ()  # steps that are left out where they restrict nothing
    for_equal_df = "AIC or BIC"
    way_to_nest = "To drop a path, keep its variable and fix the path at 0, as in 'y ~ 0*x'."

    def indices(self, solution: Solution) -> list[str]:
        """The further measures that `invariance` shows."""
        suffix = ".scaled" if solution.is_robust else ""
        return [f"cfi{suffix}", f"rmsea{suffix}", "srmr"]

    def described(self, fit: Fitted) -> list[str]:
        """The variables whose density the likelihood is. Two fits must agree in these."""
        return fit.sample.variables

    def check_alike(self, one: Fitted, other: Fitted) -> None:
        """Refuse two fits whose likelihoods are of different things. Only `one` is sure to be of this kind."""

    def test(self, full: Fitted, restricted: Fitted) -> tuple[float, float, float, float]:
        """The chi-square, its df, its scaling factor and its p-value."""
        df, chisq = restricted.measures.restrictions - full.measures.restrictions, self.difference(full, restricted)
        if df <= 0:
            warn(
                f"Two models have the same degrees of freedom, so neither is nested in the other. "
                f"Compare {self.for_equal_df}."
            )
            return np.nan, df, np.nan, np.nan
        if chisq < -1e-4 - 4 * sum(fit.solution.likelihood.error for fit in (full, restricted)):
            warn("The more restricted model fits better, so the models are not nested, or one is at a lesser maximum.")
            return chisq, df, np.nan, np.nan
        chisq, factor = max(chisq, 0), np.nan
        if full.solution.is_robust:
            chisq, factor = self.scaled(chisq, df, full.solution, restricted.solution)
        return chisq, df, factor, chi_square_p(chisq, df)

    def difference(self, full: Fitted, restricted: Fitted) -> float:
        return 2 * (full.loglik - restricted.loglik)

    def scaled(self, chisq: float, df: float, full: Solution, restricted: Solution) -> tuple[float, float]:
        """The chi-square under robust errors, and its scaling factor."""
        factor = float((self.misfit_trace(restricted) - self.misfit_trace(full))[0]) / df
        if not factor > 0:
            warn("The scaling factor of the difference is not positive, so there is no scaled test. Try Fit.wald().")
        return chisq / factor if factor > 0 else np.nan, factor

    def misfit_trace(self, solution: Solution) -> Array:
        """The scaling factor times the df, up to a term that all models of these data share."""
        return -solution.effective_parameters

    def finished(self, table: pd.DataFrame, fits: list[Fitted]) -> pd.DataFrame:
        """The table with any further tests, and the notes that are printed beneath it."""
        return annotated(table, self.caution(table, fits[0].solution), _UNCHECKED)

    def caution(self, table: pd.DataFrame, solution: Solution) -> str:
        """Why `p_value` is only approximate, if it is."""
        return ""


@working("Comparing")
def nested_tests(fits: Mapping[str, Fitted], measures: Sequence[str] = ()) -> pd.DataFrame:
    """The table of likelihood-ratio tests of each fit against the one before it.

    Under robust errors, each model's scaled chi-square is the last column.
    """
    for name, fit in fits.items():
        # A likelihood ratio needs only the highest value. Its scaling for robust errors needs every score.
        if not (fit.converged or (fit.solution.has_no_maximum and not fit.solution.is_robust)):
            raise FimlError(f"The {name!r} model did not converge, so it cannot be compared.")
    ordered = list(fits.values())
    for pair in pairwise(ordered):
        _check_same_data(*pair)
    of_kind = _comparison_of(ordered[0])
    table = pd.DataFrame([fit.measure_series([*of_kind.measures, *measures]) for fit in ordered])
    tests = [(np.nan,) * 4, *(of_kind.test(*pair) for pair in pairwise(ordered))]
    table[["chisq_diff", "df_diff", "scaling_factor", "p_value"]] = tests
    if table["scaling_factor"].isna().all():
        del table["scaling_factor"]
    table = of_kind.finished(table.set_axis(pd.Index(list(fits), name="model")), ordered)
    if ordered[0].solution.is_robust and ("chisq" in table or "cfi.scaled" in table):
        table["chisq.scaled"] = [fit.measures.scaled["chisq.scaled"] for fit in ordered]
    return table


def _comparison_of(fit: Fitted) -> Comparison:
    return fit.solution.kind.version_of(Comparison)()


def _check_same_data(one: Fitted, other: Fitted) -> None:
    _comparison_of(one).check_alike(one, other)
    _comparison_of(other).check_alike(other, one)
    if one.solution.errors != other.solution.errors:
        raise FimlError("The models must use the same kind of standard errors to be compared.")
    first, second = one.sample, other.sample
    if first.weights != second.weights:
        raise FimlError("The models must use the same weights to be compared.")
    names, others = (_comparison_of(fit).described(fit) for fit in (one, other))
    same = sorted(names) == sorted(others) and sorted(first.groups) == sorted(second.groups)
    if same:
        first, second = first.reordered(names), second.reordered(names)
    for group, summary in zip(first.groups, first.summaries, strict=True) if same else ():
        twin, scale = second.summaries[second.groups.index(group)], np.where(summary.sd > 0, summary.sd, 1)
        # The first row is left out, since a row that has only conditioning variables counts in it.
        totals = [each.about(summary.mean, scale).sum(axis=0)[1:] / summary.n for each in (summary, twin)]
        same &= np.array_equal(summary.pair_counts, twin.pair_counts) and np.allclose(totals[0], totals[1], atol=1e-6)
    if not same:
        raise FimlError(
            "The models were not fitted to the same rows, variables and groups, so their likelihoods cannot be "
            f"compared. {_comparison_of(one).way_to_nest}"
        )

    if one.solution.is_clustered or first.weights is not None:
        totals = [_unit_totals(sample, first) for sample in (first, second)]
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
