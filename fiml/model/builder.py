"""Building a model in Python. The result is syntax, so that there is one way into the parameter table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from fiml.common.errors import FimlError, as_names
from fiml.model.tokens import quote

# A number fixes a parameter, a string labels it and NaN frees it; a list gives one of these for each group.
Modifier = float | str | None | Sequence[float | str]
Terms = str | Iterable[str] | Mapping[str, Modifier]


class Model:
    """A structural equation model, built step by step. Each method adds a line and returns the model.

    Where a method takes several variables, a mapping gives each one a modifier: a number fixes the
    parameter, a string labels it, NaN frees it, and a list gives one of these for each group.

    >>> print(Model().regress("bmi", on={"age": "a"}).regress("chl", on={"bmi": "b"}).define("ab", "a*b"))
    bmi ~ a*age
    chl ~ b*bmi
    ab := a*b
    """

    def __init__(self, syntax: str = "") -> None:
        self._lines = [syntax.strip()] if syntax.strip() else []

    def regress(self, outcome: str | Iterable[str], on: Terms) -> Model:
        """Regress one or more outcomes on predictors (`~`)."""
        return self._add(_side(outcome), "~", _side(on))

    def measure(self, factor: str, by: Terms) -> Model:
        """Declare a latent variable and its indicators (`=~`)."""
        return self._add(quote(factor), "=~", _side(by))

    def covary(self, variable: str | Iterable[str], others: Terms) -> Model:
        """Add covariances (`~~`); a variable with itself is its variance."""
        return self._add(_side(variable), "~~", _side(others))

    def intercept(self, variable: str | Iterable[str], value: Modifier = None) -> Model:
        """Free, fix or label an intercept or a mean (`~ 1`)."""
        return self._add(_side(variable), "~", f"{_modifier(value)}1")

    def thresholds(self, variable: str | Iterable[str], values: Iterable[Modifier]) -> Model:
        """Free, fix or label an ordinal variable's thresholds (`|`), from the lowest up."""
        return self._add(_side(variable), "|", _side({f"t{place}": value for place, value in enumerate(values, 1)}))

    def level(self, number: int) -> Model:
        """The lines that follow belong to this level: 1 within clusters, or 2 between them."""
        return self._add(f"level: {number}")

    def random_slope(self, name: str, outcome: str, on: str) -> Model:
        """At level 1, let a slope vary between clusters. At level 2 it is the variable `name`."""
        return self._add(quote(outcome), "~", f"rv({quote(name)})*{quote(on)}")

    def define(self, name: str, expression: str) -> Model:
        """Define a quantity from labels (`:=`)."""
        return self._add(quote(name), ":=", expression)

    def constrain(self, constraint: str) -> Model:
        """Add a constraint on labels, such as `"a + b == 1"` or `"a > 0"`."""
        return self._add(constraint)

    def _add(self, *parts: str) -> Model:
        self._lines.append(" ".join(parts))
        return self

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def __repr__(self) -> str:
        return f"Model({str(self)!r})"


def saturated(variables: Iterable[str]) -> Model:
    """The model in which every mean, variance and covariance of these variables is free."""
    names, model = as_names(variables), Model()
    if not names or len(set(names)) < len(names):
        raise FimlError("saturated() needs at least one variable, and each only once.")
    for index, name in enumerate(names):
        model.covary(name, names[index:])
    return model


def _side(terms: Terms) -> str:
    modifiers = terms if isinstance(terms, Mapping) else dict.fromkeys(as_names(terms))
    if not modifiers:
        raise FimlError("Name at least one variable on each side of a relation.")
    return " + ".join(_modifier(modifier) + quote(name) for name, modifier in modifiers.items())


def _modifier(modifier: Modifier) -> str:
    if modifier is None:
        return ""
    if isinstance(modifier, Sequence) and not isinstance(modifier, str):
        return f"c({', '.join(map(_value, modifier))})*"
    return f"{_value(modifier)}*"


def _value(value: float | str) -> str:
    if isinstance(value, str):
        return quote(value)
    return "NA" if value != value else repr(float(value)).removesuffix(".0")
