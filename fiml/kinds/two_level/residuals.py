"""A two-level fit's residuals at each level, scaled so that the model makes them standard normal."""

from collections.abc import Iterator

import numpy as np

from fiml.assessment.normality import chain_order, predictors_in, some_rows
from fiml.data.stacks import RowStack
from fiml.information.residuals import Residuals, ResidualSource
from fiml.information.solution import Solution
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.likelihood.evaluation import GroupAt, TwoLevelEvaluation
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood, values_of_rows
from fiml.likelihood.normal.sequential import residual_weights
from fiml.numerics.arrays import Array, diagonal, distinct_rows, outer, times

NO_VARIANCE = 1e-10  # in the variable's own
UNTOLD = 1e-8  # the share of a cluster's precision for an effect that is left once the later effects are unknown


class LevelResiduals(ResidualSource):
    def blocks(self) -> Iterator[Residuals]:
        return level_residuals(self.solution)


def level_residuals(solution: Solution) -> Iterator[Residuals]:
    likelihood = solution.likelihood
    assert isinstance(likelihood, TwoLevelLikelihood)
    groups = TwoLevelEvaluation(likelihood, solution.point).groups
    for variables, at, stack in zip(likelihood.coordinates.variables, groups, solution.rows, strict=True):
        yield _within(variables, at, stack)
        yield _between(variables, at)


def _within(variables: ClusterVariables, at: GroupAt, stack: RowStack) -> Residuals:
    """The level-1 residuals: each row less its cluster's predicted effects, with variance V - Q cov(effects) Q'.

    Each cluster's first row is left out, since the others' residuals nearly determine its own.
    """
    shape, predictors, on_rows = variables.shape, _predictors(variables, variables.within), len(variables.shape.kept)
    chosen = some_rows(np.delete(np.arange(stack.values.shape[1]), stack.first_rows), on_rows)
    values, cluster = values_of_rows(variables, stack)[0, chosen], stack.cluster_places[chosen]
    effects = np.concatenate([terms.effects[0, :, 0, :on_rows] for terms in at.terms])[cluster]
    cov = np.concatenate([terms.effects_cov[0, :, :on_rows, :on_rows] for terms in at.terms])[cluster]

    order = chain_order(values, [name in predictors for name in variables.of_rows])
    patterns, pattern = distinct_rows(~np.isnan(values[:, order]))
    weights = residual_weights(at.moments.within[0][np.ix_(order, order)], patterns)[pattern][..., np.argsort(order)]
    design = np.column_stack([np.ones(len(values)), values])[:, shape.terms]
    of_effects = np.concatenate([weights * term[:, None, None] for term in design.T], axis=2)[..., shape.kept]
    residuals = times(weights, np.nan_to_num(values)) - times(of_effects, effects)
    residuals /= np.sqrt(1 - (of_effects @ cov * of_effects).sum(axis=2))
    subjects = ["" if name in predictors else f"level-1 residuals of {name!r}" for name in variables.of_rows]
    return Residuals(np.where(np.isnan(values[:, order]), np.nan, residuals), [subjects[place] for place in order])


def _between(variables: ClusterVariables, at: GroupAt) -> Residuals:
    """The level-2 residuals: each cluster's own estimate of an effect, given its estimates of the earlier ones.

    Predicted effects would not do: small clusters' shrink more, and a mixture of spreads has heavy tails.
    """
    subjects = _subjects(variables, np.abs(diagonal(at.moments.between[0])) > NO_VARIANCE)
    pull = np.concatenate([terms.pull[0, :, 0] for terms in at.terms])
    precision = np.concatenate([terms.precision[0] for terms in at.terms])
    whole = diagonal(precision).copy()
    is_told = whole > UNTOLD * np.maximum(whole.max(axis=0), UNTOLD)
    order = chain_order(np.where(is_told, 0, np.nan), [not subject for subject in subjects])
    residuals = np.full(pull.shape, np.nan)
    for column, place in reversed(list(enumerate(order))):
        pivot = precision[:, place, place]
        pivot = np.where(is_told[:, place] & (pivot > UNTOLD * whole[:, place]), pivot, np.inf)
        residuals[:, column] = np.where(np.isinf(pivot), np.nan, pull[:, place] / np.sqrt(pivot))
        slopes = precision[:, place] / pivot[:, None]
        pull, precision = pull - slopes * pull[:, place, None], precision - outer(slopes, precision[:, place])
    return Residuals(residuals, [subjects[place] for place in order])


def _subjects(variables: ClusterVariables, varies: Array) -> list[str]:
    """A description of each effect's residuals, in the effects' order. It is "" for an effect that is not checked."""
    predictors = _predictors(variables, variables.between)
    pairs = [divmod(place, variables.shape.width) for place in variables.shape.kept]
    named = [(term, variables.of_rows[place]) for term, place in pairs] + [(0, name) for name in variables.of_clusters]
    subjects = []
    for (term, name), is_random in zip(named, varies, strict=True):
        if not is_random or (name in predictors and not term):
            subjects.append("")
        elif term:
            subjects.append(f"clusters' slopes of {name!r} on {variables.predictors[term - 1]!r}")
        else:
            subjects.append(f"level-2 residuals of {name!r}")
    return subjects


def _predictors(variables: ClusterVariables, block: int) -> set[str]:
    """The variables that are predictors in this block, or in the group's two levels taken together."""
    rows = [row for row in variables.table.rows if row.group in variables.blocks]
    return predictors_in(rows) | predictors_in([row for row in rows if row.group == block])
