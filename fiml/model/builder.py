"""Building a model in Python. The result is syntax, so that there is one way into the parameter table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from fiml.common.errors import FimlError, as_names
from fiml.model.tokens import quote

# A number fixes a parameter, a string labels it and NaN frees it; a list gives one of these for each group.
Modifier = float | str | None | Sequence[float | str]
Terms = str | Iterable[str] | Mapping[str, Modifier]


class Model:
    """A structural equation model that is built step by step in Python, in place of lavaan syntax.

    Each method adds a line of syntax to the model and returns it, so calls can be chained. Where a method takes several
    variables, a mapping gives each one a modifier: a number fixes the parameter, a string labels it, NaN frees it, and
    a list gives one of these for each group.

    Args:
        syntax: lavaan syntax to start from.

    Examples:
        >>> import fiml
        >>> model = fiml.Model().regress("bmi", on={"age": "a"}).regress("chl", on={"bmi": "b"}).define("ab", "a*b")
        >>> print(model)
        bmi ~ a*age
        chl ~ b*bmi
        ab := a*b
    """

    def __init__(self, syntax: str = "") -> None:
        self._lines = [syntax.strip()] if syntax.strip() else []

    def regress(self, outcome: str | Iterable[str], on: Terms) -> Model:
        """Regress one or more outcomes on predictors (`~`).

        Args:
            outcome: The dependent variable, or a list of them.
            on: The predictors: a name, a list of names, or a mapping from names to modifiers.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().regress("chl", on=["age", "bmi"]))
            chl ~ age + bmi
        """
        return self._add(_side(outcome), "~", _side(on))

    def measure(self, factor: str, by: Terms) -> Model:
        """Declare a latent variable and its indicators (`=~`).

        Args:
            factor: The name of the latent variable.
            by: Its indicators: a name, a list of names, or a mapping from names to modifiers.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().measure("visual", by={"x1": 1, "x2": "a", "x3": "a"}))
            visual =~ 1*x1 + a*x2 + a*x3
        """
        return self._add(quote(factor), "=~", _side(by))

    def covary(self, variable: str | Iterable[str], others: Terms) -> Model:
        """Add covariances (`~~`). The covariance of a variable with itself is its variance.

        Args:
            variable: A variable, or a list of them.
            others: The variables that it covaries with: a name, a list of names, or a mapping from names to modifiers.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().covary("x1", ["x2", "x3"]))
            x1 ~~ x2 + x3
        """
        return self._add(_side(variable), "~~", _side(others))

    def intercept(self, variable: str | Iterable[str], value: Modifier = None) -> Model:
        """Free, fix or label an intercept or a mean (`~ 1`).

        Args:
            variable: A variable, or a list of them.
            value: A number fixes the intercept, and a string labels it. By default it is free.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().intercept("x1", 0))
            x1 ~ 0*1
        """
        return self._add(_side(variable), "~", f"{_modifier(value)}1")

    def thresholds(self, variable: str | Iterable[str], values: Iterable[Modifier]) -> Model:
        """Free, fix or label the thresholds of an ordinal variable (`|`).

        Args:
            variable: An ordinal variable, or a list of them.
            values: A modifier for each threshold, from the lowest up. None leaves a threshold as it is by default.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().thresholds("item", [0, "upper"]))
            item | 0*t1 + upper*t2
        """
        return self._add(_side(variable), "|", _side({f"t{place}": value for place, value in enumerate(values, 1)}))

    def level(self, number: int) -> Model:
        """Start a block of a two-level model. The lines that follow belong to this level.

        Args:
            number: 1 for the model within clusters, or 2 for the model between them.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().level(1).regress("math", "ses").level(2).regress("math", "catholic"))
            level: 1
            math ~ ses
            level: 2
            math ~ catholic
        """
        return self._add(f"level: {number}")

    def random_slope(self, name: str, outcome: str, on: str) -> Model:
        """Add a regression at level 1 whose slope varies between clusters.

        Args:
            name: The name by which level 2 refers to the slope, as a latent variable.
            outcome: The dependent variable.
            on: The predictor.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model().level(1).random_slope("s", "math", on="ses").level(2).covary("math", "s"))
            level: 1
            math ~ rv(s)*ses
            level: 2
            math ~~ s
        """
        return self._add(quote(outcome), "~", f"rv({quote(name)})*{quote(on)}")

    def define(self, name: str, expression: str) -> Model:
        """Define a quantity as a function of labelled parameters (`:=`). It gets a row in the table of estimates.

        Args:
            name: The name of the new quantity.
            expression: Its formula, in terms of labels.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model("m ~ a*x; y ~ b*m").define("indirect", "a*b"))
            m ~ a*x; y ~ b*m
            indirect := a*b
        """
        return self._add(quote(name), ":=", expression)

    def constrain(self, constraint: str) -> Model:
        """Add a constraint on labelled parameters.

        Args:
            constraint: An equation or an inequality, such as `"a + b == 1"` or `"a > 0"`.

        Returns:
            This model, with the line added.

        Examples:
            >>> import fiml
            >>> print(fiml.Model("y ~ a*x1 + b*x2").constrain("a + b == 1"))
            y ~ a*x1 + b*x2
            a + b == 1
        """
        return self._add(constraint)

    def _add(self, *parts: str) -> Model:
        self._lines.append(" ".join(parts))
        return self

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def __repr__(self) -> str:
        return f"Model({str(self)!r})"


def saturated(variables: Iterable[str]) -> Model:
    """Build the saturated model, in which every mean, variance and covariance is free.

    Args:
        variables: The names of the variables, each given once.

    Returns:
        A `Model`. Fitting it gives the maximum-likelihood estimates of the means and covariances.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> fit = fiml.fit(fiml.saturated(["bmi", "chl"]), data)
        >>> fit.params[["bmi~1", "chl~1"]].round(1).to_dict()
        {'bmi~1': 26.5, 'chl~1': 191.5}
    """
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
