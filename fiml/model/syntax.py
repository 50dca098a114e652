"""lavaan's model syntax, read into relations and formulas."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.model.expressions import Expression, parse_expression
from fiml.model.roles import Roles
from fiml.model.tokens import Statement, Token, statements

FREED = "NA"
UNSUPPORTED_OPERATORS = {
    "|": "thresholds ('|') are not supported: variables are treated as continuous",
    "~*~": "scaling factors ('~*~') are not supported: variables are treated as continuous",
    "<~": "composites ('<~') are not supported",
}
_NUMERIC_MODIFIERS = ("start", "lower", "upper")

# Kind (fixed, label, equal, start, lower, upper) -> one value for all groups, or one for each; None is unset.
Modifiers = dict[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Relation:
    lhs: str
    op: str  # =~, ~, ~~ or ~1
    rhs: str
    modifiers: Modifiers = field(default_factory=dict)
    line: int = 0


@dataclass(frozen=True)
class Formula:
    """A definition, or a constraint whose expression must be 0 (==) or at least 0 (< and >)."""

    lhs: str
    op: str
    rhs: str
    expression: Expression
    line: int = 0


@dataclass(frozen=True)
class Syntax:
    relations: list[Relation]
    formulas: list[Formula]
    phantoms: list[str] = field(default_factory=list)  # latent variables without indicators: f =~ 0

    @cached_property
    def roles(self) -> Roles:
        return Roles.of(self)


def parse(text: str) -> Syntax:
    relations: dict[tuple[str, ...], Relation] = {}
    formulas, phantoms = [], []
    for statement in statements(text):
        operator = _operator(statement)
        if operator.text in ("=~", "~", "~~"):
            for relation in _relations(statement, operator.text):
                if relation.op == "phantom":
                    phantoms.append(relation.lhs)
                else:
                    _record(relations, relation)
        else:
            formulas.append(_formula(statement, operator))
        if statement.peek().kind != "end":
            raise statement.error(f"unexpected {statement.peek().text!r}")
    if not relations:
        raise FimlError("The model relates no variables. Write at least one line such as 'y ~ x'.")
    return Syntax(list(relations.values()), formulas, phantoms)


def parse_hypotheses(text: str) -> list[Formula]:
    """Equations among labels, and nothing else."""
    hypotheses = []
    for statement in statements(text):
        operator = _operator(statement)
        if operator.text != "==":
            raise statement.error("expected an equation among labels, such as a == 0", operator)
        hypotheses.append(_formula(statement, operator))
        if statement.peek().kind != "end":
            raise statement.error(f"unexpected {statement.peek().text!r}")
    if not hypotheses:
        raise FimlError("Give at least one hypothesis, such as 'a == 0'.")
    return hypotheses


def _operator(statement: Statement) -> Token:
    first = statement.peek()
    if first.text.lower() in ("level", "group", "block", "class") and statement.sees(":", ahead=1):
        hint = "; use the group option with c(...)* modifiers" if first.text == "group" else ""
        raise statement.error(f"'{first.text}:' blocks are not supported{hint}")
    operator = next((token for token in statement.tokens if token.kind == "operator"), None)
    if operator is None:
        equals = next((token for token in statement.tokens if token[:2] == ("symbol", "=")), None)
        raise statement.error("expected one of =~, ~, ~~, :=, ==, < and >", equals or statement.tokens[-1])
    if operator.text in UNSUPPORTED_OPERATORS:
        raise statement.error(UNSUPPORTED_OPERATORS[operator.text], operator)
    return operator


def _formula(statement: Statement, operator: Token) -> Formula:
    left = parse_expression(statement)
    if statement.peek() != operator:
        raise statement.error(f"expected {operator.text!r}")
    statement.next()
    right = parse_expression(statement)
    if operator.text == ":=":
        if len(left.instructions) > 1 or not left.names:
            raise statement.error("a single name must stand before ':='", statement.tokens[0])
        return Formula(left.names[0], ":=", right.text, right, operator.line)
    op = operator.text if operator.text == "==" else operator.text[0]
    return Formula(left.text, op, right.text, right.minus(left) if op == "<" else left.minus(right), operator.line)


def _relations(statement: Statement, op: str) -> list[Relation]:
    left = _terms(statement)
    for token, modifiers in left:
        if modifiers:
            raise statement.error("modifiers belong on the right of the operator", token)
    if statement.peek().kind != "operator":
        raise statement.error(f"expected '+' or {op!r}; put `backquotes` around a name with spaces")
    statement.next()
    right = _terms(statement)
    if statement.peek().kind in ("name", "number", "quoted"):
        raise statement.error("expected '+' or '*'; put `backquotes` around a name with spaces")
    limits.check(len(left) * len(right), limits.TABLE_ROWS, "parameters in the model")
    return [_relation(statement, lhs, op, rhs, modifiers) for lhs, _ in left for rhs, modifiers in right]


def _relation(statement: Statement, lhs: Token, op: str, rhs: Token, modifiers: Modifiers) -> Relation:
    if lhs.kind == "number" and lhs.text in ("0", "1"):
        raise statement.error("expected a variable", lhs)
    if rhs.kind == "number" and rhs.text in ("0", "1"):
        if op == "~" and not (rhs.text == "0" and modifiers):
            return Relation(lhs.text, "~1", "", modifiers if rhs.text == "1" else {"fixed": (0.0,)}, rhs.line)
        if op == "=~" and rhs.text == "0":
            return Relation(lhs.text, "phantom", "")
        raise statement.error("expected a variable", rhs)
    if op != "~~" and lhs.text == rhs.text:
        raise statement.error(f"{lhs.text!r} cannot depend on itself", rhs)
    return Relation(lhs.text, op, rhs.text, modifiers, rhs.line)


def _terms(statement: Statement) -> list[tuple[Token, Modifiers]]:
    terms = [_term(statement)]
    while statement.accept("+"):
        terms.append(_term(statement))
    return terms


def _term(statement: Statement) -> tuple[Token, Modifiers]:
    """Any number of `modifier *`, then a variable."""
    modifiers: Modifiers = {}
    while True:
        token = statement.peek()
        if token.kind in ("name", "quoted", "number") and not statement.sees("*", "?", "(", ahead=1):
            statement.next()
            if statement.sees(":"):
                raise statement.error("interactions (a:b) are not supported; add the product as a column")
            return token, modifiers
        if token.kind in ("end", "operator") or statement.sees("+", "*", ")", ",", "=", ":", "?", "/", "^", "**"):
            raise statement.error("expected a variable")
        found = _modifier(statement)
        if statement.accept("?") and set(found) == {"fixed"} and FREED not in found["fixed"]:
            found = {"start": found["fixed"]}
        else:
            statement.expect("*")
        if conflict := _merge(modifiers, found):
            raise statement.error(conflict, token)


def _modifier(statement: Statement) -> Modifiers:
    token = statement.peek()
    if token.kind != "name" or token.text == "c" or not statement.sees("(", ahead=1):
        values = _values(statement)
        labels = tuple(value.text if isinstance(value, Token) else None for value in values)
        fixed = tuple(None if isinstance(value, Token) else value for value in values)
        return {kind: given for kind, given in [("label", labels), ("fixed", fixed)] if set(given) != {None}}
    if token.text not in (*_NUMERIC_MODIFIERS, "label", "equal"):
        raise statement.error(f"{token.text}() is not supported", token)
    statement.position += 2
    values = _values(statement)
    while statement.accept(","):
        values += _values(statement)
    statement.expect(")")
    numeric = token.text in _NUMERIC_MODIFIERS
    if any(value != FREED and isinstance(value, Token) == numeric for value in values):
        raise statement.error(f"{token.text}() takes {'numbers' if numeric else 'names'}", token)
    return {token.text: tuple(None if v == FREED else v if numeric else v.text for v in values)}


def _values(statement: Statement) -> list[Any]:
    if statement.peek().text != "c" or not statement.sees("(", ahead=1):
        return [_value(statement)]
    statement.position += 2
    values = [_value(statement)]
    while statement.accept(","):
        values.append(_value(statement))
    statement.expect(")")
    return values


def _value(statement: Statement) -> Token | float | str:
    """A label's token, a number, or FREED."""
    token = statement.peek()
    if token.kind in ("name", "quoted", "text"):
        statement.next()
        if token[:2] == ("name", "NA"):
            return FREED
        return token._replace(text=token.text[1:-1]) if token.kind == "text" else token
    sign = -1.0 if statement.accept("+", "-") == "-" else 1.0
    if statement.accept("("):
        expression = parse_expression(statement)
        statement.expect(")")
        value = math.nan if expression.names else float(expression.evaluate(float))
    else:
        value = float(statement.next().text) if statement.peek().kind == "number" else math.nan
    if not math.isfinite(value):
        raise statement.error("expected a finite number, a label or NA", token)
    return sign * value


def _merge(into: Modifiers, more: Modifiers) -> str:
    """Add modifiers; the result describes a contradiction, if there is one."""
    for kind, values in more.items():
        if into.setdefault(kind, values) != values:
            return f"this parameter is given two different {'label' if kind == 'label' else kind + ' value'}s"
    return ""


def _record(relations: dict[tuple[str, ...], Relation], relation: Relation) -> None:
    """A parameter may be named twice, as in `NA*x + a*x`, to give it several modifiers."""
    ends = sorted((relation.lhs, relation.rhs)) if relation.op == "~~" else (relation.lhs, relation.rhs)
    key = (relation.op, *ends)
    if key not in relations:
        relations[key] = Relation(relation.lhs, relation.op, relation.rhs, {}, relation.line)
        limits.check(len(relations), limits.TABLE_ROWS, "parameters in the model")
    if conflict := _merge(relations[key].modifiers, relation.modifiers):
        name = f"{relation.lhs} {relation.op} {relation.rhs}".strip()
        raise FimlError(f"{name!r} on line {relation.line} of the model: {conflict}. Keep one.")
