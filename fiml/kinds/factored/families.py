"""The log-density of each family given its linear predictor, in JAX."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.special import gammaln, log_ndtr

from fiml.kinds.factored.equations import Equations
from fiml.numerics.arrays import Array

BEYOND = 1e12  # stands in for the infinite thresholds at either end
NEARLY_POISSON = 1e3  # the reciprocal of a dispersion, past which the gamma function's digits cancel
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_densities(equations: Equations, inputs: Any, values: Any, eta: Any, is_seen: Any, is_kept: Any) -> Any:
    """The sum over one point's variables that are kept, and are neither normal nor given."""
    # A variable that is left out gets a harmless linear predictor, so that 0 times its term stays 0.
    total, eta = 0.0, eta * is_kept[np.array([equations.owner[target] for target in equations.targets])]
    for family, function in _FAMILIES.items():
        if len(places := equations.places(family)):
            own = eta if family == "multinomial" else eta[equations.first_equation[places]]
            total += function(equations, inputs, places, values[places], own, is_seen[places]) @ is_kept[places]
    return total


def _binomial(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    return log_sigmoid((2 * y - 1) * eta)


def _ordinal(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    variables = [equations.variables[place] for place in places]
    most = max(len(variable.values) for variable in variables)
    cells = [("|", variable.name, f"t{k}") for variable in variables for k in range(most + 1)]
    ends = np.array([[-1, *[0] * (len(one.values) - 1), *[1] * (most + 1 - len(one.values))] for one in variables])
    cuts, chosen = equations.picked(jnp, inputs, cells, ends.shape) + BEYOND * ends, y[:, None] == np.arange(most)
    below, above = ((chosen * side).sum(axis=1) for side in (cuts[:, :-1], cuts[:, 1:]))
    return log_sigmoid(above - eta) + log_sigmoid(eta - below) + jnp.log(-jnp.expm1(below - above))


def _multinomial(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    """`eta` holds every equation's linear predictor, since each of these variables has several."""
    odds = [jnp.append(0.0, eta[equations.equations_of(place)]) for place in places]
    return jnp.stack(
        [(level == np.arange(len(one))) @ one - logsumexp(one) for level, one in zip(y, odds, strict=True)]
    )


def _poisson(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def _negative_binomial(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    dispersion = equations.variances(jnp, inputs, places)
    size = 1 / dispersion
    # log(gamma(y + size) / gamma(size) / size^y), by Stirling's series where the size is large.
    exact = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
    series = (size + y - 0.5) * jnp.log1p(y / size) - y + (1 / (size + y) - dispersion) / 12
    rising = jnp.where(size > NEARLY_POISSON, series, exact)
    return rising + y * eta - (y + size) * jnp.logaddexp(0, eta + jnp.log(dispersion)) - gammaln(y + 1)


def _censored(equations: Equations, inputs: Any, places: Array, y: Any, eta: Any, is_seen: Any) -> Any:
    """A value that is not seen is the normal response itself, and so is never censored."""
    variables, sd = [equations.variables[place] for place in places], jnp.sqrt(equations.variances(jnp, inputs, places))
    side = np.array([1 if variable.family == "censored_below" else -1 for variable in variables])
    z, at_limit = (y - eta) / sd, is_seen & (y == np.array([variable.limit for variable in variables]))
    return jnp.where(at_limit, log_ndtr(side * z), -(z**2) / 2 - jnp.log(sd) - LOG_ROOT_TWO_PI)


_FAMILIES = {
    "binomial": _binomial,
    "ordinal": _ordinal,
    "multinomial": _multinomial,
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
    "censored_below": _censored,
    "censored_above": _censored,
}
