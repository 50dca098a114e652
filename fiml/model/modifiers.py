"""What may stand before a `*` in a model: values, labels, and start(), lower(), upper(), label(), equal() and rv()."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.model.expressions import FUNCTIONS, Expression, parse_expression, parse_factor
from fiml.model.tokens import Statement, Token

FREED = "NA"
_NUMERIC_MODIFIERS = ("start", "lower", "upper")

# Kind (fixed, label, equal, rv, start, lower, upper) -> one value for all groups, or one for each; None is unset.
Modifiers = dict[str, tuple[Any, ...]]


def parse_modifier(statement: Statement) -> Modifiers:
    token = statement.peek()
    if token.kind != "name" or token.text in ("c", "rep", *FUNCTIONS) or not statement.sees("(", ahead=1):
        values = _values(statement, enclosed=False)
        labels = tuple(value.text if isinstance(value, Token) else None for value in values)
        fixed = tuple(None if isinstance(value, Token) else value for value in values)
        return {kind: given for kind, given in [("label", labels), ("fixed", fixed)] if set(given) != {None}}
    if token.text not in (*_NUMERIC_MODIFIERS, "label", "equal", "rv"):
        raise statement.error(f"{token.text}() is not supported", token)
    statement.next()
    values = _arguments(statement, depth=0)
    numeric = token.text in _NUMERIC_MODIFIERS
    if any(value != FREED and isinstance(value, Token) == numeric for value in values):
        raise statement.error(f"{token.text}() takes {'numbers' if numeric else 'names'}", token)
    return {token.text: tuple(None if v == FREED else v if numeric else v.text for v in values)}


def _arguments(statement: Statement, depth: int) -> list[Any]:
    statement.expect("(")
    values = _values(statement, True, depth + 1)
    while statement.accept(","):
        values += _values(statement, True, depth + 1)
    statement.expect(")")
    return values


def _values(statement: Statement, enclosed: bool, depth: int = 0) -> list[Any]:
    """Parse a modifier into a list of label tokens, numbers and FREED.

    A `+` can be part of a number only within parentheses.
    """
    token = statement.peek()
    if depth > limits.NESTING:
        raise statement.error(f"the modifier is nested more than the limit of {limits.NESTING} deep")
    if token[:2] in (("name", "c"), ("name", "rep")) and statement.sees("(", ahead=1):
        statement.next()
        values = _arguments(statement, depth)
        if token.text == "c":
            return values
        if values[-1] not in range(1, limits.GROUPS + 1):
            raise statement.error("rep() takes a value and a number of groups", token)
        return values[:-1] * int(values[-1])
    value = _constant(statement, parse_expression) if enclosed else _product(statement)
    if value is not None and math.isfinite(value):
        return [value]
    if value is None and statement.sees("("):
        return _arguments(statement, depth)
    if value is not None or token.kind not in ("name", "quoted", "text") or statement.sees("(", ahead=1):
        raise statement.error("expected a finite number, a label or NA", token)
    statement.next()
    return [
        FREED
        if token[:2] == ("name", "NA")
        else token._replace(text=token.text[1:-1])
        if token.kind == "text"
        else token
    ]


def _product(statement: Statement) -> float | None:
    """Parse a product or quotient of constants, or return None if there is none.

    The number after a `*` is taken only if it is itself a modifier, so the 1 of an intercept is left alone.
    """
    value = _constant(statement, parse_factor)
    while value is not None and statement.sees("*", "/"):
        before, symbol = statement.position, statement.next().text
        factor = _constant(statement, parse_factor)
        if factor is None or (symbol == "*" and not statement.sees("*", "/", "?")):
            statement.position = before
            break
        value = value * factor if symbol == "*" else value / factor if factor else math.nan
    return value


def _constant(statement: Statement, parse: Callable[[Statement], Expression]) -> float | None:
    """Parse and evaluate arithmetic on numbers alone. If anything else follows, consume nothing and return None."""
    before = statement.position
    if statement.peek().kind not in ("name", "quoted", "text") or statement.peek().text in FUNCTIONS:
        with contextlib.suppress(FimlError):
            if not (expression := parse(statement)).names:
                return float(expression.evaluate(float))
    statement.position = before
    return None


def merge_modifiers(into: Modifiers, more: Modifiers) -> str:
    """Add the modifiers in `more` to `into`. Return a description of the first conflict, or "" if there is none."""
    for kind, values in more.items():
        if into.setdefault(kind, values) != values:
            return f"this parameter is given two different {'label' if kind == 'label' else kind + ' value'}s"
    return ""
