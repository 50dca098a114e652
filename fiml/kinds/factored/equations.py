"""A factored model as arrays: its terms, its equations, and where each row of its table enters them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fiml.kinds.factored.variables import CENSORED, GIVEN, NORMAL, Variable
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array

Cell = tuple[str, str, str]  # "path" with its target and source, "~~" with two variables, or "|" with its threshold


class Linear(NamedTuple):
    """The terms, linear predictors and normal residuals at a point, and their slopes in some normal variables."""

    terms: Any  # (..., terms)
    eta: Any  # (..., equations)
    residual: Any  # (..., normal variables)
    term_slopes: Any  # (..., slots, terms)
    eta_slopes: Any
    residual_slopes: Any


def cell_of(row: Row) -> Cell:
    return (row.op, row.lhs, row.rhs) if row.op in ("~~", "|") else ("path", row.target, row.source)


@dataclass(frozen=True)
class Equations:
    """All that the density depends on, so that equal models share their compiled code.

    A group's inputs are the values of the `cells`. A point's values are one for each variable: a number, or a category
    counted from 0. Methods that take `xp` work in NumPy or in `jax.numpy`, with any leading axes on the values.
    """

    variables: tuple[Variable, ...]
    products: tuple[tuple[str, tuple[str, ...]], ...]  # each with the columns that it multiplies
    cells: tuple[Cell, ...]  # those that are not fixed at 0 in every group

    @classmethod
    def of(cls, table: ParameterTable, variables: Sequence[Variable]) -> "Equations":
        cells = dict.fromkeys(cell_of(row) for row in table.rows if row.fixed != 0 or row.op == "|")
        return cls(tuple(variables), tuple(table.products.items()), tuple(cells))

    def places(self, *families: str) -> Array:
        return np.array([place for place, one in enumerate(self.variables) if one.family in families], int)

    @cached_property
    def targets(self) -> list[str]:
        return [target for variable in self.variables for target in variable.targets]

    @cached_property
    def first_equation(self) -> Array:
        """The number of each variable's first equation."""
        counts = [len(variable.targets) for variable in self.variables]
        return np.cumsum(counts) - counts

    def equations_of(self, place: int) -> slice:
        first = int(self.first_equation[place])
        return slice(first, first + len(self.variables[place].targets))

    @cached_property
    def columns(self) -> list[str]:
        """The constant, named '', and then every variable's columns."""
        return ["", *(column for variable in self.variables for column in variable.columns)]

    @cached_property
    def owner(self) -> dict[str, int]:
        """The variable that each column, and each equation's target, belongs to."""
        return {name: place for place, one in enumerate(self.variables) for name in (*one.columns, *one.targets)}

    @cached_property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """Each source of a path, with the columns that it multiplies."""
        sources = ["", *(source for kind, _, source in self.cells if kind == "path")]
        return {source: dict(self.products).get(source, (source,)) for source in sources}

    @cached_property
    def sources(self) -> list[list[list[int]]]:
        """For each variable and each of its equations' terms, the variables that are multiplied there."""
        found: list[list[list[int]]] = [[] for _ in self.variables]
        for kind, target, source in self.cells:
            if kind == "path" and source:
                found[self.owner[target]].append([self.owner[part] for part in self.terms[source]])
        return found

    @cached_property
    def depth(self) -> int:
        """The most equations on any chain of paths."""
        depths: list[int] = []
        for variable, terms in zip(self.variables, self.sources, strict=True):
            depths.append(bool(variable.targets) + max((depths[part] for term in terms for part in term), default=0))
        return max(depths)

    @cached_property
    def linked(self) -> list[set[int]]:
        """For each variable, those whose residuals covary with its own, directly or through others; itself too."""
        sets = [{place} for place in range(len(self.variables))]
        for first, second in ((self.owner[a], self.owner[b]) for kind, a, b in self.cells if kind == "~~"):
            both = sets[first] | sets[second]
            sets = [both if place in both else known for place, known in enumerate(sets)]
        return sets

    @cached_property
    def normal(self) -> Array:
        """The normal variables, with those whose residuals covary first."""
        return np.array(sorted(self.places(NORMAL), key=lambda place: len(self.linked[place]) == 1), int)

    @cached_property
    def covarying(self) -> int:
        return sum(len(self.linked[place]) > 1 for place in self.normal)

    @cached_property
    def _cell_numbers(self) -> dict[Cell, int]:
        numbers = {cell: number for number, cell in enumerate(self.cells)}
        return numbers | {(kind, b, a): number for (kind, a, b), number in numbers.items() if kind == "~~"}

    def picked(self, xp: Any, inputs: Any, cells: Any, shape: tuple[int, ...]) -> Any:
        """The inputs at these cells, in this shape; 0 for a cell that the model lacks."""
        numbers = np.array([self._cell_numbers.get(cell, len(self.cells)) for cell in cells], int).reshape(shape)
        return xp.append(inputs, 0.0)[numbers]

    def slopes(self, xp: Any, inputs: Any) -> Any:
        """The coefficients, as (equations, terms)."""
        cells = (("path", target, source) for target in self.targets for source in self.terms)
        return self.picked(xp, inputs, cells, (len(self.targets), len(self.terms)))

    def variances(self, xp: Any, inputs: Any, places: Array) -> Any:
        names = (self.variables[place].name for place in places)
        return self.picked(xp, inputs, (("~~", name, name) for name in names), (len(places),))

    def covariances(self, xp: Any, inputs: Any, places: Array) -> Any:
        names = [self.variables[place].name for place in places]
        return self.picked(xp, inputs, (("~~", a, b) for a in names for b in names), (len(names), len(names)))

    def thresholds(self, xp: Any, inputs: Any, variable: Variable) -> Any:
        cells = [("|", variable.name, f"t{k}") for k in range(1, len(variable.values))]
        return self.picked(xp, inputs, cells, (len(cells),))

    @cached_property
    def limits(self) -> Array:
        """The least and the greatest value that each variable is recorded with (2, variables)."""
        found = np.full((2, len(self.variables)), [[-np.inf], [np.inf]])
        for side, family in enumerate(CENSORED):
            found[side, self.places(family)] = [self.variables[place].limit for place in self.places(family)]
        return found

    @cached_property
    def _coding(self) -> tuple[Array, Array, Array]:
        """For each column: its variable, its two limits, and its value in each category."""
        owners = np.array([0, *map(self.owner.__getitem__, self.columns[1:])])
        ends, lookup = self.limits[:, owners], np.zeros((max(len(one.values) for one in self.variables), len(owners)))
        for variable in (variable for variable in self.variables if variable.values):
            own = list(map(self.columns.index, variable.columns))
            ends[:, own], lookup[: len(variable.values), own] = 0, variable.values
        ends[:, 0] = 1
        return owners, ends, lookup

    def column_values(self, xp: Any, values: Any) -> Any:
        """From the variables' values (..., variables) to the columns' (..., columns)."""
        owners, ends, lookup = self._coding
        own = values[..., owners]
        return xp.clip(own, *ends) + sum((own == category) * row for category, row in enumerate(lookup))

    def variable_values(self, columns: dict[str, Array]) -> Array:
        """From the observed columns' values to the variables' (rows, variables), with NaN for what is not known."""
        found = np.full((len(next(iter(columns.values()))), len(self.variables)), np.nan)
        for place, variable in enumerate(self.variables):
            if not variable.is_latent:
                own = np.stack([columns[name] for name in variable.columns], axis=1)
                found[:, place] = own[:, 0]
                for category, values in enumerate(variable.values):
                    found[(own == values).all(axis=1), place] = category
        return found

    def term_values(self, xp: Any, columns: Any) -> Any:
        """From the columns' values (..., columns) to the terms' (..., terms)."""
        degree = max(map(len, self.terms.values()))
        factors = np.array(
            [[*map(self.columns.index, parts), *[0] * (degree - len(parts))] for parts in self.terms.values()]
        )
        found = columns[..., factors[:, 0]]
        for further in factors.T[1:]:
            found = found * columns[..., further]
        return found

    def linear(self, xp: Any, inputs: Any, values: Any, slots: Any) -> Linear:
        """`slots` (..., slots) names normal variables, no two of which are multiplied; -1 is none."""
        bumps = 1.0 * (slots[..., None] == np.arange(len(self.variables)))
        terms, bumped = (
            self.term_values(xp, self.column_values(xp, at)) for at in (values, values[..., None, :] + bumps)
        )
        slopes, own = self.slopes(xp, inputs).T, self.first_equation[self.normal]
        term_slopes = bumped - terms[..., None, :]
        eta, eta_slopes = terms @ slopes, term_slopes @ slopes
        residual, residual_slopes = (
            values[..., self.normal] - eta[..., own],
            bumps[..., self.normal] - eta_slopes[..., own],
        )
        return Linear(terms, eta, residual, term_slopes, eta_slopes, residual_slopes)

    @cached_property
    def is_modelled(self) -> Array:
        return np.array([variable.family != GIVEN for variable in self.variables])
