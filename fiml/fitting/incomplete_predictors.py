"""Predictors whose missing values the model fills in from a distribution that is plainly not theirs."""

from collections.abc import Iterator, Mapping
from itertools import combinations

from scipy import special

from fiml.common.words import listing
from fiml.data.missing_at_random import LEVEL, predictor_of_missingness
from fiml.data.sample import Sample
from fiml.model.table import ParameterTable


def incomplete_predictors(table: ParameterTable, sample: Sample) -> list[str]:
    """The predictors that have missing values, except those with thresholds, which model their categories."""
    if all(summary.observed.all() for summary in sample.summaries):
        return []
    sources = {row.rhs for row in table.rows if row.op in ("~", "<~") and row.fixed != 0}
    sources -= {name for name, _ in table.thresholds}
    counts = zip(sample.variables, sample.missing_values.tolist(), strict=True)
    return [name for name, count in counts if count and name in sources]


def remark_on_categorical_predictors(sample: Sample, names: Mapping[str, float]) -> None:
    """Add a caveat or a note to the sample for each incomplete predictor that is binary or categorical.

    `names` maps each predictor to the share of its rows that are independent.
    """
    binary = [name for name in names if name in sample.column_of and sample.has_two_values(name)]
    for column, name in {sample.column_of[name]: name for name in binary}.items():
        kind = "has two values" if column == name else "is categorical"
        taken = f"The predictor {column!r} {kind}, and its missing values are treated as normal."
        if cause := predictor_of_missingness(sample, name, names[name]):
            sample.caveats.append(
                f"{taken} They are not missing completely at random ({sample.column_of.get(cause, cause)!r} differs "
                f'there), so that can bias the slopes. To treat them as categories, give products="exact", which '
                f"gives each predictor an equation that suits it; or use fiml.impute, with categorical={column!r}."
            )
        else:
            sample.notes.append(f"{taken} That does no harm if they are missing completely at random.")


def held_apart(table: ParameterTable, sample: Sample, incomplete: list[str]) -> Iterator[str]:
    """Yield a caveat if two predictors plainly correlate, but the model has no covariance for them.

    Pairs of complete predictors are skipped, since there it does no harm.
    """
    for group, summary in enumerate(sample.summaries if incomplete else ()):
        rows = [row for row in table.rows if row.group == group]
        predicted = {row.target for row in rows if row.op in ("~", "=~")}
        sources = dict.fromkeys(row.rhs for row in rows if row.op == "~" and row.rhs in sample.variables)
        covarying = {frozenset((row.lhs, row.rhs)) for row in rows if row.op == "~~"}
        pairs = [
            pair
            for pair in combinations([name for name in sources if name not in predicted], 2)
            if set(pair) & set(incomplete) and frozenset(pair) not in covarying
        ]
        for first, second in pairs:
            cell = sample.variables.index(first), sample.variables.index(second)
            statistic = abs(summary.pairwise_correlation[cell]) * summary.pair_counts[cell] ** 0.5
            if statistic > -special.ndtri(LEVEL / len(pairs) / 2):
                yield (
                    f"The predictors {listing((first, second))} are correlated, but the model has no covariance for "
                    f"them. Since values are missing, that biases their slopes. Add '{first} ~~ {second}'."
                )
                return
