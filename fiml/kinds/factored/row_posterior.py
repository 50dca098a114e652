"""Draws of what each row lacks, at given parameters, that are continuous also where the integral has a grid."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from fiml.common.errors import FimlError
from fiml.data.stacks import RowStack
from fiml.kinds.factored.draws import TAIL, category_chances
from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.integrand import FactoredIntegrand
from fiml.kinds.factored.variables import CATEGORICAL, CENSORED, COUNTS, NORMAL
from fiml.numerics.arrays import Array, cholesky, dot, inverse

SWEEPS = 4
WIDTH = 4.0  # of a slice's first interval, in SDs
MOST_SHRINKS = 60


class RowPosterior:
    """The posterior of some rows' unknown values. `columns` (rows, observed) holds them as the likelihood does."""

    def __init__(self, integrand: FactoredIntegrand, columns: Array) -> None:
        stack = RowStack.of(columns[None])
        self._integrand, self._values = integrand.suiting([stack]), integrand.values_of(stack)
        self._units, (self._unit_of_row,) = self._integrand.units(stack)

    def draw(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Every variable's value in each row, the factors' too."""
        integrand, units, count = self._integrand, self._units, self._values.shape[1]
        found, is_exact = np.empty((3, *self._values.shape)), np.ones(len(self._values), bool)
        for part in integrand.posteriors(units, inputs[None], np.ones((1, len(units)), bool)):
            if not np.isfinite(part.loglik).all():
                raise FimlError("Some rows are impossible under the imputation model. Check them, or simplify it.")
            of_unit = np.full(len(units), -1)
            of_unit[part.unit] = np.arange(len(part.unit))
            rows = np.flatnonzero((integrals := of_unit[self._unit_of_row]) >= 0)
            is_exact[rows] = is_one_point = len(part.share) == len(part.unit)
            uniform = rng.uniform(TAIL, 1 - TAIL, (len(rows), 1 if is_one_point else 3, 1 + count))
            drawn = integrand.drawn(part, integrals[rows], inputs, uniform)
            found[:, rows] = drawn.reshape(len(rows), -1, count).swapaxes(0, 1)
        if len(rows := np.flatnonzero(~is_exact)):
            found[0, rows] = _off_the_grid(
                integrand.equations, inputs, found[:, rows], np.isnan(self._values[rows]), rng
            )
        return found[0]


def _off_the_grid(equations: Equations, inputs: Array, drawn: Array, unknown: Array, rng: np.random.Generator) -> Array:
    """Move the first of three draws (3, rows, variables) by slice sampling, which keeps the exact posterior.

    A draw from the grid has the posterior's moments and its categories' chances, but only the nodes' values. Each
    number moves alone, and then all move along the other two draws' difference, which follows their correlations.
    """
    counts, censored = equations.places(*COUNTS), equations.places(*CENSORED)
    normal, (lower, upper) = equations.places(NORMAL, *CENSORED), equations.limits
    spread = np.zeros(unknown.shape)
    spread[:, normal] = np.sqrt(equations.variances(np, inputs, normal))
    spread[:, counts] = np.sqrt(1 + drawn[1:, :, counts].mean(axis=0))
    spread *= unknown
    tail = np.where(spread > 0, spread, 1)[:, censored]

    # To have one continuous density, a count fills the interval up to the next, and a limit the line beyond itself.
    def recorded(values: Array) -> Array:
        values = np.clip(values, lower, upper)
        values[:, counts] = np.floor(values[:, counts])
        return values

    def height(rows: Array, values: Array) -> Array:
        own, scale = recorded(values), tail[rows]
        beyond = np.abs(values - own)[:, censored]
        return log_joint(equations, inputs, own) - (beyond / scale + (beyond > 0) * np.log(scale)).sum(axis=1)

    values = drawn[0].copy()
    values[:, counts] += rng.random((len(values), len(counts))) * unknown[:, counts]
    outward = (1.0 * (values == upper) - (values == lower)) * spread
    values[:, censored] += outward[:, censored] * rng.exponential(size=tail.shape)
    axes = np.flatnonzero(spread.any(axis=0))
    level = height(np.arange(len(values)), values)
    for _ in range(SWEEPS):
        for axis in axes:
            _slice(height, values, level, WIDTH * spread * (np.arange(len(lower)) == axis), rng)
        _slice(height, values, level, WIDTH * (drawn[1] - drawn[2]) * (spread > 0), rng)
    return recorded(values)


def _slice(
    height: Callable[[Array, Array], Array], values: Array, level: Array, direction: Array, rng: np.random.Generator
) -> None:
    """Move each row along its direction, in place, by shrinking an interval (Neal 2003). `level` is its log density."""
    rows = np.flatnonzero(direction.any(axis=1))
    least, low = level[rows] - rng.exponential(size=len(rows)), -rng.random(len(rows))
    high = low + 1
    for _ in range(MOST_SHRINKS):
        if not len(rows):
            return
        step = rng.uniform(low, high)
        trial = values[rows] + step[:, None] * direction[rows]
        inside = (found := height(rows, trial)) > least
        values[rows[inside]], level[rows[inside]] = trial[inside], found[inside]
        low, high = np.where(step < 0, step, low)[~inside], np.where(step < 0, high, step)[~inside]
        rows, least = rows[~inside], least[~inside]


@np.errstate(all="ignore")
def log_joint(equations: Equations, inputs: Array, values: Array) -> Array:
    """The log density of complete rows (rows, variables), up to a term that depends on the parameters alone.

    It is in NumPy, since the rows that still move differ in number at every step, and JAX would compile for each.
    """
    etas = equations.term_values(np, equations.column_values(np, values)) @ equations.slopes(np, inputs).T
    normal, total = equations.normal, np.zeros(len(values))
    if len(normal):
        whitening = inverse(cholesky(equations.covariances(np, inputs, normal))).T
        white = (values[:, normal] - etas[:, equations.first_equation[normal]]) @ whitening
        total -= dot(white, white) / 2
    for place, variable in enumerate(equations.variables):
        y, eta = values[:, place], etas[:, equations.equations_of(place)]
        if variable.family in CATEGORICAL:
            total += np.log(category_chances(equations, inputs, place, eta)[np.arange(len(y)), y.astype(int)])
        elif variable.family == "poisson":
            total += np.where(y < 0, -np.inf, y * eta[:, 0] - np.exp(eta[:, 0]) - special.gammaln(y + 1))
        elif variable.family == "negative_binomial":
            (dispersion,) = equations.variances(np, inputs, np.array([place]))
            total += stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta[:, 0])))
        elif variable.family in CENSORED:
            (sd,) = np.sqrt(equations.variances(np, inputs, np.array([place])))
            z = (y - eta[:, 0]) / sd * (1 if variable.family == "censored_below" else -1)
            total += np.where(y == variable.limit, special.log_ndtr(z), -(z**2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))
    return total
