"""What `level:` blocks and `rv()` mean for a model's lines.

A variable that both levels name is the sum of a part within and a part between clusters. A random slope is one more
variable of level 2.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.model.blocks import BETWEEN, WITHIN, Block
from fiml.model.modifiers import FREED
from fiml.model.relation import Relation
from fiml.model.syntax import ORDINAL_OPERATORS, Syntax
from fiml.model.table_rules import TableRules


@dataclass(frozen=True)
class LevelRules(TableRules):
    slopes: list[str]  # the random ones, of all groups

    def blocks(self, models: list[Syntax], groups: Sequence[str]) -> tuple[list[Syntax], list[Block]]:
        blocks = [Block(group, level) for group in groups for level in (WITHIN, BETWEEN)]
        return [part for model in models for part in _by_level(model)], blocks

    def fixed_beside(self, fixed: dict[str, float], model: Syntax, others: list[Syntax]) -> dict[str, float]:
        return _fixed_at_level(fixed, model, others[0], self.slopes)

    def notes(self, relations: list[Relation], model: Syntax, others: list[Syntax]) -> Iterable[str]:
        return _slope_notes(others[0], relations) if model.relations[0].level == BETWEEN else ()


def _by_level(model: Syntax) -> list[Syntax]:
    """Split one group's model into its two levels. A slope that level 2 omits gets a variance and a mean there."""
    within, between = model.level(WITHIN), model.level(BETWEEN)
    if not within.relations or not (between.relations or model.slopes):
        raise FimlError(
            "A two-level model needs relations under both 'level: 1' and 'level: 2'. For a random intercept alone, "
            "write 'y ~~ y' under 'level: 2'."
        )
    if ordinal := [line.lhs for line in model.relations if line.op in ORDINAL_OPERATORS]:
        raise FimlError(f"Ordinal variables such as {ordinal[0]!r} cannot go with two levels.")
    named = {name for line in between.relations for name in (line.lhs, line.rhs)}
    unnamed = [Relation(name, "~~", name, level=BETWEEN) for name in model.slopes if name not in named]
    between = replace(between, relations=[*between.relations, *unnamed])
    for line in within.relations:
        if "rv" in line.modifiers:
            _check_slope(line, within, between)
    return [within, between]


def _check_slope(line: Relation, within: Syntax, between: Syntax) -> None:
    (name,), about = line.modifiers["rv"], f"The random slope on line {line.line}"
    if name in (*within.roles.lines, *between.roles.latent):
        raise FimlError(f"{about} is called {name!r}, and so is a variable. Give the slope another name.")
    if line.rhs not in within.roles.predictors:
        kind = "latent" if line.rhs in within.roles.latent else "itself predicted at level 1"
        raise FimlError(f"{about} needs an observed predictor, and {line.rhs!r} is {kind}.")
    if len(line.modifiers) > 1:
        raise FimlError(f"{about} takes no other modifier. Label or fix it at level 2, as in '{name} ~ a*1'.")
    if line.rhs in between.roles.lines:
        raise FimlError(
            f"{about} is on {line.rhs!r}, so that cannot also be split between the levels. At level 2, use its "
            "cluster means, as a column of their own."
        )


def _fixed_at_level(fixed: dict[str, float], model: Syntax, other: Syntax, slopes: list[str]) -> dict[str, float]:
    """The values fixed by default at one level.

    A variable at both levels has its intercept at level 2, and a random slope's mean and variance are always free.
    """
    if model.relations[0].level == BETWEEN:
        free = {key for name in slopes for key in (f"{name}~1", f"{name}~~{name}")}
        return {key: value for key, value in fixed.items() if key not in free}
    split = [name for name in model.roles.observed if name in other.roles.observed]
    factors = [name for name in model.roles.latent if _has_mean_between(name, model, other)]
    named = {line.lhs for line in model.relations if line.op == "~1"}
    return fixed | {f"{name}~1": 0.0 for name in (*split, *factors) if name not in named}


def _has_mean_between(factor: str, within: Syntax, between: Syntax) -> bool:
    """Whether level-2 factors can stand in for this level-1 factor's mean.

    If its loadings are all fixed, only a factor with the same loadings can.
    """
    loadings, others = _loadings(factor, within), [_loadings(name, between) for name in between.roles.latent]
    if loadings and None not in loadings.values():
        return loadings in others
    items = [name for name in loadings if name in between.roles.observed]
    return bool(items) and set(items) <= set(between.roles.indicators)


def _loadings(factor: str, model: Syntax) -> dict[str, object]:
    """A factor's loadings by indicator, leaving out those fixed at 0. None marks a free loading."""
    given = {line.rhs: line.modifiers.get("fixed") for line in model.relations if (line.lhs, line.op) == (factor, "=~")}
    return {name: None if value == (FREED,) else value for name, value in given.items() if value != (0,)}


def _slope_notes(within: Syntax, between: list[Relation]) -> Iterator[str]:
    """Yield a note if a random slope does not covary with its intercept. `between` includes the default relations."""
    covarying = {frozenset((line.lhs, line.rhs)) for line in between}
    at_both = {line.lhs for line in between}
    pairs = ((line.lhs, line.modifiers["rv"][0]) for line in within.relations if "rv" in line.modifiers)
    if apart := [f"{y} ~~ {slope}" for y, slope in pairs if y in at_both and {y, slope} not in covarying]:
        yield (
            f"As in Mplus, a random slope does not covary with its intercept unless level 2 says so. Add "
            f"{listing(apart, most=4)}, or the fit depends on where the predictor's 0 lies."
        )
