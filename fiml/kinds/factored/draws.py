"""Values of a factored model's variables: drawn from their equations, or from their posterior given a row."""

import numpy as np
from scipy import special, stats

from fiml.kinds.factored.density import DROPPED, NO_SPREAD, Point
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.variables import CENSORED, NORMAL
from fiml.numerics.arrays import Array, cholesky, inverse, times, transpose

TAIL = 1e-9  # uniform draws are kept this far from 0 and 1


def even_draws(rng: np.random.Generator, units: int, count: int, dimensions: int) -> Array:
    """Uniform draws (units, count, dimensions): a Sobol set of a power of 2 points, shifted anew for each unit."""
    points = stats.qmc.Sobol(dimensions, seed=rng).random_base2(count.bit_length() - 1)
    shifts = rng.integers(2**30, size=(units, 1, dimensions))
    return np.clip((((points * 2**30).astype(int) ^ shifts) + 0.5) / 2**30, TAIL, 1 - TAIL)


def from_equations(equations: Equations, inputs: Array, values: Array, wanted: Array, uniform: Array) -> Array:
    """Draw the `wanted` values given the others, which they must not predict. All arrays are (rows, variables)."""
    values, slopes, errors = values.copy(), equations.slopes(np, inputs), np.zeros(values.shape)
    root = cholesky(equations.covariances(np, inputs, equations.normal))
    errors[:, equations.normal] = special.ndtri(uniform[:, equations.normal]) @ root.T
    for place in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = wanted[:, place]
        terms = equations.term_values(np, equations.column_values(np, values[rows]))
        eta = terms @ slopes[equations.equations_of(place)].T
        if equations.variables[place].family == NORMAL:
            values[rows, place] = eta[:, 0] + errors[rows, place]
        else:
            values[rows, place] = _quantile(equations, inputs, place, eta, uniform[rows, place])
    return values


def category_chances(equations: Equations, inputs: Array, place: int, eta: Array) -> Array:
    """A categorical variable's probabilities (rows, categories), from its linear predictors (rows, equations)."""
    variable = equations.variables[place]
    if variable.family != "ordinal":
        return special.softmax(np.pad(eta, ((0, 0), (1, 0))), axis=1)
    return np.diff(special.expit(equations.thresholds(np, inputs, variable) - eta), axis=1, prepend=0, append=1)


def _quantile(equations: Equations, inputs: Array, place: int, eta: Array, uniform: Array) -> Array:
    variable = equations.variables[place]
    if variable.values:
        return (category_chances(equations, inputs, place, eta).cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)
    (variance,), eta = equations.variances(np, inputs, np.array([place])), eta[:, 0]
    if variable.family in CENSORED:
        response = eta + np.sqrt(variance) * special.ndtri(uniform)
        return (np.maximum if variable.family == "censored_below" else np.minimum)(response, variable.limit)
    mean = np.exp(np.minimum(eta, 30))
    if variable.family == "poisson":
        return stats.poisson.ppf(uniform, mean)
    return stats.nbinom.ppf(uniform, 1 / variance, 1 / (1 + variance * mean))


def closed_form_posterior(equations: Equations, inputs: Array, point: Point) -> tuple[Array, Array]:
    """The means (points, slots) and covariances of the variables in closed form, given the rest of each point.

    The means are measured from the point's values.
    """
    linear = equations.linear(np, inputs, point.values, point.closed)
    whitening = inverse(cholesky(equations.covariances(np, inputs, equations.normal))).T
    is_kept = point.states[:, equations.normal] != DROPPED
    residual, slopes = linear.residual @ whitening * is_kept, linear.residual_slopes @ whitening * is_kept[:, None]
    cov = inverse(slopes @ transpose(slopes) + (point.closed < 0)[..., None] * np.eye(point.closed.shape[1]))
    mean = -times(cov, times(slopes, residual))
    if not point.through.shape[1]:
        return mean, cov
    of_eta = 1.0 * (point.through[..., None] == np.arange(linear.eta.shape[1])) @ transpose(linear.eta_slopes)
    spare = np.where(point.through < 0, 1, NO_SPREAD)[..., None] * np.eye(point.through.shape[1])
    across = cov @ transpose(of_eta) @ transpose(inverse(cholesky(of_eta @ cov @ transpose(of_eta) + spare)))
    return mean + times(across, point.standard), cov - across @ transpose(across)


def completed_values(equations: Equations, inputs: Array, point: Point, uniform: Array) -> Array:
    """Draw all that these points leave unknown, from uniform draws (points, variables)."""
    values, used = point.values.copy(), point.closed >= 0
    if used.any():
        rows, places = np.nonzero(used)[0], point.closed[used].astype(int)
        mean, cov = closed_form_posterior(equations, inputs, point)
        standard = special.ndtri(np.take_along_axis(uniform, point.closed.astype(int), axis=1)) * used
        # Given a linear predictor the matrix is singular.
        ridge = 1e-9 * np.eye(used.shape[1]) * (np.abs(cov).max(axis=2, keepdims=True) + 1e-30)
        values[rows, places] += (mean + times(cholesky(cov + ridge), standard))[used]
    lower, upper = equations.limits
    return np.clip(from_equations(equations, inputs, values, point.states == DROPPED, uniform), lower, upper)
