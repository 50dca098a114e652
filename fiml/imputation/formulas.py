"""The formulas of `derived=`, and what they determine before anything is imputed."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.source import column_names
from fiml.model.expressions import Expression, parse_expression
from fiml.model.tokens import statements
from fiml.numerics.arrays import Array

PROBES = 9  # values of a part, over its observed range, at which a formula must keep rising or falling


@dataclass(frozen=True)
class Formula:
    name: str
    expression: Expression
    sources: tuple[str, ...]  # the columns behind it that are not derived themselves
    degree: float  # 1 if it is linear in those

    @property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(self.expression.names))

    @property
    def multiplied(self) -> list[str]:
        """The sorted columns whose plain product it is, as in `x*w` or `x^2`. Any other formula has none."""
        found = list[str]()
        for kind, item in self.expression.instructions:
            if kind == "name" or (found and (kind, item) == ("number", 2)):
                found.append(item if kind == "name" else found[-1])
            elif (kind, item) not in (("binary", "*"), ("binary", "^")):
                return []
        return sorted(found) if len(found) == self.degree else []

    def at(self, values: Mapping[str, Array]) -> Array:
        """The formula's values, with NaN wherever it has no finite one."""
        found = self.expression.evaluate(values.__getitem__)
        return np.where(np.isfinite(found), found, np.nan)

    @np.errstate(all="ignore")
    def solved_for(self, part: str, values: Mapping[str, Array]) -> Array:
        """The part's values, with those filled in that the formula's own value and its other parts determine."""
        from scipy import optimize

        found, seen = values[part].copy(), values[part][~np.isnan(values[part])]
        others = [name for name in (self.name, *self.parts) if name != part]
        rows = np.flatnonzero(np.isnan(found) & ~np.isnan([values[name] for name in others]).any(axis=0))
        if not len(rows) or len(np.unique(seen)) < 2:
            return found
        known = {name: values[name][rows] for name in others}

        def gap(guess: Array) -> Array:
            return self.at(known | {part: guess}) - known[self.name]

        probes = np.linspace(seen.min(), seen.max(), PROBES)
        gaps = gap(probes[:, None])
        rises = np.diff(gaps, axis=0)
        start, step = probes[np.nan_to_num(np.abs(gaps), nan=np.inf).argmin(axis=0)], 1e-6 * seen.std()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                roots = optimize.newton(gap, start, lambda at: (gap(at + step) - gap(at)) / step, tol=1e-3 * step)
            except RuntimeError:  # it converged in no row
                return found
        is_only_root = (rises > 0).all(axis=0) | (rises < 0).all(axis=0)
        is_root = np.abs(gap(roots)) <= 1e-8 * np.abs(rises).sum(axis=0)
        found[rows] = np.where(is_only_root & is_root, roots, np.nan)
        return found


def formulas_of(derived: Any) -> list[Formula]:
    """Parse `derived=`. Each formula comes after those that it uses."""
    if derived is None:
        return []
    if not isinstance(derived, Mapping) or not all(isinstance(text, str) for text in derived.values()):
        raise FimlError('derived= maps each column to its formula as text, as in derived={"total": "a + b"}.')
    parsed = {name: _parsed(name, text) for name, text in zip(column_names([*derived]), derived.values(), strict=True)}
    try:
        order = list(TopologicalSorter({name: one.names for name, one in parsed.items()}).static_order())
    except CycleError as error:
        raise FimlError(f"The formula of {listing(error.args[1][1:])} in derived= is circular.") from None
    found: dict[str, Formula] = {}
    for name in filter(parsed.__contains__, order):
        sources = [one for part in parsed[name].names for one in (found[part].sources if part in found else [part])]
        found[name] = Formula(name, parsed[name], tuple(dict.fromkeys(sources)), _degree(parsed[name], found))
    return list(found.values())


def _parsed(name: str, text: str) -> Expression:
    try:
        found = statements(text)
        if len(found) != 1:
            raise FimlError('It must be one expression, such as "a + b".')
        expression = parse_expression(found[0])
        if found[0].peek().kind != "end":
            raise found[0].error(f"unexpected {found[0].peek().text!r}")
    except FimlError as error:
        problem = str(error).replace(" on line 1 of the model", "").replace("a label", "a column")
        raise FimlError(f"The formula of {name!r} in derived= cannot be read. {problem}") from None
    if not expression.names:
        raise FimlError(f"The formula of {name!r} in derived= names no column.")
    return expression


def _degree(expression: Expression, earlier: Mapping[str, Formula]) -> float:
    """The expression's degree as a polynomial in the columns, which is infinite if it is none."""
    degrees, last = list[float](), np.nan
    for kind, item in expression.instructions:
        if kind in ("number", "name"):
            degrees.append(0 if kind == "number" else earlier[item].degree if item in earlier else 1)
        elif kind == "call":
            degrees[-1] = np.inf if degrees[-1] else 0
        elif kind == "binary":
            right, left = degrees.pop(), degrees.pop()
            power = left * last if last >= 1 and last % 1 == 0 else np.inf if left or right else 0
            of_operator = {"*": left + right, "/": np.inf if right else left, "^": power}
            degrees.append(of_operator.get(item, max(left, right)))
        last = item if kind == "number" else np.nan
    return degrees[0]
