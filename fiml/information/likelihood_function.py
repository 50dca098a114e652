"""A fit's log-likelihood as a pure JAX function of its parameters, in the user's units."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import listing
from fiml.information.solution import Solution
from fiml.numerics.arrays import Array, diagonal
from fiml.numerics.widening import Widened

HARMFUL_ROUNDING = 1e-3  # standard errors


def likelihood_function(solution: Solution, kind: str, unreported: Array) -> Callable[[Any], jax.Array]:
    """Build the observed or the complete-data log-likelihood as a JAX function of the parameters.

    `unreported` marks the parameters that are shown as NaN; a NaN passed for one of them stands for the solver's value.
    """
    names, estimates = solution.table.names, solution.coordinates.theta(solution.point)[0]
    in_float64 = _loglik(solution, kind, partial(_filled, unreported, estimates))
    compiled, widened = jax.jit(in_float64), Widened(in_float64)

    def loglik(parameters: Any) -> jax.Array:
        if isinstance(parameters, pd.Series):
            parameters = (parameters[names] if set(parameters.index) == set(names) else parameters).to_numpy(float)
        theta = jnp.asarray(parameters)
        if theta.shape != (len(names),):
            raise FimlError(
                f"The likelihood takes one array of {len(names)} numbers, ordered as fit.params, not one of shape "
                f"{theta.shape}. For several at once, use jax.vmap."
            )
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            return compiled(theta.astype(float))
        _warn_of_rounding(solution, estimates)
        return widened(theta.astype(float))

    return loglik


def _loglik(solution: Solution, kind: str, fill: Callable[[Any], Any]) -> Callable[[jax.Array], jax.Array]:
    coordinates, likelihood = solution.coordinates, solution.likelihood
    of_group = likelihood.traced(kind, coordinates, solution.maximum.point)
    seen = (likelihood.seen if kind == "observed" else likelihood.seen_if_complete)[0, :, 1:]
    change_of_units = float((seen * np.log(coordinates.units.scale[:, : len(solution.table.observed)])).sum())

    def loglik(theta: jax.Array) -> jax.Array:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            inputs = coordinates.traced_inputs(coordinates.traced_point(fill(theta)))
            return jnp.stack([of_group(*group) for group in enumerate(inputs)]).sum() - change_of_units

    return loglik


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _filled(unreported: Array, estimates: Array, theta: jax.Array) -> jax.Array:
    return jnp.where(unreported & jnp.isnan(theta), estimates, theta)


_filled.defjvp(
    lambda unreported, estimates, primals, tangents: (_filled(unreported, estimates, primals[0]), tangents[0])
)


def _warn_of_rounding(solution: Solution, estimates: Array) -> None:
    with np.errstate(all="ignore"):
        jacobian = solution.jacobians[1]
        precision = np.sqrt(np.abs(diagonal(jacobian.T @ solution.observed_information[0] @ jacobian)))
        moved = np.abs(estimates.astype(np.float32) - estimates) * precision
    if spoilt := [solution.table.names[place] for place in np.flatnonzero(moved > HARMFUL_ROUNDING)]:
        warn(f'float32 has too few digits for {listing(spoilt)}. First call jax.config.update("jax_enable_x64", True).')
