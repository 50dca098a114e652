"""Intercepts that a default holds at 0, so that slopes and variances must bend to reach the variable's mean."""

from collections.abc import Callable, Iterator

from scipy import special

from fiml.common.words import listing
from fiml.data.sample import Sample
from fiml.estimands.model_at import model_at
from fiml.information.solution import Solution
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.arrays import Array

PLAINLY = 0.01  # the level of the tests behind the warning


def zero_intercept_caveats(
    table: ParameterTable, sample: Sample, growth: bool, nonzero: Callable[[list[tuple[str, int]]], list[str]]
) -> Iterator[str]:
    """Yield caveats on the intercepts that a default fixes at 0, where that may distort other estimates.

    A small sample may not reject 0 although its slopes are far off, so an outcome's own mean counts as evidence too.
    """
    held = table.zero_intercepts
    if not held or not table.has_means:
        return
    plain = nonzero(held)
    unasked = [
        name
        for name, group in held
        if name not in plain and name in table.columns and not _has_a_free_intercept(table, name, group)
        if _is_an_outcome(table, name, group) and (growth or _has_a_mean(sample, name, PLAINLY / len(held)))
    ]
    for names, effect in (
        (plain, "it is plainly not 0, which distorts the other estimates"),
        (unasked, "unless it truly is 0, that distorts the slopes that lead to it"),
    ):
        if names:
            yield (
                f"The intercept of {listing(dict.fromkeys(names))} is fixed at 0 because no line names it, and "
                f"{effect}. Free it with a line such as '{names[0]} ~ 1', or with \"int.ov.free\" in auto=; or write "
                f"'{names[0]} ~ 0*1' if 0 is meant."
            )


def plainly_not_zero(
    solution: Solution, sample: Sample, held: list[tuple[str, int]], p_values: Callable[[list[Row]], Array]
) -> Iterator[str]:
    """Yield the variables whose intercept is held at 0 although the data plainly say otherwise.

    `p_values` takes one group's intercept rows, and tests whether each should be freed.
    """
    table, alpha, converged = solution.table, PLAINLY / len(held), solution.maximum.converged[0]
    model = model_at(solution.coordinates, solution.point, 0)
    for group in sorted({group for _, group in held}):
        rows = [Row(name, "~1", "", group) for name, where in held if where == group]
        for row, p_value in zip(rows, p_values(rows), strict=True):
            mean = sample.summaries[group].mean[sample.variables.index(row.lhs)]
            unexplained = abs(model.mean(row.lhs, table.blocks[group]).value[0]) <= 1e-6 * abs(mean)
            if p_value < alpha or (_has_a_mean(sample, row.lhs, alpha, group) and (unexplained or not converged)):
                yield row.lhs


def _has_a_mean(sample: Sample, name: str, alpha: float, group: int | None = None) -> bool:
    """Whether the variable's own mean is plainly not 0, in this group or in any."""
    place, critical = sample.variables.index(name), -special.ndtri(alpha / 2)
    summaries = sample.summaries if group is None else [sample.summaries[group]]
    return any(
        abs(one.mean[place]) * one.pair_counts[place, place] ** 0.5 > critical * one.sd[place] for one in summaries
    )


def _is_an_outcome(table: ParameterTable, name: str, group: int) -> bool:
    """Whether only free slopes lead to it, or free loadings on a factor that other factors predict.

    A wave of a growth curve or of a change score has a fixed path, and its intercept is 0 on purpose.
    """
    paths = [row for row in table.rows if row.op in SLOPES and row.group == group and row.fixed != 0]
    distal = {row.lhs for row in paths if row.op == "~" and row.rhs in table.latent}
    incoming = [row for row in paths if row.target == name]
    return bool(incoming) and all(row.free >= 0 and (row.op == "~" or row.lhs in distal) for row in incoming)


def _has_a_free_intercept(table: ParameterTable, name: str, block: int) -> bool:
    """Whether the variable has an intercept that is not fixed at 0, at either level if the model has two."""
    places = table.blocks_beside(block)
    return any((row.lhs, row.op) == (name, "~1") and row.group in places and row.fixed != 0 for row in table.rows)
