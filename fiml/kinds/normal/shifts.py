"""The normal model's completed cross-products, with a shift added to some of the missing values."""

from collections.abc import Callable

import numpy as np

from fiml.data.stacks import RowStack
from fiml.fitting.fitted import Fitted
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.scores import weighted_rows
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import Array
from fiml.sensitivity.shifted_data import Shifts


class NormalShifts(Shifts):
    def likelihood_at(self, people: Array, moves: Array) -> Callable[[Array], Likelihood]:
        return _in_rows(self.fit, people, moves)


def _in_rows(fit: Fitted, people: Array, moves: Array) -> Callable[[Array], Likelihood]:
    """Return a function from shifts to the likelihood. The completed cross-products are quadratic in the shift."""
    solution, rows, units, parts = fit.solution, fit.sample.rows, fit.solution.coordinates.units, []
    weights = np.ones(len(moves)) if rows.weight is None else np.nan_to_num(rows.weight / rows.weight[rows.used].mean())
    for group, (implied, terms) in enumerate(zip(solution.normal.implied, solution.normal.terms, strict=True)):
        center, scale = (unit[group, : moves.shape[1]] for unit in (units.center, units.scale))
        members = people & (rows.group == group)
        whole = terms.completed + weights[members & ~rows.used].sum() * implied.moments
        chosen = members & moves.any(axis=1)
        move = np.pad(moves[chosen] / scale, ((0, 0), (1, 0)))
        mixed = (move.T * weights[chosen]) @ _expected_rows((rows.values[chosen] - center) / scale, implied.moments)
        parts.append((whole, mixed + mixed.T, (move.T * weights[chosen]) @ move))

    def at(shifts: Array) -> Likelihood:
        shift = shifts[:, None, None]
        groups = [Patterns.complete(whole + shift * mixed + shift**2 * square) for whole, mixed, square in parts]
        return NormalLikelihood(solution.coordinates, groups)

    return at


def _expected_rows(values: Array, moments: Array) -> Array:
    """The rows, as (rows, 1 + variables), with each missing value replaced by its conditional mean."""
    if not len(values):
        return np.zeros((0, len(moments[0])))
    stack = RowStack.of(values[None])
    stack.values[..., 0] = 1
    inverses = NormalTerms(Patterns(stack.observed, stack.cross()), moments).inverse
    return np.concatenate([weighted[0] @ moments[0] for _, _, weighted in weighted_rows(inverses, stack)])
