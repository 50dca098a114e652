"""The rows of a factored model's table: none for what is conditioned on, and those of the default equations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from fiml.common.errors import FimlError
from fiml.kinds.factored.variables import NORMAL, Variable
from fiml.model.defaults import Defaults
from fiml.model.relation import Relation
from fiml.model.syntax import Syntax
from fiml.model.table import Row
from fiml.model.table_rules import TableRules


@dataclass(frozen=True)
class FactoredRules(TableRules):
    variables: Sequence[Variable]
    groups: int
    mediators: set[str]  # predicted variables that are parts of products, and so are not among the outcomes that covary

    @cached_property
    def of_target(self) -> dict[str, Variable]:
        return {target: variable for variable in self.variables for target in variable.targets}

    @property
    def categories(self) -> Mapping[tuple[str, int], list[str]]:
        ordinal = [variable for variable in self.variables if variable.family == "ordinal"]
        return {(variable.name, group): list(variable.labels) for variable in ordinal for group in range(self.groups)}

    def relations(self, relations: list[Relation], model: Syntax, block: int) -> list[Relation]:
        for line in model.relations:
            self._check(line)
        kept = [line for line in relations if line.line or self._is_a_default(line)]
        named = {(line.lhs, line.op, line.rhs) for line in kept}
        return kept + [Relation(*key) for key in self._additions() if key not in named]

    def _check(self, line: Relation) -> None:
        text, variable = f"'{line.lhs} {line.op} {line.rhs}' on line {line.line}", self.of_target.get(line.lhs)
        if line.op in ("<~", "~*~"):
            raise FimlError(f"{text} cannot go with family= or exact products. Write a regression in its place.")
        if line.op == "|":
            cuts = (
                [f"t{k}" for k in range(1, len(variable.labels))] if variable and variable.family == "ordinal" else []
            )
            if line.rhs not in cuts:
                raise FimlError(f'{text} names a threshold that does not exist. Only the family "ordinal" has them.')
        if line.op == "~1" and variable and variable.family == "ordinal":
            raise FimlError(f"{text} gives an ordinal variable an intercept, and its thresholds take that place.")
        for name in (line.lhs, line.rhs) if line.op == "~~" else ():
            variable = self.of_target.get(name)
            if variable is None or not (variable.family == NORMAL or (variable.has_variance and line.lhs == line.rhs)):
                raise FimlError(
                    f"{text} needs a normal residual, and {name!r} has none. Let the two variables share a factor, or "
                    "let one predict the other."
                )

    def _is_a_default(self, line: Relation) -> bool:
        """Whether to keep a relation that lavaan's defaults add."""
        first, second = (self.of_target.get(name) for name in (line.lhs, line.rhs))
        if first is None or first.default_on is not None:
            return False
        if line.op == "~1":
            return first.family != "ordinal"
        if line.lhs == line.rhs:
            return first.has_variance
        if second is None or second.default_on is not None or {first.family, second.family} != {NORMAL}:
            return False
        return not {first.name, second.name} & self.mediators

    def _additions(self) -> Iterator[tuple[str, str, str]]:
        columns = {variable.name: variable.columns for variable in self.variables}
        for variable in self.variables:
            name, sources = variable.name, [column for on in variable.default_on or () for column in columns[on]]
            yield from ((target, "~", source) for source in sources for target in variable.targets)
            if variable.family == "ordinal":
                yield from ((name, "|", f"t{k}") for k in range(1, len(variable.labels)))
            else:
                yield from ((target, "~1", "") for target in variable.targets)
            if variable.has_variance:
                yield name, "~~", name
        normal = [one.name for one in self.variables if one.default_on is not None and one.family == NORMAL]
        yield from ((first, "~~", second) for first, second in combinations(normal, 2))

    def fixed(self, model: Syntax, block: int, defaults: Defaults, equal: Sequence[str]) -> dict[str, float]:
        """Equal thresholds free the factors' means, as equal intercepts do."""
        return super().fixed(model, block, defaults, [*equal, *["intercepts"] * ("thresholds" in equal)])

    def mark(self, rows: list[Row], model: Syntax, block: int) -> None:
        """The default equations are only a device, so tables leave them out, and no group_equal ties them."""
        for row in rows:
            variable = self.of_target.get(row.target)
            row.hidden |= variable is not None and variable.default_on is not None
            if row.is_variance and row.fixed == 0:
                raise FimlError(
                    f"{row.key!r} is fixed at 0, and with family= or exact products each such variance must be above "
                    "0. Free it or, for a factor with one indicator, use the indicator itself."
                )
