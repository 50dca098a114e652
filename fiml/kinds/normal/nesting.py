"""The score test of one fit against a fuller model, which is first placed where it has the fit's moments."""

import numpy as np

from fiml.information.solution import Solution, solution_of
from fiml.kinds.normal.score_test import ScoreTests, Test
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.solver import maximize
from fiml.model.structure import Tangents
from fiml.numerics.arrays import outer

SAME_MOMENTS = 1e-3  # of standardized variables


def nested_score_test(restricted: Solution, full: Solution, df: int) -> Test:
    """The score test of `restricted` against `full`.

    It is NaN where the fuller model cannot reproduce the restricted one's moments (Bentler and Satorra 2010).
    """
    ours, theirs = restricted.table, full.table
    order = np.array([0, *(ours.position[name] for name in theirs.observed)])
    moments = [
        restricted.normal.implied[ours.blocks.index(name)].moments[:, order[:, None], order] for name in theirs.blocks
    ]
    expected = [
        Patterns(
            group.observed, group.counts[..., None, None] * target[:, None] * outer(group.observed, group.observed)
        )
        for group, target in zip(full.normal.groups, moments, strict=True)
    ]
    problem = NormalLikelihood(full.coordinates, expected)
    found = maximize(problem, full.point, full.constraints, most_evaluations=100, cold=True)
    placed, reproduced = solution_of(full.coordinates, problem, found, full.load_rows), np.ones(len(full.point), bool)
    for patterns, target, implied in zip(expected, moments, placed.normal.implied, strict=True):
        seen = patterns.cross.any(axis=1)
        reproduced &= (np.abs(implied.moments - target) * seen).max(axis=(1, 2)) < SAME_MOMENTS
    back, tangents = (
        np.argsort(order),
        [placed.normal.implied[theirs.blocks.index(name)].tangents for name in ours.blocks],
    )
    # A bound at the restricted fit makes the test one-sided: it holds the fuller model if the data push against it.
    at = placed.restrictions
    touching = np.abs(at.value) < SAME_MOMENTS * np.linalg.norm(at.gradient, axis=2)
    freedom = placed.freedom_under(at.equality | (touching & full.maximum.active))
    test = ScoreTests(restricted).against(
        [Tangents(side.left[..., back], side.right[..., back], side.basis) for side in tangents], freedom, df
    )
    return Test(*np.where(reproduced, test, np.nan))
