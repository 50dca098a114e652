"""The test of fit from the one- and two-way tables: Maydeu-Olivares and Joe's (2005) M2.

With more than two categories it is Cai and Monroe's (2014) form, which has one statistic for each pair. A missing
value's part in a statistic is its expectation given the row, and the variance that goes with it is taken out of the
statistics' own. That is Louis's formula again, so the test holds if values are missing at random.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from fiml.data.stacks import RowStack
from fiml.information.solution import Solution
from fiml.kinds.ordinal.likelihood.completions import completions, incomplete_rows
from fiml.kinds.ordinal.likelihood.evaluation import OrdinalEvaluation
from fiml.kinds.ordinal.likelihood.likelihood import OrdinalLikelihood
from fiml.kinds.ordinal.table_moments import TableMoments
from fiml.numerics.arrays import Array, distinct_rows, outer

MOST_STATISTICS = 1_500  # in a group
FEWEST_DRAWS, MOST_DRAWS = 2**15, 2**20  # of complete rows, for the statistics' covariances
DRAWS_A_STATISTIC, DRAWS_IN_A_CATEGORY = 200, 30
COMPLETIONS, SCORED_COMPLETIONS, FEWEST_COMPLETIONS = 10_000, 3_000, 10
SCORE_DIGITS = 2.0
BLOCK_CELLS = 2_000_000
STEP = 1e-6
LEAST_LEFT = 0.01  # of a combination's variance, once the missing part is taken out
NO_SLOPE = 1e-4


class M2(NamedTuple):
    chisq: float = np.nan
    df: float = np.nan
    srmsr: float = np.nan  # the root mean square of the residual correlations
    obstacle: str = ""


class _Group(NamedTuple):
    residuals: Array
    slopes: Array  # (statistics, coordinates)
    complete: Array  # the residuals' covariances, had nothing been missing
    lost: Array
    srmsr: float


def m2_test(solution: Solution) -> M2:
    """The M2 test and the SRMSR of a single fit, or the reason why there is no test."""
    if solution.errors == "cluster" or solution.rows[0].weight is not None:
        return M2(obstacle="M2 needs independent, unweighted rows")
    inputs = solution.coordinates.inputs(solution.point)
    moments = [TableMoments.of(solution.table, g, inputs[g].array[0], rows) for g, rows in enumerate(solution.rows)]
    if max(map(len, moments)) > MOST_STATISTICS:
        return M2(obstacle=f"M2 takes at most {MOST_STATISTICS:,} statistics in a group")
    groups = [_group(solution, one, inputs[one.group].jacobian[0]) for one in moments]
    srmsr = float([group.srmsr for group in groups] @ solution.group_sizes[0] / solution.group_sizes.sum())
    whitenings = [root for root in map(_whitening, groups) if root is not None]
    if len(whitenings) < len(groups):
        return M2(srmsr=srmsr, obstacle="too few rows have some pairs of variables together for M2")
    residuals = np.concatenate([root @ group.residuals for root, group in zip(whitenings, groups, strict=True)])
    slopes = np.vstack([root @ group.slopes for root, group in zip(whitenings, groups, strict=True)])
    directions, lengths, _ = np.linalg.svd(slopes @ solution.free_directions, full_matrices=False)
    fitted = directions[:, lengths > NO_SLOPE]
    left = residuals - fitted @ (residuals @ fitted)
    return M2(float(left @ left), len(left) - fitted.shape[1], srmsr)


def _whitening(group: _Group) -> Array | None:
    sd = np.sqrt(np.diag(group.complete))
    values, vectors = np.linalg.eigh(group.complete / outer(sd, sd))
    if not values[0] > 1e-9:
        return None
    root = (vectors / np.sqrt(values)).T / sd
    left, turn = np.linalg.eigh(np.eye(len(sd)) - root @ group.lost @ root.T)
    return (turn / np.sqrt(left)).T @ root if left[0] > LEAST_LEFT else None


def _blocks(count: int, cells_each: int) -> Iterator[slice]:
    step = max(BLOCK_CELLS // cells_each, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _group(solution: Solution, moments: TableMoments, directions: Array) -> _Group:
    stack, size = solution.rows[moments.group], len(moments)
    used, holed = np.flatnonzero(stack.present[0, :, 0]), incomplete_rows(solution.table, moments.group, stack)
    x, place = distinct_rows(stack.values[0][np.ix_(used, moments.given)])
    counts = np.bincount(place)

    def expected(inputs: Array) -> Array:
        return np.sum([counts[part] @ moments.expected(x[part], inputs) for part in _blocks(len(x), size)], axis=0)

    fitted, whole = expected(moments.inputs), stack.values[0, np.setdiff1d(used, holed), None]
    slopes = np.array([(expected(moments.inputs + STEP * one) - fitted) / STEP for one in directions]).T
    total, lost = _totals(moments, whole)
    if len(holed):
        count = max(math.ceil(COMPLETIONS / len(holed)), FEWEST_COMPLETIONS)
        completed = completions(solution.table, moments.group, moments.inputs, stack.part(holed), count)
        more, lost = _totals(moments, completed)
        total, slopes = total + more, slopes - _lost_slopes(solution, moments, completed)
    complete, variances = _covariances(moments, x, counts, fitted / len(used))
    residuals, (first, second) = total - fitted, moments.pairs
    correlations = residuals[size - len(first) :] / len(used) / np.sqrt(variances[first] * variances[second])
    return _Group(residuals, slopes, complete, lost, float(np.sqrt(np.mean(correlations**2))) if len(first) else 0.0)


def _statistics(moments: TableMoments, rows: Array) -> Array:
    return moments.observed(rows[:, 0, moments.given], rows[..., moments.outcomes])


def _totals(moments: TableMoments, rows: Array) -> tuple[Array, Array]:
    """The statistics' means and covariances over the draws, summed over rows (rows, draws, 1 + variables).

    With the divisor `draws`, the covariances fall short by just the variance that drawing adds to the means.
    """
    total, products, draws = np.zeros(len(moments)), np.zeros((len(moments),) * 2), rows.shape[1]
    for part in _blocks(len(rows), draws * len(moments)):
        statistics = _statistics(moments, rows[part])
        total += statistics.mean(axis=1).sum(axis=0)
        if draws > 1:
            gaps = (statistics - statistics.mean(axis=1, keepdims=True)).reshape(-1, len(moments))
            products += gaps.T @ gaps / draws
    return total, products


def _lost_slopes(solution: Solution, moments: TableMoments, completed: Array) -> Array:
    """How the missing values' expectations move with the parameters. It needs little precision."""
    likelihood = solution.likelihood
    assert isinstance(likelihood, OrdinalLikelihood)
    draws = max(SCORED_COMPLETIONS // len(completed), FEWEST_COMPLETIONS)
    order = np.lexsort(completed[:, 0].T)
    some = completed[order[:: math.ceil(len(completed) * draws / SCORED_COMPLETIONS)], :draws]
    coarse = OrdinalEvaluation(likelihood.on(min(likelihood.rule.digits, SCORE_DIGITS)), solution.point)
    scores = coarse.unweighted_scores(moments.group, RowStack.of(some.reshape(1, -1, some.shape[2])[..., 1:]))[0]
    statistics = _statistics(moments, some)
    gaps = (statistics - statistics.mean(axis=1, keepdims=True)).reshape(len(scores), -1)
    return gaps.T @ scores * len(completed) / (len(some) * (some.shape[1] - 1))


def _covariances(moments: TableMoments, x: Array, counts: Array, means: Array) -> tuple[Array, Array]:
    """The complete-data covariances of the statistics' totals, by Sobol points, and the outcomes' variances."""
    rarest = max(moments.rarest_share(means), 1 / counts.sum())
    wanted = np.clip(max(DRAWS_A_STATISTIC * len(moments), DRAWS_IN_A_CATEGORY / rarest), FEWEST_DRAWS, MOST_DRAWS)
    each, size = 2 ** max(math.ceil(math.log2(wanted / len(x))), 0), len(moments.outcomes)
    uniform = qmc.Sobol(size, seed=0).random_base2(math.ceil(math.log2(each * len(x))))
    noise = special.ndtri(uniform[: each * len(x)] + 2.0**-31).reshape(len(x), each, size)
    total, variances = np.zeros((len(moments),) * 2), np.zeros(size)
    for part in _blocks(len(x), each * len(moments)):
        expected, weights = moments.expected(x[part], moments.inputs)[:, None], counts[part] / each
        for draws in _blocks(each, len(moments)):
            y = moments.drawn(x[part], noise[part, draws])
            gaps = ((moments.observed(x[part], y) - expected) * np.sqrt(weights)[:, None, None]).reshape(-1, len(total))
            total += gaps.T @ gaps
            variances += weights @ (moments.gaps(x[part], y) ** 2).sum(axis=1)
    return total, variances / counts.sum()
