"""Checking definitions and constraints against the labels of a parameter table."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.model.syntax import Formula
from fiml.model.table import ParameterTable


def sort_formulas(formulas: Sequence[Formula], table: ParameterTable) -> tuple[dict[str, Formula], list[Formula]]:
    """The definitions by name, and the constraints."""
    definitions = dict(table.definitions)
    for formula in formulas:
        if formula.op == ":=":
            if formula.lhs in definitions or formula.lhs in table.by_label:
                raise FimlError(f"{formula.lhs!r} on line {formula.line} is already in use. Choose another name.")
            definitions[formula.lhs] = formula
    for formula in formulas:
        for name in formula.expression.names:
            if name not in definitions and name not in table.by_label and name not in table.by_name:
                known = [*definitions, *dict.fromkeys(row.label for row in table.rows if row.label)]
                hint = suggestion(name, known) or "Label a parameter by writing, for instance, y ~ a*x."
                raise FimlError(f"{name!r} on line {formula.line} is not a label or a defined name. {hint}")
    _check_depth(definitions)
    constraints = [formula for formula in formulas if formula.op != ":="]
    bounds = sum((row.lower is not None) + (row.upper is not None) for row in table.rows)
    limits.check(len(constraints) + bounds, limits.CONSTRAINTS, "constraints")
    limits.check(len(definitions), limits.FREE_PARAMETERS, "definitions")
    return definitions, constraints


def _check_depth(definitions: dict[str, Formula]) -> None:
    uses = {name: set(formula.expression.names) & definitions.keys() for name, formula in definitions.items()}
    depth: dict[str, int] = {}
    try:
        for name in TopologicalSorter(uses).static_order():
            depth[name] = 1 + max((depth[used] for used in uses[name]), default=0)
            limits.check(depth[name], limits.NESTING, "levels of nested definitions")
    except CycleError as error:
        raise FimlError(f"The definition of {listing(error.args[1][1:])} is circular.") from None
