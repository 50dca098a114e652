"""Modification indices: the score test of each parameter that a model could gain."""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy import special

from fiml.common.annotated import annotated
from fiml.common.errors import FimlError
from fiml.common.progress import working
from fiml.information.solution import Solution
from fiml.kinds.normal.score_test import ScoreTests
from fiml.likelihood.normal.trace_forms import expected_form
from fiml.model.kind import Feature
from fiml.model.path_moments import PathMoments
from fiml.model.structure import Tangents
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, diagonal, mean_and_cov, outer, quadratic

CANDIDATES_AT_ONCE = 400


@working("Modification indices")
def modification_table(solution: Solution) -> pd.DataFrame:
    """Score tests from the expected information, as in lavaan, for each parameter that could be freed alone."""
    solution.kind.require(Feature.MODIFICATION_INDICES)
    table = solution.table
    if not solution.maximum.converged[0]:
        raise FimlError("There are no modification indices, because the fit did not converge.")
    cov, records = solution.freedom.invert(solution.here.expected_information())[0], []
    tests = ScoreTests(solution)
    for group, title in enumerate(table.group_names):
        candidates = list(_candidates(table, group))
        for first in range(0, len(candidates), CANDIDATES_AT_ONCE):
            rows = candidates[first : first + CANDIDATES_AT_ONCE]
            figures = _score_tests(solution, rows, cov, None if tests.obstacle else tests)
            records += [(row.lhs, row.op, row.rhs, title, *found) for row, found in zip(rows, figures, strict=True)]
    found = pd.DataFrame(records, columns=["lhs", "op", "rhs", "group", "mi", "p_value", "epc", "standardized_epc"])
    found = found.dropna(subset=["mi", "p_value"]).sort_values("mi", ascending=False, kind="stable", ignore_index=True)
    return annotated(
        found,
        "Each p-value holds for a parameter that was chosen beforehand, not for the largest index.",
        f"The p-values are the ordinary ones, and not robust, because {tests.obstacle}." if tests.obstacle else "",
    )


def index_p_values(solution: Solution, rows: list[Row]) -> Array:
    """The chi-square tail of the modification index of each of these rows, which are of one group."""
    cov = solution.freedom.invert(solution.here.expected_information())[0]
    return special.chdtrc(1, _score_tests(solution, rows, cov, None)[:, 0])


def _candidates(table: ParameterTable, group: int) -> Iterator[Row]:
    shown = [row for row in table.rows if row.group == group and not row.hidden]
    yield from (row for row in shown if row.free < 0)
    observed = [name for name in table.present(table.observed, group) if name not in table.auxiliary]
    latent = table.present(table.latent, group)
    indicators = {row.rhs for row in shown if row.op == "=~"}
    structural = list(dict.fromkeys(name for row in shown if row.op == "~" for name in (row.lhs, row.rhs)))
    absent = [
        *(Row(factor, "=~", name, group) for factor in latent for name in observed if name in indicators),
        *(Row(a, "~~", b, group) for some in (observed, latent) for a, b in combinations(some, 2)),
        *(Row(a, "~", b, group) for a, b in permutations(structural, 2)),
    ]

    def cell(row: Row) -> object:
        return frozenset((row.lhs, row.rhs)) if row.op == "~~" else (row.target, row.source)

    taken = set(map(cell, shown))
    for row in absent:
        if cell(row) not in taken:
            taken.add(cell(row))
            yield row


@np.errstate(all="ignore")
def _score_tests(solution: Solution, rows: list[Row], cov: Array, tests: ScoreTests | None) -> Array:
    """Each row's index, its p-value, and the expected change, plain and standardized."""
    group = rows[0].group
    table, units, here = solution.table, solution.coordinates.units, solution.normal
    implied, terms = here.implied[group], here.terms[group]
    assert isinstance(implied, PathMoments)
    scale, center = np.append(1, units.scale[group]), np.append(0, units.center[group])
    target, source = np.array([(table.position[row.target], table.position[row.source]) for row in rows]).T
    is_path, size = np.array([row.op != "~~" for row in rows]), len(table.observed) + 1
    reach, moments = implied.reach[0].T[:, :size], implied.all_moments[0, :, :size]
    # A slope also moves its outcome's mean. A free intercept takes that up, and leaving it out saves digits.
    absorbing = [
        table.position[sharing[0].lhs]
        for sharing in table.parameters
        if len(sharing) == 1 and sharing[0].op == "~1" and sharing[0].group == group and not table.constraints
    ]
    absorbing += [
        table.position[name] for name, factor_group in solution.coordinates.centring.factors if factor_group == group
    ]
    offset = np.where(np.isin(target, absorbing), 0, center[source] / scale[source])
    path_side = moments[source] + offset[:, None] * moments[0]
    right = np.where(is_path[:, None], path_side, reach[source] / (1 + (target == source))[:, None])
    added = Tangents(reach[target][None], right[None], np.eye(len(rows)))

    alone = diagonal(expected_form(terms, added, added))[0]
    remaining = alone - quadratic(expected_form(terms, added, implied.tangents)[0], cov)
    score = added.pull_back(terms.gradient)[0]
    change = score / np.where(remaining > 1e-9 * alone, remaining, np.nan)

    total = np.sqrt(np.append(1, diagonal(mean_and_cov(implied.all_moments[0])[1])))
    residual = np.sqrt(np.abs(diagonal(implied.covariances[0])))
    moment_unit = np.where(target == source, total[target] ** 2, outer(residual, residual)[target, source])
    standardized = change * np.where(is_path, total[source] / total[target], 1 / moment_unit)
    plain = change * scale[target] * np.where(is_path, 1 / scale[source], scale[source])
    p_value = special.chdtrc(1, score * change) if tests is None else tests.singly({group: added})[0]
    return np.stack([score * change, p_value, plain, standardized], axis=1)
