"""Columns that are linear functions of others, as a total is of its items.

Imputed beside its parts, such a column pins each of them to its first guess, and the chain never moves. So it is left
out of the equations, and worked out afterwards.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fiml.common.words import counted, listing
from fiml.numerics.arrays import Array

ROUNDING = 0.01  # the residual SD that still counts as none, in the column's SDs: a mean may have been rounded
SPARE_ROWS = 10
MOST_ROWS = 5_000  # about the most rows that are searched for a relation


@dataclass(frozen=True)
class Relation:
    """A linear relation among columns: constant + the sum of weight * column = 0."""

    weights: dict[str, float]
    constant: float
    derived: str

    def solved_for(self, name: str, values: Mapping[str, Array]) -> Array:
        others = sum(weight * values[other] for other, weight in self.weights.items() if other != name)
        return np.asarray(-(self.constant + others) / self.weights[name])

    @property
    def parts(self) -> list[str]:
        return [name for name in self.weights if name != self.derived]

    @property
    def note(self) -> str:
        return f"{self.derived!r} is a linear function of {listing(self.parts)}, and was worked out from their values."

    def caveats(self, values: Mapping[str, Array]) -> Iterator[str]:
        if count := _unused(self.derived, self.weights, values):
            yield (
                f"{self.derived!r} is a linear function of {listing(self.parts)}. In {counted(count, 'row')} it is "
                "known and several of those are not, and their imputed values do not add up to it."
            )


def _unused(name: str, related: Collection[str], values: Mapping[str, Array]) -> int:
    """Count the rows whose value of this column the imputation would not use, if the column were left out."""
    lacking = np.sum([np.isnan(values[other]) for other in related], axis=0)
    return int((~np.isnan(values[name]) & (lacking > 1)).sum())


def find_relations(values: Mapping[str, Array], kept: Collection[str]) -> tuple[list[Relation], dict[str, Array]]:
    """Return the linear relations, and the columns with every value that the relations determine filled in.

    A column in `kept` is never chosen as the derived one.
    """
    relations, filled, names = list[Relation](), dict(values), list(values)
    while found := next(_relations({name: filled[name] for name in names}), None):
        weights, constant = found
        if not (free := [name for name in weights if name not in kept]):
            break
        relation = Relation(weights, constant, min(free, key=lambda name: _unused(name, weights, filled)))
        for name in weights:
            filled[name] = np.where(np.isnan(filled[name]), relation.solved_for(name, filled), filled[name])
        relations.append(relation)
        names.remove(relation.derived)
    return relations, filled


def _relations(values: Mapping[str, Array]) -> Iterator[tuple[dict[str, float], float]]:
    """Yield the weights and the constant of each linear relation found.

    The search covers the complete rows, and then the rows that have each incomplete column, among the columns that all
    those rows have.
    """
    if len(values) < 2:
        return
    names, table = np.array(list(values)), np.stack(list(values.values()), axis=1)
    seen = ~np.isnan(table)
    companions = np.unique(seen.T.astype(float) @ ~seen == 0, axis=0)
    for columns in (np.ones(len(names), bool), *companions[companions.sum(axis=1) > 1]):
        rows = np.flatnonzero(seen[:, columns].all(axis=1))
        if len(rows) > columns.sum() + SPARE_ROWS:
            involved = _involved(table[np.ix_(rows[:: len(rows) // MOST_ROWS + 1], columns)])
            if len(involved) and (found := _fitted(table[:, np.flatnonzero(columns)[involved]])):
                yield dict(zip(names[columns][involved].tolist(), found[0].tolist(), strict=True)), found[1]


def _involved(table: Array) -> Array:
    """The position of the first column that earlier ones determine, followed by theirs. Empty if there is none."""
    varying = np.flatnonzero(np.ptp(table, axis=0) > 0)
    standard = (table[:, varying] - table[:, varying].mean(axis=0)) / table[:, varying].std(axis=0) / len(table) ** 0.5
    root = np.asarray(np.linalg.qr(standard, mode="r"))
    if not len(places := np.flatnonzero(np.abs(np.diag(root)) < ROUNDING)):
        return places
    last = places[0]
    slopes = np.linalg.solve(root[:last, :last], root[:last, last])
    return varying[[last, *np.flatnonzero(np.abs(slopes) > ROUNDING / 2)]]


def _fitted(table: Array) -> tuple[Array, float] | None:
    """Regress the first column on the others, in all rows that have them all.

    Return the relation's weights and constant, or None if it does not hold in those rows.
    """
    rows = table[~np.isnan(table).any(axis=1)]
    centred = rows - rows.mean(axis=0)
    slopes = np.linalg.lstsq(centred[:, 1:] / centred[:, 1:].std(axis=0), centred[:, 0])[0] / centred[:, 1:].std(axis=0)
    weights = np.append(-1, slopes)
    # Rows of few different values, such as rare events, can lie in a plane by chance.
    holds = (centred @ weights).std() < ROUNDING * centred[:, 0].std()
    varied = len(np.unique(rows, axis=0)) > len(weights) + SPARE_ROWS / 2
    return (weights, -float(rows.mean(axis=0) @ weights)) if holds and varied else None
