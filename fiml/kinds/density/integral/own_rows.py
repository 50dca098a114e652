"""Whether r* should take its covariances from the sample's own rows, or from draws.

Draws have less noise, and agree with a closed form. But they keep each row's pattern whatever is drawn, so only the
sample's own rows show why values are missing.
"""

import numpy as np
from scipy import special

from fiml.information.solution import Solution
from fiml.numerics.arrays import Array

ENOUGH, PLENTY = 3, 100  # rows for each parameter: in all, and that have every variable
LEAST_SPREAD = 0.01  # of the rows' scores in any direction, as a share of the information there
LEVEL = 0.05


def are_enough(solution: Solution) -> bool:
    """Whether the sample's rows are many enough, and their scores vary in every direction."""
    if (solution.group_sizes[0] < ENOUGH * _parameters(solution)).any():
        return False
    columns = solution.freedom.inverse_root(solution.maximum.information)[0]
    columns = columns[:, columns.any(axis=0)]
    return bool((np.linalg.eigvalsh(columns.T @ solution.score_products[0] @ columns) > LEAST_SPREAD).all())


def are_better(solution: Solution, modelled: Array) -> bool:
    """`modelled` flags the columns that the density describes."""
    seen = solution.likelihood.seen[0]
    plenty = seen[seen > 0.5].min() >= PLENTY * _parameters(solution)
    return bool(plenty or (_holes_follow(solution, modelled) and not _factorizes(solution))) and are_enough(solution)


def _parameters(solution: Solution) -> float:
    return float(solution.free_parameters[0]) / len(solution.table.blocks)


@np.errstate(all="ignore")
def _holes_follow(solution: Solution, modelled: Array) -> bool:
    """Whether a variable's missingness plainly correlates with a modelled variable that is complete."""
    statistics = []
    for stack in solution.rows:
        values, present = (array[0, stack.weights[0] > 0, 1:] for array in (stack.values, stack.present))
        complete = present.all(axis=0)
        holes, others = (
            part - part.mean(axis=0) for part in (1.0 * present[:, ~complete], values[:, complete & modelled])
        )
        squares = np.outer((holes**2).sum(axis=0), (others**2).sum(axis=0))
        statistics += np.nan_to_num(len(values) * (holes.T @ others) ** 2 / squares).ravel().tolist()
    return bool(special.chdtrc(1, max(statistics, default=0)) * max(len(statistics), 1) < LEVEL)


def _factorizes(solution: Solution) -> bool:
    """Whether the incomplete rows say nothing in the directions in which information is lost.

    That is so where only an outcome is missing. Its own rows are then as good as complete, whyever others are missing.
    """
    cov, lost = solution.complete_cov[0], (solution.complete_information - solution.observed_information)[0]
    overlap = 0.0
    for group, stack in enumerate(solution.rows):
        for rows, scores in solution.here.row_scores(group, stack):
            moves = scores[0, ~stack.present[0, rows].all(axis=1)] @ cov
            overlap += float((moves @ lost * moves).sum())
    return not overlap > 1e-6
