"""A point's score and Hessian by Louis's (1982) identity, which costs a small part of what autodiff does.

Given a point, the variables in closed form are normal, and so affine in some standard normal draws. Every term,
residual and slope of the log-density is then a *form*: its mean, followed by its coefficient on each draw. Each cell's
complete-data score is the product of two forms, so its mean and variance are known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fiml.kinds.factored.density import DROPPED, SEEN, FactoredDensity, Point, whitened
from fiml.kinds.factored.equations import Equations, Linear
from fiml.kinds.factored.families import log_densities
from fiml.kinds.factored.variables import NORMAL
from fiml.numerics.arrays import Array
from fiml.numerics.elimination import triangular_roots

DEPENDENT = 1e-20  # the share of a linear predictor's variance that the others leave, below which it adds no direction


class Layout(NamedTuple):
    """Where each cell enters. It moves one *place*, an equation or an outcome's own parameter, by one *multiplier*.

    The multipliers are the terms, and then the normal variables' residuals times their precision matrix.
    """

    place: Array  # (cells,)
    multiplier: Array
    owner: Array  # (places,) the variable
    rank: Array  # (places,) among those of its variable
    own: Array  # the cells that are an outcome's own: thresholds, dispersions and censored variances
    of_normal: Array  # the cells of normal variables

    @classmethod
    def of(cls, equations: Equations) -> "Layout":
        owners, normal = [equations.owner[target] for target in equations.targets], equations.normal.tolist()
        entries, own, terms = [], [], list(equations.terms)
        for number, (kind, first, second) in enumerate(equations.cells):
            if kind == "path":
                entries.append((equations.targets.index(first), terms.index(second)))
            elif equations.variables[equations.owner[first]].family == NORMAL:
                entries.append((equations.targets.index(first), len(terms) + normal.index(equations.owner[second])))
            else:
                entries.append((len(owners), 0))
                owners.append(equations.owner[first])
                own.append(number)
        (place, multiplier), rank = np.array(entries).T, [owners[:at].count(one) for at, one in enumerate(owners)]
        of_normal = np.flatnonzero(np.isin(np.array(owners)[place], normal))
        return cls(place, multiplier, np.array(owners), np.array(rank), np.array(own, int), of_normal)


class Forms(NamedTuple):
    slopes: Any  # (1 + slots, places) of the log-density
    multipliers: Any  # (1 + slots, multipliers)
    places: Any  # the values there, which the point fixes for every outcome
    is_kept: Any  # (variables,)


@dataclass(frozen=True, eq=False)
class DifferentiatedDensity(FactoredDensity):
    """The same density, which brings its own derivatives."""

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.equations)

    @cached_property
    def _covariances(self) -> tuple[Array, Array, Array]:
        """The cells that are normal variances or covariances, and their two positions among the normal variables."""
        layout, equations = self._layout, self.equations
        cells = np.flatnonzero(layout.multiplier >= len(equations.terms))
        return cells, self._positions(cells), layout.multiplier[cells] - len(equations.terms)

    def _positions(self, cells: Array) -> Array:
        return np.array([self.equations.normal.tolist().index(one) for one in self._owners[cells]], int)

    @cached_property
    def _owners(self) -> Array:
        return self._layout.owner[self._layout.place]

    @cached_property
    def _shares(self) -> Array:
        """A covariance stands in two entries of its matrix, and a variance, which counts half, in one."""
        (cells, first, second), shares = self._covariances, np.ones(len(self.equations.cells))
        shares[cells[first == second]] = 0.5
        return shares

    def _precision(self, inputs: Any) -> Any:
        white = whitened(self.equations, inputs, jnp.eye(len(self.equations.normal)))[0]
        return white @ white.T

    def _of_outcomes(self, inputs: Any, point: Point, places: Any) -> Any:
        eta, own = jnp.split(places, [len(self.equations.targets)])
        inputs = inputs.at[self._layout.own].set(own) if len(own) else inputs
        seen, kept = point.states == SEEN, 1.0 * (point.states != DROPPED)
        return 0.0 + log_densities(self.equations, inputs, point.values, eta, seen, kept)

    def _forms(self, inputs: Any, flat: Any) -> Forms:
        equations, point = self.equations, self.split(flat)
        linear, is_kept = equations.linear(jnp, inputs, point.values, point.closed), 1.0 * (point.states != DROPPED)
        closed = _closed_variables(equations, inputs, point, linear, is_kept[equations.normal])
        first = np.eye(1 + self.slots)[:, :1]
        terms = first * linear.terms + _product(closed, linear.term_slopes)
        residuals = first * linear.residual + _product(closed, linear.residual_slopes)
        weighted = residuals @ self._precision(inputs) * is_kept[equations.normal]
        places = jnp.append(linear.eta + _product(closed[:1], linear.eta_slopes)[0], inputs[self._layout.own])
        slopes = first * jax.grad(self._of_outcomes, argnums=2)(inputs, point, places)
        slopes += weighted @ (equations.first_equation[equations.normal, None] == np.arange(len(places)))
        return Forms(slopes, jnp.hstack([terms, weighted]), places, is_kept)

    def _factors(self, forms: Forms) -> tuple[Any, Any]:
        """The two forms whose product is each cell's complete-data score, but for a constant."""
        return forms.slopes[..., self._layout.place] * self._shares, forms.multipliers[..., self._layout.multiplier]

    def score(self, inputs: Any, flat: Any) -> Any:
        forms, (cells, first, second) = self._forms(inputs, flat), self._covariances
        constant = jnp.zeros(len(inputs)).at[cells].set(self._precision(inputs)[first, second]) * self._shares
        return jnp.multiply(*self._factors(forms)).sum(axis=0) - constant * forms.is_kept[self._owners]

    def hessian(self, inputs: Any, points: Any, weights: Any) -> Any:
        """Of the weighted sum of these points (points, fields): the score's variance, plus the mean Hessian."""
        forms, (i, j) = jax.vmap(self._forms, (None, 0))(inputs, points), np.triu_indices(1 + self.slots)
        (x, y), i, j = self._factors(forms), i[1:], j[1:]
        total = _gram((x[:, i] * y[:, j] + x[:, j] * y[:, i]) * np.where(i == j, 0.5**0.5, 1)[:, None], weights)
        if len(self._layout.of_normal):
            total += self._normal_hessian(inputs, forms, weights)
        if len(self._layout.of_normal) < len(inputs):
            total += self._outcomes_hessian(inputs, points, forms, weights)
        return total

    def _normal_hessian(self, inputs: Any, forms: Forms, weights: Any) -> Any:
        """With r the residuals, V their covariances and w = r / V, the second differential of the log-density is
        tr((dV / V)^2) / 2 less the square of dr - dV w in the metric of V.
        """
        layout, (covariances, first, second) = self._layout, self._covariances
        cells, mirrored, terms = layout.of_normal, first != second, len(self.equations.terms)
        rows = np.append(self._positions(cells), second[mirrored])
        multiplier = np.append(layout.multiplier[cells], terms + first[mirrored])
        cells, precision = np.append(cells, covariances[mirrored]), self._precision(inputs)
        is_kept, columns = forms.is_kept[:, self.equations.normal[rows]], np.maximum(multiplier - terms, 0)
        squares = _gram(forms.multipliers[..., multiplier] * is_kept[:, None], weights)
        traces = precision[np.ix_(columns, columns)] * (weights @ is_kept) * np.outer(*[multiplier >= terms] * 2) / 2
        into_cells = 1.0 * (cells[:, None] == np.arange(len(inputs)))
        return into_cells.T @ (precision[np.ix_(rows, rows)] * (traces - squares)) @ into_cells

    def _outcomes_hessian(self, inputs: Any, points: Any, forms: Forms, weights: Any) -> Any:
        """No two outcomes share a place, so one direction serves the places of the same rank in them all."""
        layout, is_outcome = self._layout, ~np.isin(np.arange(len(inputs)), self._layout.of_normal)
        first, second = np.nonzero(np.triu(self._owners[:, None] == self._owners) & is_outcome)
        directions = 1.0 * (np.arange(layout.rank[layout.place[first]].max() + 1)[:, None] == layout.rank)

        def of_point(flat: Any, places: Any, multipliers: Any) -> Any:
            gradient = jax.grad(lambda moved: self._of_outcomes(inputs, self.split(flat), moved))
            bends = jax.vmap(jax.linearize(gradient, places)[1])(directions)
            products = multipliers[:, layout.multiplier[first]] * multipliers[:, layout.multiplier[second]]
            return bends[layout.rank[layout.place[first]], layout.place[second]] * products.sum(axis=0)

        entries = weights @ jax.vmap(of_point)(points, forms.places, forms.multipliers)
        upper = jnp.zeros((len(inputs), len(inputs))).at[first, second].set(entries)
        return upper + jnp.triu(upper, 1).T


def _closed_variables(equations: Equations, inputs: Any, point: Point, linear: Linear, is_kept: Any) -> Any:
    """The forms (1 + slots, slots) of the variables in closed form, measured from the point's values."""
    if not len(point.closed):
        return jnp.zeros((1, 0))
    white = whitened(equations, inputs, jnp.vstack([linear.residual_slopes, linear.residual]))[0] * is_kept
    products, used = (white[:-1, None] * white).sum(axis=2), point.closed >= 0
    root = triangular_roots(products[:, :-1] + jnp.diag(1.0 - used))[1] * used
    mean, free = -(root * products[:, -1]).sum(axis=1), jnp.eye(len(used))
    chosen = 1.0 * (point.through[:, None] == np.arange(len(linear.eta)))
    # Each linear predictor on the grid fixes the draws in one direction.
    for slopes, standard in zip(_product(chosen @ linear.eta_slopes.T, root.T), point.standard, strict=True):
        left = (free * slopes).sum(axis=1)
        square = (left**2).sum()
        direction = left * jnp.where(square > DEPENDENT * (slopes**2).sum(), square**-0.5, 0)
        mean, free = mean + standard * direction, free - jnp.outer(direction, direction)
    return _product(jnp.vstack([mean, free]), root)


def _product(left: Any, right: Any) -> Any:
    """Of two small matrices that differ from point to point, for which XLA's own product is slow."""
    return (left[:, :, None] * right).sum(axis=1)


def _gram(features: Any, weights: Any) -> Any:
    """The weighted sum of outer products, from (points, features, cells)."""
    flat = (features * jnp.sqrt(weights)[:, None, None]).reshape(-1, features.shape[2])
    return flat.T @ flat
