"""A row's log-density in JAX, on a rule's grids. A unit is the row's values, after the constant, and which it has."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from fiml.kinds.ordinal.likelihood.corners import Standardized, corners_of, traced_standardize
from fiml.kinds.ordinal.likelihood.factorization import Factors, traced_factorize
from fiml.kinds.ordinal.likelihood.rule import Grid, Lines
from fiml.kinds.ordinal.likelihood.scheme import ROW
from fiml.likelihood.interface import Density
from fiml.likelihood.normal import density as normal_density
from fiml.numerics.arrays import Array
from fiml.numerics.contraction import Tensor, contract
from fiml.numerics.normal import FAR
from fiml.numerics.orthants import orthant

TINY = 1e-100  # whose square, in a Hessian, is still a number


def ordinal_density(grids: Sequence[Grid | Lines], continuous: Array) -> Density:
    """One group's density, given a grid for each pattern of its continuous variables."""
    alike: dict[Hashable, list[Grid | Lines]] = {}
    for grid in grids:
        scheme = grid.scheme
        alike.setdefault(
            (scheme.scopes, scheme.links, len(scheme.split.spread), grid.points, isinstance(grid, Lines)), []
        ).append(grid)
    observed = partial(_observed, list(alike.values()), continuous)
    cells = sum(max(some[0].work.widest, some[0].work.shared * (len(some) > 1)) for some in alike.values())
    return Density(observed, partial(_complete, observed), cells=cells)


def _observed(families: list[list[Grid | Lines]], continuous: Array, inputs: Any, values: Any, present: Any) -> Any:
    split = families[0][0].scheme.split
    size, width = len(split.others) + len(split.items), len(values)
    known = (present & np.isin(np.arange(width), continuous)).at[0].set(True)
    row = jnp.where(known, values, 0.0).at[0].set(1.0)
    total = normal_density.observed(inputs[: size**2].reshape(size, size)[:width, :width], known, jnp.outer(row, row))
    for grids in families:
        splits = [grid.scheme.split for grid in grids]
        matches = (np.array([np.isin(np.arange(width), one.others[one.known]) for one in splits]) == known).all(axis=1)
        # With one pattern, the factorization stays the same for all rows, and is worked out once.
        chosen = matches.argmax() if len(grids) > 1 else 0
        arrays = zip(*((grid.scheme.columns, *grid.scheme.split) for grid in grids), strict=True)
        columns, *parts = (jnp.asarray(np.array(stack))[chosen] for stack in arrays)
        predictors = jnp.pad(row.at[0].set(0.0), (0, size - width))[parts[0]] * parts[1]  # of the others, those known
        categories = jnp.where(present, values, -1)[split.items].astype(int)
        if isinstance(first := grids[0], Lines):
            box = _by_corners(first, Standardized.of(traced_standardize(inputs, *parts), split), predictors, categories)
        else:
            factors = Factors.of(traced_factorize(inputs, *parts), first.scheme.split)
            means = factors.loadings[:, : len(predictors)] @ predictors
            box = _log_probability(first, factors, columns, means, categories)
        total += jnp.where(matches.any(), box, 0.0)
    return total


def _by_corners(lines: Lines, responses: Standardized, predictors: Any, categories: Any) -> Any:
    owners = lines.scheme.split.owners
    places, signs, weights = corners_of(jnp, categories, owners)
    limits = jnp.where(places < 0, FAR, responses.thresholds[places] - responses.slopes @ predictors)
    probability = weights @ orthant(jnp, special.ndtr, limits, signs, responses.correlations, lines.nodes)
    rising = (jnp.diff(responses.thresholds)[np.flatnonzero(np.diff(owners) == 0)] > 0).all()
    return jnp.log(jnp.maximum(probability, TINY) * jnp.where(rising, 1.0, jnp.nan))


def _log_probability(grid: Grid, factors: Factors, columns: Any, means: Any, categories: Any) -> Any:
    """The sum, over the grid, of the axes' density times the items' probabilities."""
    scheme, tensors, total = grid.scheme, list[Tensor](), jnp.zeros(())
    for scope, items in scheme.potentials.items():
        logs = jnp.zeros(())
        for j in items:
            cuts = factors.thresholds[np.flatnonzero(scheme.split.owners == j)]
            mean = means[j] + grid.mesh(scope) @ factors.loadings[j, columns[np.array(scope, int)]]
            lower = jnp.where(categories[j] > 0, cuts[jnp.maximum(categories[j] - 1, 0)] - mean, -FAR)
            has_upper = (categories[j] >= 0) & (categories[j] < len(cuts))
            upper = jnp.where(has_upper, cuts[jnp.clip(categories[j], 0, len(cuts) - 1)] - mean, FAR)
            sign = jnp.where(lower > 0, -1.0, 1.0)
            probability = sign * (special.ndtr(sign * upper) - special.ndtr(sign * lower))
            logs += jnp.log(jnp.maximum(probability, TINY) * jnp.where((jnp.diff(cuts) > 0).all(), 1.0, jnp.nan))
        largest = jax.lax.stop_gradient(logs.max())
        total += largest
        tensors.append(Tensor(len(tensors), (ROW, *scope), jnp.exp(logs - largest).reshape(1, *grid.shape(scope))))
    for scope, axes in scheme.cliques.items():
        logs = jnp.zeros(())
        for axis in axes:
            link = np.array(scheme.links[axis])
            row = factors.prior[columns[axis], columns[link]] if len(link) > 1 else jnp.ones(1)
            innovation = grid.mesh(scope)[:, np.searchsorted(scope, link)] @ row
            logs += math.log(grid.step(axis)) + jnp.log(row[-1]) + stats.norm.logpdf(innovation)
        tensors.append(Tensor(len(tensors), scope, jnp.exp(logs).reshape(grid.shape(scope))))
    return total + jnp.log(contract(tensors, (ROW,), scheme.sizes(grid.points))[0])


def _complete(observed: Callable[..., Any], inputs: Any, fitted: Any, values: Any, present: Any, drawn: Any) -> Any:
    """The mean over draws of the missing values, with their likelihood ratio, whose mean is 1, as a control variate.

    At the fitted inputs, its gradient is then exactly the observed one, and its Hessian is Louis's.
    """

    def of_missing(here: Any) -> Any:
        whole = jax.vmap(lambda row: observed(here, row, jnp.ones(len(row), bool)))(drawn)
        return whole - observed(here, values, present)

    conditional = of_missing(inputs)
    return observed(inputs, values, present) + (conditional - jnp.expm1(conditional - of_missing(fitted))).mean()
