"""An integrated log-likelihood as a pure JAX function, on the points that were placed at the estimates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fiml.kinds.density.integral.integrals import Integrals

BLOCK = 1024
LEAST_SHARE = 1e-40  # points that matter only away from the estimates are kept too


def traced_sum(integrals: Integrals) -> Callable[[Any], Any]:
    """A single problem's weighted sum of the units' log-likelihoods, as a function of the group's parameters."""
    integrand, thetas = integrals.integrand, integrals.thetas
    parts = list(integrand.posteriors(integrals.units, thetas, integrals.weights > 0, LEAST_SHARE))
    points, unit = np.hstack([part.points for part in parts]), np.hstack([part.unit[part.integral] for part in parts])
    terms = np.hstack([np.log(part.share) + part.loglik[part.integral] for part in parts])
    log_weights = terms - integrand.kernels.values(thetas, np.zeros(len(unit), int), points)
    used, unit = np.unique(unit, return_inverse=True)
    size = min(BLOCK, len(unit))
    blocks = points.T.take(np.arange(-(-len(unit) // size) * size), axis=0, mode="clip").reshape(-1, size, len(points))

    def loglik(theta: Any) -> Any:
        # A checkpoint keeps reverse mode from storing what every block worked out.
        of_block = jax.checkpoint(lambda here, block: jax.vmap(partial(integrand.density, here))(block))
        logs = jax.lax.map(partial(of_block, theta), blocks).ravel()[: len(unit)] + log_weights
        top = jax.lax.stop_gradient(jax.ops.segment_max(logs, unit, len(used)))
        totals = jax.ops.segment_sum(jnp.exp(logs - top[unit]), unit, len(used))
        return integrals.weights[0, used] @ (top + jnp.log(totals))

    return loglik
