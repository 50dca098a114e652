"""An estimand is a differentiable function of the parameters, with the name of its row in a table."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from fiml.common.errors import FimlError, as_names
from fiml.common.words import suggestion
from fiml.estimands.model_at import ModelAt, model_at
from fiml.model.blocks import Block
from fiml.model.coordinates import Coordinates
from fiml.model.table import ParameterTable, Row, squeeze
from fiml.numerics.arrays import Array
from fiml.numerics.batches import batch_size_for
from fiml.numerics.jets import Jet


class Estimand(NamedTuple):
    lhs: str
    op: str
    rhs: str
    block: Block
    label: str
    function: Callable[[ModelAt], Any]
    scale: str = "plain"  # a key of SCALES
    row: Row | None = None  # if it is simply a row of the parameter table
    coefficients: int | None = None  # the k in df = n - k, if it is not to be counted from the model's equations
    parts: "Decomposition | None" = None  # of an R-squared, or of a standardized residual variance
    remark: str = ""  # a note on what the estimand means, where its name could mislead
    null: float = 0.0  # the value that its p-value tests

    @property
    def cells(self) -> tuple[str, str, str, str, str]:
        """The text of its row in a table: lhs, op, rhs, group and label."""
        return self.lhs, self.op, self.rhs, self.block.group, self.label

    @property
    def name(self) -> str:
        return self.lhs if self.op == ":=" else f"{self.lhs} {self.op} {self.rhs}".strip()


class Decomposition(NamedTuple):
    explained: Estimand
    residual: Estimand
    slopes: list[Estimand]
    orthogonal: bool  # whether the residual is uncorrelated with the predictors

    @property
    def estimands(self) -> list[Estimand]:
        return [self.explained, self.residual, *self.slopes]


@np.errstate(all="ignore")
def evaluate(estimands: Sequence[Estimand], coordinates: Coordinates, points: Array, order: int) -> tuple[Array, Array]:
    """Values (batch, estimands) and, if `order` is 1, gradients (batch, estimands, coordinates)."""
    model = model_at(coordinates, points, order)
    values = np.empty((len(points), len(estimands)))
    gradients = np.zeros((*values.shape, points.shape[1] * order))
    free = np.array([estimand.row.free if estimand.row else -1 for estimand in estimands], int)
    plain = free >= 0
    if coordinates.centring.followers:
        plain &= ~np.isin(free, list(coordinates.centring.followers))
    values[:, plain] = model.theta[:, free[plain]]
    if order:
        gradients[:, plain] = coordinates.transform[free[plain]]
    for place in np.flatnonzero(~plain).tolist():
        jet = model.jet(estimands[place].function(model))
        values[:, place] = jet.value
        if order:
            gradients[:, place] = jet.gradient
    return values, gradients


def values_at(estimands: Sequence[Estimand], coordinates: Coordinates, points: Array) -> Array:
    """Values alone, at any number of points."""
    size = batch_size_for(4 * len(coordinates.table.position) ** 2, most=20_000)
    parts = np.array_split(points, max(1, len(points) // size))
    return np.concatenate([evaluate(estimands, coordinates, part, 0)[0] for part in parts])


def shown_rows(table: ParameterTable) -> list[Row]:
    return [row for row in table.rows if not row.hidden]


def parameters(table: ParameterTable) -> list[Estimand]:
    """The rows of the parameter table, and then its `:=` lines."""
    rows = [
        Estimand(
            row.lhs,
            row.op,
            row.rhs,
            table.blocks[row.group],
            row.label,
            methodcaller("parameter", row),
            "variance" if row.is_variance else "plain",
            row,
        )
        for row in shown_rows(table)
    ]
    lines = table.definitions.items()
    return rows + [Estimand(name, ":=", line.rhs, Block(), name, partial(_defined, name)) for name, line in lines]


def _defined(name: str, model: ModelAt) -> Any:
    return model[name]


def chosen_groups(table: ParameterTable, group: object) -> list[Block]:
    """The blocks of the chosen group, or all blocks if it is None. In a two-level model a group has two blocks."""
    first = 0 if group is None else table.group_number(group)
    return table.blocks if group is None else [table.blocks[block] for block in table.blocks_beside(first)]


def snapped(jet: Jet) -> Jet:
    """Remove the rounding error from a unit-free quantity that the model fixes, such as a variance over itself."""
    if jet.gradient is None:
        return jet
    constant = np.abs(jet.gradient).max(axis=1, initial=0) < 1e-12
    if not constant.any():
        return jet
    return Jet(np.where(constant, jet.value.round(12), jet.value), jet.gradient * ~constant[:, None], jet.hessian)


def select(estimands: Sequence[Estimand], names: str | Iterable[str], blocks: Sequence[Block]) -> list[Estimand]:
    """The rows with these labels or names, in the order asked for.

    A name without `.g2` matches every group, and one without `.l1` or `.l2` both levels.
    """
    numbers = {name: number for number, name in enumerate(dict.fromkeys(block.group for block in blocks), 1)}
    known: dict[str, list[int]] = {}
    for place, estimand in enumerate(estimands):
        keys = {squeeze(estimand.name), squeeze(f"{estimand.rhs}~~{estimand.lhs}") if estimand.op == "~~" else ""} - {
            ""
        }
        if group := estimand.block.group:
            keys |= {f"{key}.g{numbers[group]}" for key in keys}
        if level := estimand.block.level_text:
            keys |= {f"{key}.l{level}" for key in keys}
        for key in (keys | {estimand.label}) - {""}:
            known.setdefault(key, []).append(place)
    places: list[int] = []
    for name in as_names(names):
        found = known.get(name) or known.get(squeeze(name))
        if not found:
            raise FimlError(f"{name!r} is not a row of this table. {suggestion(name, known)}")
        places += found
    return [estimands[place] for place in dict.fromkeys(places)]
