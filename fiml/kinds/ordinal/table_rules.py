"""What ordinal variables add to a parameter table: thresholds, and the rows that give each response its scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fiml.common.errors import FimlError
from fiml.common.words import counted, listing
from fiml.model.defaults import Defaults
from fiml.model.relation import Relation
from fiml.model.syntax import Formula, Syntax, parse_hypotheses
from fiml.model.table import ParameterTable, Row, squeeze
from fiml.model.table_rules import TableRules, Tie


@dataclass(frozen=True)
class ResponseRules(TableRules):
    """The normal latent responses behind a model's ordinal variables."""

    labels: Mapping[tuple[str, int], list[str]]  # of the categories, by the variable's name and group
    parameterization: str = "delta"
    free_origins: bool = False  # equal thresholds free the responses' own means, and not the factors'

    @property
    def categories(self) -> Mapping[tuple[str, int], list[str]]:
        return self.labels

    def counts(self, group: int) -> dict[str, int]:
        """The number of thresholds of each ordinal variable in the group."""
        return {name: len(names) - 1 for (name, where), names in self.categories.items() if where == group}

    def scaled(self, model: Syntax, group: int) -> list[str]:
        """The ordinal variables that have a scale factor, and so a residual variance that is a remainder.

        A predictor has none, since its variance is simply fixed.
        """
        delta = self.parameterization == "delta"
        return [name for name in self.counts(group) if delta and name not in model.roles.exogenous]

    def relations(self, relations: list[Relation], model: Syntax, block: int) -> list[Relation]:
        """Add default rows as lavaan does: thresholds after the user's lines, and scale factors before intercepts."""
        relations, counts, scaled = (
            super().relations(relations, model, block),
            self.counts(block),
            self.scaled(model, block),
        )
        for line in model.relations:
            _check_line(line, counts, scaled)
        named, written = {(r.lhs, r.op, r.rhs) for r in relations}, len(model.relations)
        thresholds = [(name, "|", f"t{place + 1}") for name, count in counts.items() for place in range(count)]
        scales = [(name, "~*~", name) for name in scaled]
        first, later = ([Relation(*key) for key in keys if key not in named] for keys in (thresholds, scales))
        added = relations[written:]
        means = next((place for place, relation in enumerate(added) if relation.op == "~1"), len(added))
        return [*relations[:written], *first, *added[:means], *later, *added[means:]]

    def mark(self, rows: list[Row], model: Syntax, block: int) -> None:
        scaled = self.scaled(model, block)
        for row in rows:
            row.remainder = row.is_variance and row.lhs in scaled

    def resolve(self, table: ParameterTable, ties: list[Tie]) -> tuple[list[Tie], list[Formula]]:
        _check_tied_thresholds(table, ties)
        of_remainders = [pair for pair in ties if pair[0].remainder or pair[1].remainder]
        shared = [pair for pair in ties if not (pair[0].remainder or pair[1].remainder)]
        return shared, _remainder_equalities(table, of_remainders)

    def fixed(self, model: Syntax, block: int, defaults: Defaults, equal: Sequence[str]) -> dict[str, float]:
        """The values fixed by default. A response has mean 0 and scale 1, unless group equalities identify them."""
        # Equal thresholds free the factors' means, as equal intercepts do.
        of_factors = [*equal, *(["intercepts"] if "thresholds" in equal and not self.free_origins else [])]
        exempt = set(map(squeeze, defaults.group_partial))
        fixed, scaled = dict(super().fixed(model, block, defaults, of_factors)), self.scaled(model, block)
        named = {f"{r.lhs}{r.op}{r.rhs}" for r in model.relations}
        tied = {
            name: sum(squeeze(f"{name}|t{place + 1}") not in exempt for place in range(count))
            for name, count in self.counts(block).items()
        }
        loaded = {r.rhs for r in model.relations if r.op == "=~" and squeeze(f"{r.lhs}=~{r.rhs}") not in exempt}
        by_loading = loaded - _binary_anchors(model, tied) if "loadings" in equal else set()
        for name, count in tied.items():
            mean, variance = f"{name}~1", f"{name}~~{name}"
            scale, predictor = f"{name}~*~{name}" if name in scaled else variance, name in model.roles.exogenous
            free_origin = free_scale = "thresholds" in equal
            free_origin &= count > 0 and (self.free_origins or predictor or squeeze(mean) in exempt)
            free_scale &= count > free_origin or name in by_loading
            free_scale &= name in scaled or predictor or "residuals" not in equal or squeeze(variance) in exempt
            fixed.pop(mean, None)
            fixed.pop(variance, None)
            wanted = {mean: None if free_origin else 0.0, scale: None if free_scale else 1.0}
            fixed |= {key: value for key, value in wanted.items() if value is not None and key not in named}
        return fixed


def _binary_anchors(model: Syntax, counts: Mapping[str, int]) -> set[str]:
    """The first item of each factor whose items are all binary. With free origins, nothing else gives it a scale."""
    items: dict[str, list[str]] = {}
    for line in model.relations:
        if line.op == "=~":
            items.setdefault(line.lhs, []).append(line.rhs)
    return {names[0] for names in items.values() if all(counts.get(name, 2) < 2 for name in names)}


def _check_line(line: Relation, counts: Mapping[str, int], scaled: Sequence[str]) -> None:
    text = f"'{line.lhs} {line.op} {line.rhs}' on line {line.line}"
    if line.op == "|" and int(line.rhs[1:]) > counts[line.lhs]:
        has = f"{counts[line.lhs] + 1} categories here, and so {counted(counts[line.lhs], 'threshold')}"
        raise FimlError(f"{text} does not exist: {line.lhs!r} has {has}.")
    if line.op == "~*~" and line.lhs not in scaled:
        raise FimlError(
            f'{text} is a scale factor, which only outcomes and indicators have, under parameterization="delta". '
            f"Write its variance instead, as '{line.lhs} ~~ {line.lhs}'."
        )
    if line.op == "~~" and line.lhs == line.rhs and line.lhs in scaled and set(line.modifiers) - {"label", "equal"}:
        raise FimlError(
            f"{text} cannot be fixed, freed or bounded: under delta it is what the model leaves of the variance. "
            f"Use parameterization=\"theta\", or the scale factor '{line.lhs} ~*~ {line.lhs}'."
        )


def _remainder_equalities(table: ParameterTable, ties: Sequence[tuple[Row, Row]]) -> list[Formula]:
    """Write equalities on remainders as constraints, since a remainder has no parameter that could be shared."""
    number = {id(row): f".p{place + 1}." for place, row in enumerate(table.rows)}
    pairs = dict.fromkeys((number[id(one)], number[id(other)]) for one, other in ties if one is not other)
    return parse_hypotheses("\n".join(map(" == ".join, pairs))) if pairs else []


def _check_tied_thresholds(table: ParameterTable, ties: Sequence[tuple[Row, Row]]) -> None:
    """Check that thresholds held equal divide the same categories, since they are tied by number.

    A mismatch across groups is an error, and any other adds a caveat or a note to the table.
    """
    unlike, misplaced = dict[str, None](), dict[frozenset[str], str]()
    for one, other in ties:
        if one.op == other.op == "|":
            first, second = (table.categories[row.lhs, row.group] for row in (one, other))
            if first != second and one.lhs == other.lhs:
                has = (
                    f"{listing(names, 20)} in group {table.group_names[row.group]!r}"
                    for names, row in ((first, one), (second, other))
                )
                raise FimlError(
                    f"The thresholds of {one.lhs!r} cannot be equal across groups: it has the categories "
                    f"{', but '.join(has)}. Merge categories until the groups have the same."
                )
            cuts = [names[int(row.rhs[1:]) - 1 :][:2] for names, row in ((first, one), (second, other))]
            # One scale, of which a wave lacks a category; and not two items that are coded in their own ways.
            if cuts[0] != cuts[1] and first != second and set(first) & set(second):
                sides = (
                    f"'{row.lhs} | {row.rhs}' divides {listing(cut)}"
                    for row, cut in zip((one, other), cuts, strict=True)
                )
                misplaced.setdefault(frozenset((one.lhs, other.lhs)), ", but ".join(sides))
            elif first != second:
                unlike |= dict.fromkeys((one.lhs, other.lhs))
    if misplaced:
        table.caveats.append(
            f"Thresholds that are held equal are not the same cut: {'; '.join([*misplaced.values()][:4])}. Thresholds "
            "are numbered among the categories that some row chose. Merge categories until the variables have the "
            "same, or tie the thresholds that divide the same two."
        )
    elif unlike:
        table.notes.append(
            f"{listing(unlike)} share thresholds, but have different categories. Thresholds are numbered among the "
            "categories that were chosen; check that those tied divide the same two."
        )
