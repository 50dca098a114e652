"""The data as the fit's E step completes them, with a shift added to some of the missing values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.data.selection import Where, check_shiftable
from fiml.estimands.model_at import model_at
from fiml.fitting.fitted import Fitted
from fiml.likelihood.interface import Likelihood
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class ShiftedData:
    likelihood_at: Callable[[Array], Likelihood]  # one problem for each shift
    count: int  # of the values that move
    sd: float  # the shift that moves them by one of their SDs, on average


@dataclass(frozen=True)
class Shifts:
    """How a kind of model completes its data and shifts them. `moves` is what a shift of 1 adds: (rows, columns)."""

    fit: Fitted

    def likelihood_at(self, people: Array, moves: Array) -> Callable[[Array], Likelihood]:
        """The complete data's likelihood, with one problem for each shift."""
        raise self.fit.solution.kind.refusal(Feature.SENSITIVITY)

    def movable(self, people: Array, picked: Array) -> Array:
        """Which of the rows that count can be shifted."""
        return people

    def count(self, moves: Array, group: int) -> Array:
        """How many values of each column move in a group."""
        return (moves[self.fit.sample.rows.group == group] != 0).sum(axis=0)

    def sd(self, name: str, group: int) -> float:
        """The variable's standard deviation in this group, as the model implies it."""
        solution = self.fit.solution
        return float(
            model_at(solution.coordinates, solution.point, 0).sd(name, solution.table.group_names[group]).value[0]
        )


def shifted_data(fit: Fitted, multiples: Mapping[str, float], where: Where) -> ShiftedData:
    _check_fit(fit)
    people, of_kind = _people(fit), fit.solution.kind.version_of(Shifts)(fit)
    moves = _moves(of_kind, people, multiples, where)
    table = fit.solution.table
    counts = np.array([of_kind.count(moves, group) for group in range(len(fit.sample.groups))])
    pairs = zip(*np.nonzero(counts), strict=True)
    sds = [of_kind.sd(table.columns[place], group) / abs(multiples[table.columns[place]]) for group, place in pairs]
    at = of_kind.likelihood_at(people, moves)
    return ShiftedData(at, int(counts.sum()), float(np.average(sds, weights=counts[counts > 0])))


def _check_fit(fit: Fitted) -> None:
    fit.solution.kind.require(Feature.SENSITIVITY)
    if fit.sample.incomplete_rows is not None:
        raise FimlError('sensitivity() needs the incomplete rows, which missing="listwise" dropped.')
    if not (fit.converged and fit.identified):
        raise FimlError("sensitivity() needs a fit that converged and is identified.")


def _people(fit: Fitted) -> Array:
    """Flag the rows that the analysis counts.

    A row with nothing observed is among them: it adds nothing to the fit, and yet its values are missing.
    """
    if (original := fit.sample.original) is None:
        raise FimlError("sensitivity() needs the data's rows, and summary statistics have none.")
    rows = fit.sample.rows
    people = (rows.group >= 0) & ~_weightless(fit)
    return people & ~original.empty_lines(fit.sample.variables, len(people)) if (people & ~rows.used).any() else people


def _moves(of_kind: Shifts, counted: Array, multiples: Mapping[str, float], where: Where) -> Array:
    """The amount that a shift of 1 adds to each value of the data, with shape (rows, columns)."""
    sample, names = of_kind.fit.sample, of_kind.fit.sample.variables
    for name in multiples:
        if name in sample.dummies or name in sample.products:
            raise FimlError(f"{name!r} is categorical or a product, and only a plain number can be shifted.")
        if name not in names:
            raise FimlError(f"{name!r} is not an observed variable of the model. {suggestion(name, names)}")
        if made := [product for product, parts in sample.products.items() if name in parts]:
            raise FimlError(f"{name!r} is part of {made[0]!r}, which would not follow its shift. Impute, and pool.")
    assert sample.original is not None
    rows, picked = sample.rows, sample.original.picked(where, len(sample.rows.values))
    counted = of_kind.movable(counted, picked)
    missing = np.isnan(rows.values) & counted[:, None] & sample.modelled[rows.group]
    for name in multiples:
        check_shiftable(name, missing[:, names.index(name)], picked, where)
    return missing * picked[:, None] * np.array([multiples.get(name, 0.0) for name in names])


def _weightless(fit: Fitted) -> Array:
    rows = fit.sample.rows
    return np.zeros(len(rows.values), bool) if rows.weight is None else ~(rows.weight > 0)
