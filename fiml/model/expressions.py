"""Arithmetic on labels, for definitions and constraints. It is parsed, and never passed to `eval`."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiml.common import limits
from fiml.common.words import listing
from fiml.model.tokens import Statement

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "tanh": np.tanh,
    "atanh": np.arctanh,
}
_BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
Instruction = tuple[str, Any]


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Its instructions are in postfix order, so that a long sum needs no deep recursion."""

    text: str
    instructions: tuple[Instruction, ...]

    @property
    def names(self) -> list[str]:
        return [name for kind, name in self.instructions if kind == "name"]

    @np.errstate(all="ignore")
    def evaluate(self, look_up: Callable[[str], Any]) -> Any:
        values: list[Any] = []
        for kind, item in self.instructions:
            if kind == "number":
                values.append(np.float64(item))
            elif kind == "name":
                values.append(look_up(item))
            elif kind == "negate":
                values.append(-values.pop())
            elif kind == "call":
                values.append(FUNCTIONS[item](values.pop()))
            else:
                right = values.pop()
                values.append(_BINARY[item](values.pop(), right))
        return values[0]

    def minus(self, other: "Expression") -> "Expression":
        return Expression(f"{self.text}-({other.text})", (*self.instructions, *other.instructions, ("binary", "-")))


def parse_expression(statement: Statement) -> Expression:
    return _parsed(statement, _sum)


def parse_factor(statement: Statement) -> Expression:
    """Parse an expression up to the next `+`, `-`, `*` or `/` outside parentheses."""
    return _parsed(statement, _power)


def _parsed(statement: Statement, rule: Callable[[Statement, list[Instruction], int], None]) -> Expression:
    first, instructions = statement.position, list[Instruction]()
    rule(statement, instructions, 0)
    tokens = statement.tokens[first : statement.position]
    text = "".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return Expression(text, tuple(instructions))


def _sum(statement: Statement, out: list[Instruction], depth: int) -> None:
    _product(statement, out, depth)
    while symbol := statement.accept("+", "-"):
        _product(statement, out, depth)
        out.append(("binary", symbol))


def _product(statement: Statement, out: list[Instruction], depth: int) -> None:
    _power(statement, out, depth)
    while symbol := statement.accept("*", "/"):
        _power(statement, out, depth)
        out.append(("binary", symbol))


def _power(statement: Statement, out: list[Instruction], depth: int) -> None:
    if depth > limits.NESTING:
        raise statement.error(f"the expression is nested more than the limit of {limits.NESTING} deep")
    if sign := statement.accept("+", "-"):
        _power(statement, out, depth + 1)
        if sign == "-":
            out.append(("negate", None))
        return
    _atom(statement, out, depth)
    if statement.accept("^", "**"):
        _power(statement, out, depth + 1)
        out.append(("binary", "^"))


def _atom(statement: Statement, out: list[Instruction], depth: int) -> None:
    if statement.accept("("):
        _sum(statement, out, depth + 1)
        statement.expect(")")
        return
    token = statement.next()
    if token.kind == "number":
        out.append(("number", float(token.text)))
    elif token.kind == "name" and statement.accept("("):
        if token.text not in FUNCTIONS:
            raise statement.error(f"{token.text!r} is not a function; there are {listing(FUNCTIONS)}", token)
        _sum(statement, out, depth + 1)
        statement.expect(")")
        out.append(("call", token.text))
    elif token.kind in ("name", "quoted"):
        out.append(("name", token.text))
    else:
        raise statement.error("expected a number, a label or '('", token)
