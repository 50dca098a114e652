"""lavaan's model syntax, read into relations and formulas."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.model.expressions import Expression, parse_expression
from fiml.model.modifiers import FREED, Modifiers, merge_modifiers, parse_modifier
from fiml.model.relation import Relation
from fiml.model.roles import Roles
from fiml.model.tokens import Statement, Token, statements

ORDINAL_OPERATORS = ("|", "~*~")  # thresholds and scale factors
_MPLUS_OPERATORS = {"BY": "=~", "ON": "~", "WITH": "~~"}
_LEVELS = {"1": 1, "within": 1, "2": 2, "between": 2}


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
    phantoms: list[Relation] = field(default_factory=list)  # latent variables without indicators: f =~ 0
    blocks: list[str] = field(default_factory=list)  # the labels of the `group:` lines
    products: dict[str, tuple[str, ...]] = field(default_factory=dict)  # 'a:b', and its parts

    @cached_property
    def roles(self) -> Roles:
        return Roles.of(self.relations, self.phantoms)

    @property
    def latent_products(self) -> list[str]:
        return [name for name, parts in self.products.items() if {name, *parts} & set(self.roles.latent)]

    @cached_property
    def specifications(self) -> dict[str, Any]:
        """A cache of what was built from this syntax, keyed by the options and names used.

        Its values must not change.
        """
        return {}

    def block(self, number: int) -> Syntax:
        relations, phantoms = (
            [line for line in lines if line.block == number] for lines in (self.relations, self.phantoms)
        )
        return Syntax(relations, [], phantoms)

    def level(self, number: int) -> Syntax:
        relations, phantoms = (
            [line for line in lines if line.level == number] for lines in (self.relations, self.phantoms)
        )
        return Syntax(relations, [], phantoms)

    @property
    def has_levels(self) -> bool:
        return self.relations[0].level > 0

    @cached_property
    def slopes(self) -> list[str]:
        """The names of the random slopes, as rv() gives them."""
        return list(dict.fromkeys(line.modifiers["rv"][0] for line in self.relations if "rv" in line.modifiers))

    @property
    def columns(self) -> list[str]:
        """The observed variables that the data must have."""
        return [name for name in self.roles.observed if name not in self.slopes]


def parse(text: str) -> Syntax:
    relations: dict[tuple[Any, ...], Relation] = {}
    syntax, levels = Syntax([], []), list[int]()
    for statement in statements(text):
        kind, label = _block_label(statement)
        if kind == "group":
            if label in syntax.blocks or (relations and not syntax.blocks):
                raise statement.error("each group needs one block, and every relation must stand in a block")
            syntax.blocks.append(label)
            levels = []
        elif kind:
            levels.append(_level(statement, label, levels))
        if kind:
            continue
        _refuse_other_notations(statement)
        operator = _operator(statement)
        if operator.text in ("=~", "<~", "~", "~~", *ORDINAL_OPERATORS):
            for found in _relations(statement, operator.text, syntax.products):
                relation = replace(found, block=len(syntax.blocks) - 1) if syntax.blocks else found
                relation = replace(relation, level=levels[-1]) if levels else relation
                if "rv" in relation.modifiers:
                    _check_rv(statement, relation)
                if relation.op == "phantom":
                    syntax.phantoms.append(relation)
                else:
                    _record(relations, relation)
        else:
            syntax.formulas.append(_formula(statement, operator))
        if statement.peek().kind != "end":
            raise statement.error(f"unexpected {statement.peek().text!r}")
    if not relations:
        raise FimlError("The model relates no variables. Write at least one line such as 'y ~ x'.")
    syntax.relations.extend(relations.values())
    if any(line.level for line in syntax.relations) and (loose := syntax.level(0).relations):
        raise FimlError(f"Line {loose[0].line} of the model stands under no 'level:' line, and others do.")
    if empty := [label for number, label in enumerate(syntax.blocks) if not syntax.block(number).relations]:
        raise FimlError(f"The block 'group: {empty[0]}' relates no variables. Give each group its model.")
    return syntax


def _refuse_other_notations(statement: Statement) -> None:
    """Answer lme4's `(1 | school)` and Mplus's `y ON x` with what to write here. Neither could be parsed otherwise."""
    depth, operators = 0, [token for token in statement.tokens if token.kind == "operator"]
    for token in statement.tokens:
        depth += (token[:2] == ("symbol", "(")) - (token[:2] == ("symbol", ")"))
        if depth > 0 and token[:2] == ("operator", "|"):
            raise statement.error(
                "a term such as (1 | school) is lme4's. Here, put the fixed part under 'level: 1' and 'y ~~ y' under "
                "'level: 2', write rv(\"s\")*x for a random slope, and name the clusters' column in cluster=",
                token,
            )
        if not operators and token.kind == "name" and (ours := _MPLUS_OPERATORS.get(token.text.upper())):
            raise statement.error(f"{token.text} is Mplus's. Here, write {ours}, with + between the variables", token)


def _block_label(statement: Statement) -> tuple[str, str]:
    """Return the kind and the label of a line such as `group: 1`, or two empty strings for any other line."""
    kind = statement.peek().text.lower()
    if kind not in ("level", "group", "block", "class") or not statement.sees(":", ahead=1):
        return "", ""
    relates = any(token.kind == "operator" for token in statement.tokens)
    if relates and statement.peek(2).kind == "name" and statement.peek(3).kind in ("operator", "symbol"):
        return "", ""  # a product
    if kind not in ("group", "level"):
        raise statement.error(f"'{statement.peek().text}:' blocks are not supported")
    if relates or statement.peek(2).kind == "end":
        raise statement.error(f"expected '{kind}:' and a label, on a line of their own")
    return kind, statement.source[statement.peek(2).offset : statement.tokens[-1].offset].strip().strip("\"'`")


def _level(statement: Statement, label: str, earlier: list[int]) -> int:
    """Return the number of the level that a `level:` line starts. Names of the user's own are numbered in order."""
    level = _LEVELS.get(label.lower()) or (int(label) if label.isdecimal() else len(earlier) + 1)
    if level not in _LEVELS.values():
        raise statement.error("the levels are 1 and 2; three levels and crossed clusters are not supported")
    if level in earlier:
        raise statement.error(f"level {level} already has a block")
    return level


def _check_rv(statement: Statement, relation: Relation) -> None:
    names = relation.modifiers["rv"]
    if relation.level != 1 or relation.op != "~":
        raise statement.error("rv() makes a random slope, and belongs in a '~' line under 'level: 1'")
    if len(names) > 1 or not names[0]:
        raise statement.error("rv() takes one name")


def parse_hypotheses(text: str) -> list[Formula]:
    """Parse equations among labels, such as `a == 0`. Any other statement is an error."""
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
    operator = next((token for token in statement.tokens if token.kind == "operator"), None)
    if operator is None:
        equals = next((token for token in statement.tokens if token[:2] == ("symbol", "=")), None)
        raise statement.error("expected one of =~, <~, ~, ~~, |, ~*~, :=, ==, < and >", equals or statement.tokens[-1])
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


def _relations(statement: Statement, op: str, products: dict[str, tuple[str, ...]]) -> list[Relation]:
    left = _terms(statement, products)
    for token, modifiers in left:
        if modifiers:
            raise statement.error("modifiers belong on the right of the operator", token)
    if statement.peek().kind != "operator":
        raise statement.error(f"expected '+' or {op!r}; put `backquotes` around a name with spaces")
    statement.next()
    right = _terms(statement, products)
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
    if op == "|" and not re.fullmatch("t[1-9][0-9]?", rhs.text):
        raise statement.error("expected a threshold: t1, t2 and so on", rhs)
    if op == "~*~" and lhs.text != rhs.text:
        raise statement.error(f"a scale factor is written '{lhs.text} ~*~ {lhs.text}'", rhs)
    if op not in ("~~", *ORDINAL_OPERATORS) and lhs.text == rhs.text:
        raise statement.error(f"{lhs.text!r} cannot depend on itself", rhs)
    return Relation(lhs.text, op, rhs.text, modifiers, rhs.line)


def _terms(statement: Statement, products: dict[str, tuple[str, ...]]) -> list[tuple[Token, Modifiers]]:
    """Parse variables joined by `+`, each with its modifiers. As in R, a `+` may also come first, or twice."""
    terms: list[tuple[Token, Modifiers]] = []
    while not terms or statement.sees("+"):
        while statement.accept("+"):
            pass
        modifiers = _modifiers(statement)
        terms.append((_variable(statement, products), modifiers))
    return terms


def _modifiers(statement: Statement) -> Modifiers:
    """Parse and merge any number of `modifier *` prefixes, stopping at the variable."""
    modifiers: Modifiers = {}
    while True:
        token = statement.peek()
        onward = ("*", "?", "(", "/", "^", "**") if token.kind == "number" else ("*", "?", "(")
        if token.kind in ("name", "quoted", "number") and not statement.sees(*onward, ahead=1):
            return modifiers
        if token.kind in ("end", "operator") or statement.sees("+", "*", ")", ",", "=", ":", "?", "/", "^", "**"):
            raise statement.error("expected a variable")
        found = parse_modifier(statement)
        if statement.accept("?") and set(found) == {"fixed"} and FREED not in found["fixed"]:
            found = {"start": found["fixed"]}
        else:
            statement.expect("*")
        if conflict := merge_modifiers(modifiers, found):
            raise statement.error(conflict, token)


def _variable(statement: Statement, products: dict[str, tuple[str, ...]]) -> Token:
    """Parse a variable, or a product such as `a:b`.

    A product keeps the name that it was first given, even if its parts later come in another order.
    """
    token = statement.next()
    parts = [token.text]
    while statement.accept(":"):
        if token.kind == "number" or statement.peek().kind not in ("name", "quoted"):
            raise statement.error("expected a variable on each side of ':'")
        parts.append(statement.next().text)
    if len(parts) == 1:
        return token
    name = next((name for name, known in products.items() if sorted(known) == sorted(parts)), ":".join(parts))
    products.setdefault(name, tuple(parts))
    return token._replace(kind="name", text=name)


def _record(relations: dict[tuple[Any, ...], Relation], relation: Relation) -> None:
    """Add a relation, merging its modifiers with those of any earlier mention, as in `NA*x + a*x`."""
    ends = sorted((relation.lhs, relation.rhs)) if relation.op == "~~" else (relation.lhs, relation.rhs)
    key = (relation.block, relation.level, relation.op, *ends)
    if key not in relations:
        relations[key] = Relation(
            relation.lhs, relation.op, relation.rhs, {}, relation.line, relation.block, relation.level
        )
        limits.check(len(relations), limits.TABLE_ROWS, "parameters in the model")
    if conflict := merge_modifiers(relations[key].modifiers, relation.modifiers):
        name = f"{relation.lhs} {relation.op} {relation.rhs}".strip()
        raise FimlError(f"{name!r} on line {relation.line} of the model: {conflict}. Keep one.")
