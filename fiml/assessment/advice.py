"""Which interval to trust for a fit. docs/levels.md has the simulations behind each threshold."""

import pandas as pd

from fiml.assessment.measures import measures_of
from fiml.assessment.normality import departure
from fiml.assessment.rowwise import rowwise_of
from fiml.common.words import counted
from fiml.data.sample import Sample
from fiml.estimands.estimand import parameters
from fiml.information.estimates import estimate
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.cautions import CURVED, ENOUGH_CLUSTERS, MIRRORED, variance_coverage
from fiml.intervals.records import SHORT_NAMES

ENOUGH_COVERAGE = 0.935
ROWS_FOR_A_PARAMETER = 5  # in a model with factors
ENOUGH_WEIGHTED_ROWS = 1_000  # by Kish's count
NEARLY_EQUAL_WEIGHTS = 0.95  # Kish's count as a share of the rows
ENOUGH_FOR_ANY_SHAPE = 1_000  # rows, past which the sandwich and the bootstrap hold on skewed data


def advice(solution: Solution, sample: Sample, table: pd.DataFrame) -> list[str]:
    """Lines of advice on which interval and which tests of fit to trust. There are none if those in use will do."""
    interval, normal_theory = table.attrs["interval"], not solution.is_robust
    shape = departure(rowwise_of(solution, sample).residuals())
    reason, method = _choice(solution, shape, table)
    lines = []
    if reason and interval not in (method, "jackknife"):
        if method not in SHORT_NAMES:
            lines.append(f'{reason}: trust interval="{method}" (--interval {method}).')
        elif interval != "auto":
            uses = f"which uses {SHORT_NAMES[method]} where t falls short"
            lines.append(f'{reason}: trust interval="auto" (--interval auto), {uses}.')
    if shape and normal_theory and measures_of(solution, converged=True).has_robust_test:
        lines.append('The tests of fit assume normal residuals: trust those of se="robust" (--se robust).')
    return lines


def _choice(solution: Solution, shape: str, table: pd.DataFrame) -> tuple[str, str]:
    """Why the table's limits fall short, if they do, and the method that holds."""
    interval, normal_theory = table.attrs["interval"], not solution.is_robust
    by_likelihood = uncertainty_of(solution).best_likelihood_interval
    if solution.is_clustered:
        count = min(len(stack.first_rows) for stack in solution.rows)
        if count < ENOUGH_CLUSTERS and not (shape and by_likelihood):
            method = by_likelihood or "jackknife"
            return f"{counted(count, 'cluster')}{' in a group' if len(solution.rows) > 1 else ''} are few", method
    if solution.is_robust and solution.rows[0].weight is not None and (count := _few_weighted_rows(solution)):
        where = " in a group" if len(solution.rows) > 1 else ""
        return f"The weights leave an effective sample size of {count:,}{where}", "jackknife"
    any_shape = not normal_theory or (interval == "bootstrap" and table.attrs.get("resample") == "rows")
    if shape and not (any_shape and solution.group_sizes.min() >= ENOUGH_FOR_ANY_SHAPE):
        return shape, "jackknife"
    if _is_small(solution):
        return "The sample is small for this model", by_likelihood or "jackknife"
    if by_likelihood and (solution.maximum.active & solution.constraints.is_edge).any():
        return "The estimates lie on an edge", by_likelihood
    if table["note"].str.contains(f"{CURVED}|approximate: {MIRRORED}").any():
        return "Some limits are marked as approximate", by_likelihood if by_likelihood and not shape else "montecarlo"
    return "", ""


def _few_weighted_rows(solution: Solution) -> int:
    """Kish's effective number of rows, in the smallest group where unequal weights leave too few; or else 0."""
    counts = (
        (weights.sum() ** 2 / (weights**2).sum(), len(weights)) for weights in (s.weights[0] for s in solution.rows)
    )
    few = (count for count, rows in counts if count < min(ENOUGH_WEIGHTED_ROWS, NEARLY_EQUAL_WEIGHTS * rows))
    return round(min(few, default=0))


def _is_small(solution: Solution) -> bool:
    """Whether the sample is small: t covers too seldom for some variance, or a factor model has few rows a parameter.

    Variances are checked because t falls short for them first.
    """
    found = estimate(solution, parameters(solution.table))
    judged = (found.se > 0) & ((found.scales == "variance") | (not solution.table.has_paths))
    if (variance_coverage(found.rows, found.k)[judged] < ENOUGH_COVERAGE).any():
        return True
    few = solution.group_sizes[0].sum() < ROWS_FOR_A_PARAMETER * solution.free_parameters[0]
    return bool(solution.table.latent and few)
