"""The rows over which a factored model's means and variances are taken."""

import math

import numpy as np
from scipy import special, stats

from fiml.kinds.factored.course import Rows
from fiml.kinds.factored.draws import TAIL, category_chances, from_equations
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.variables import CENSORED, COUNTS, NORMAL
from fiml.numerics.arrays import Array, cholesky, distinct_rows, inverse

DRAWS = 4_096  # in all, or 2 for each row if that is more
MOST_COMBINATIONS = 16  # of categories that are summed; further discrete variables are drawn


def rows_for(equations: Equations, inputs: Array, values: Array, weights: Array, follows: Array) -> Rows:
    """Rows that hold these values, but for the variables that follow their equations.

    Those are summed over, or get seeded quasi-random draws that suit `inputs`.
    """
    values, place = distinct_rows(np.where(follows, 0, values))
    weights, summed = np.bincount(place, weights), list[int]()
    for one in np.flatnonzero(follows).tolist():
        sizes = [len(equations.variables[each].values) for each in (*summed, one)]
        summed += [one] * (0 < math.prod(sizes) <= MOST_COMBINATIONS)
    is_drawn = follows & ~np.isin(np.arange(len(follows)), summed)
    pairs = 2 ** max(int(np.log2(DRAWS / 2 / len(values))), 0)
    copies = 2 * pairs if is_drawn.any() else 1
    values, weights = values.repeat(copies, axis=0), weights.repeat(copies)
    errors = _errors(weights, len(follows)) if is_drawn.any() else np.zeros(values.shape)
    for one in summed:
        size = len(equations.variables[one].values)
        values, errors, weights = (array.repeat(size, axis=0) for array in (values, errors, weights))
        values[:, one] = np.arange(len(values)) % size
    uniform = np.clip(special.ndtr(errors), TAIL, 1 - TAIL)
    values = from_equations(equations, inputs, values, np.broadcast_to(is_drawn, values.shape), uniform)
    log_weights = np.log(weights) - _log_chances(equations, inputs, values, is_drawn)
    # Sizes are powers of 2, so that compiled code serves many questions.
    taken = np.arange(1 << (len(values) - 1).bit_length())
    is_real, taken = taken < len(values), np.minimum(taken, len(values) - 1)
    return Rows(values[taken], errors[taken], np.where(is_real, log_weights[taken], -np.inf), follows)


def _errors(weights: Array, size: int) -> Array:
    """Pairs of opposite draws whose covariance matrix is exactly the identity, so that a linear model has no error."""
    count = len(weights) // 2
    uniform = stats.qmc.Sobol(size, seed=0).random_base2((count - 1).bit_length())[:count]
    draws = special.ndtri(np.clip(uniform, TAIL, 1 - TAIL))
    draws = draws @ inverse(cholesky(draws.T * (weights[::2] / weights[::2].sum()) @ draws)).T
    return np.stack([draws, -draws], axis=1).reshape(-1, size)


def _log_chances(equations: Equations, inputs: Array, values: Array, is_drawn: Array) -> Array:
    """The log of the probability with which each row's discrete values were drawn."""
    eta = equations.term_values(np, equations.column_values(np, values)) @ equations.slopes(np, inputs).T
    total = np.zeros(len(values))
    for place in np.setdiff1d(np.flatnonzero(is_drawn), equations.places(NORMAL, *CENSORED)).tolist():
        family, own, drawn = equations.variables[place].family, eta[:, equations.equations_of(place)], values[:, place]
        if family not in COUNTS:
            total += np.log(category_chances(equations, inputs, place, own)[np.arange(len(own)), drawn.astype(int)])
        elif family == "poisson":
            total += stats.poisson.logpmf(drawn, np.exp(own[:, 0]))
        else:
            (dispersion,) = equations.variances(np, inputs, np.array([place]))
            total += stats.nbinom.logpmf(drawn, 1 / dispersion, 1 / (1 + dispersion * np.exp(own[:, 0])))
    return total
