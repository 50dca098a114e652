"""Rewriting a model so that each categorical predictor becomes its dummy variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.model.relation import Relation
from fiml.model.syntax import Syntax


def expand_dummies(
    syntax: Syntax, dummies: Mapping[str, Sequence[str]], targets: Mapping[str, Sequence[str]] | None = None
) -> Syntax:
    """With `targets`, `dummies` replaces a variable only where it predicts, and `targets` where it is predicted."""
    if not dummies:
        return syntax
    relations: list[Relation] = []
    for relation in syntax.relations:
        predicted = dummies if targets is None else targets
        sides = {"=~": (dummies, predicted), "~": (predicted, dummies)}.get(relation.op, (predicted, predicted))
        left, right = (side.get(name) or [name] for side, name in zip(sides, (relation.lhs, relation.rhs), strict=True))
        right = [relation.rhs] if relation.op == "|" else right
        if relation.modifiers not in ({}, {"fixed": (0.0,)}) and len(left) * len(right) > 1:
            several = left if len(left) > 1 else right
            raise FimlError(
                f"Line {relation.line} puts one label or value on the dummy variables {listing(several)}. "
                "Make the dummies as columns of the data, and give each its own."
            )
        relations += [replace(relation, lhs=lhs, rhs=rhs) for lhs in left for rhs in right]
    products = {column: parts for name, parts in syntax.products.items() for column in dummies.get(name, [name])}
    return replace(syntax, relations=relations, products=products)
