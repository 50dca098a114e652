"""Means and variances under a factored model, as differentiable sums over rows that are run through its equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from fiml.kinds.factored.equations import Equations
from fiml.kinds.factored.families import log_densities
from fiml.kinds.factored.variables import CENSORED, COUNTS, NORMAL
from fiml.numerics.arrays import Array
from fiml.numerics.elimination import triangular_roots
from fiml.numerics.runtime import Kernel

AT_ONCE = 16  # sets of inputs in one call


class Rows(NamedTuple):
    """A continuous variable that follows its equation moves with the inputs. A discrete one changes the weight."""

    values: Array  # (rows, variables)
    errors: Array  # (rows, variables), standard normal
    log_weights: Array  # (rows,), before the probabilities of the discrete values that follow their equations
    follows: Array  # (variables,)


@dataclass(frozen=True)
class Course:
    equations: Equations
    outcome: int | None  # the variable whose mean is wanted; or None, for every variable's variance

    def __call__(self, inputs: Any, rows: Rows) -> Any:
        """The mean, or each category's probability. Or else the columns' variances, and then the responses'."""
        equations = self.equations
        values, eta, weights = self._run(inputs, rows)
        if self.outcome is not None:
            return weights @ self._means(inputs, self.outcome, eta[:, equations.equations_of(self.outcome)])
        continuous = equations.places(NORMAL, *CENSORED)
        responses = eta.at[:, equations.first_equation[continuous]].set(values[:, continuous])
        both = jnp.hstack([equations.column_values(jnp, values), responses])
        return weights @ (both - weights @ both) ** 2

    def _run(self, inputs: Any, rows: Rows) -> tuple[Any, Any, Any]:
        """The rows' values, linear predictors and weights."""
        equations, values = self.equations, rows.values
        normal, censored, slopes = equations.normal, equations.places(*CENSORED), equations.slopes(jnp, inputs).T
        continuous = np.append(normal, censored)
        errors: Any = rows.errors[:, censored] * jnp.sqrt(equations.variances(jnp, inputs, censored))
        if len(normal):
            root = triangular_roots(equations.covariances(jnp, inputs, normal))[0]
            errors = jnp.hstack([rows.errors[:, normal] @ root.T, errors])

        def eta_at(values: Any) -> Any:
            return equations.term_values(jnp, equations.column_values(jnp, values)) @ slopes

        def step(values: Any, _: None) -> tuple[Any, None]:
            moved = eta_at(values)[:, equations.first_equation[continuous]] + errors
            moved = jnp.where(rows.follows[continuous], moved, values[:, continuous])
            return values.at[:, continuous].set(moved), None

        values = jax.lax.scan(step, values, length=equations.depth)[0] if len(continuous) else values
        eta, is_discrete = eta_at(values), ~np.isin(np.arange(len(rows.follows)), continuous)
        is_seen, is_kept = np.zeros(len(is_discrete), bool), 1.0 * (rows.follows & is_discrete)
        logs = jax.vmap(lambda own, at: log_densities(equations, inputs, own, at, is_seen, is_kept))(values, eta)
        return values, eta, jax.nn.softmax(rows.log_weights + logs)

    def _means(self, inputs: Any, place: int, eta: Any) -> Any:
        variable = self.equations.variables[place]
        if variable.family in COUNTS:
            return jnp.exp(eta)
        if variable.family in CENSORED:
            side = 1 if variable.family == "censored_below" else -1
            sd = side * jnp.sqrt(self.equations.variances(jnp, inputs, np.array([place])))
            past = (eta - variable.limit) / sd
            return variable.limit + sd * (past * norm.cdf(past) + norm.pdf(past))
        if variable.family == "ordinal":
            below = jax.nn.sigmoid(self.equations.thresholds(jnp, inputs, variable) - eta)
            return jnp.diff(below, axis=1, prepend=0, append=1)
        if variable.family == "multinomial":
            return jax.nn.softmax(jnp.pad(eta, ((0, 0), (1, 0))))
        return jax.nn.sigmoid(eta) if variable.family == "binomial" else eta

    def derivatives(self, order: int, inputs: Array, rows: Rows, figure: int = 0) -> Array:
        """For each row of `inputs`: the figures; those, above their gradients; or one gradient, above its Hessian."""
        chunks = (inputs[first : first + AT_ONCE] for first in range(0, len(inputs), AT_ONCE))
        calls = ((np.array([len(one), figure]), np.resize(one, (AT_ONCE, one.shape[1])), *rows) for one in chunks)
        return np.concatenate([found for (found,) in _kernel(self, order).map(calls)])[: len(inputs)]


def _in_each_direction(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The function above its derivatives, taken one at a time so that memory does not grow with their number."""
    value, along = jax.linearize(function, inputs)
    return jnp.vstack([value, jax.lax.map(along, jnp.eye(len(inputs)))])


@lru_cache(maxsize=16)
def _kernel(course: Course, order: int) -> Kernel:
    def of_chunk(numbers: Any, inputs: Any, *rows: Any) -> tuple[Any]:
        (count, figure), figures = numbers, partial(course, rows=Rows(*rows))
        gradient = jax.grad(lambda moved: figures(moved)[figure])
        function = partial(_in_each_direction, gradient if order > 1 else figures) if order else figures
        empty = jnp.zeros((AT_ONCE, *jax.eval_shape(function, inputs[0]).shape))
        return (jax.lax.fori_loop(0, count, lambda at, found: found.at[at].set(function(inputs[at])), empty),)

    return Kernel(of_chunk, f"order {order} of {course!r}")
