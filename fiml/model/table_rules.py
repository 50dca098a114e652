"""Hooks by which a kind of model changes how its syntax becomes a parameter table."""

from collections.abc import Iterable, Mapping, Sequence

from fiml.common.errors import FimlError
from fiml.model.blocks import Block
from fiml.model.defaults import Defaults, fixed_by_default
from fiml.model.relation import Relation
from fiml.model.syntax import ORDINAL_OPERATORS, Formula, Syntax
from fiml.model.table import ParameterTable, Row

Tie = tuple[Row, Row]


class TableRules:
    """The rules for a single-level model of continuous variables. `block` is an index into the table's blocks."""

    @property
    def categories(self) -> Mapping[tuple[str, int], list[str]]:
        """Each ordinal variable's categories in order, by its name and group."""
        return {}

    def blocks(self, models: list[Syntax], groups: Sequence[str]) -> tuple[list[Syntax], list[Block]]:
        """Given each group's model, return the model of each of the table's blocks, and the blocks themselves."""
        return models, list(map(Block, groups))

    def relations(self, relations: list[Relation], model: Syntax, block: int) -> list[Relation]:
        """Return a block's stated and default relations, with any that this kind of model adds."""
        for line in model.relations:
            if line.op in ORDINAL_OPERATORS and (line.lhs, block) not in self.categories:
                raise FimlError(
                    f"'{line.lhs} {line.op} {line.rhs}' on line {line.line} needs {line.lhs!r} to be an ordinal column "
                    "of the data. Name it in ordered=."
                )
        return relations

    def fixed(self, model: Syntax, block: int, defaults: Defaults, equal: Sequence[str]) -> dict[str, float]:
        """The values that the defaults fix, by each row's key. `equal` is what this block shares with the first."""
        return fixed_by_default(model, defaults, equal)

    def fixed_beside(self, fixed: dict[str, float], model: Syntax, others: list[Syntax]) -> dict[str, float]:
        """Adjust the result of `fixed` for the models of the group's other blocks."""
        return fixed

    def mark(self, rows: list[Row], model: Syntax, block: int) -> None:
        """Set any fields of a block's rows that are specific to this kind of model."""

    def notes(self, relations: list[Relation], model: Syntax, others: list[Syntax]) -> Iterable[str]:
        return ()

    def resolve(self, table: ParameterTable, ties: list[Tie]) -> tuple[list[Tie], list[Formula]]:
        """Split the equalities into ties whose rows can share one parameter, and constraints that replace the rest."""
        return ties, []
