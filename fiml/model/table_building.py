"""From parsed syntax to a full parameter table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError, check_choice
from fiml.common.words import counted, listing
from fiml.model.defaults import Defaults, with_default_relations
from fiml.model.formulas import sort_formulas
from fiml.model.kind import Kind
from fiml.model.modifiers import FREED
from fiml.model.relation import Relation
from fiml.model.roles import Roles
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable, Row, squeeze
from fiml.model.table_rules import TableRules
from fiml.model.ties import GROUP_EQUAL, number_parameters, ties_across_groups, ties_by_label


def build_table(
    syntax: Syntax, defaults: Defaults, kind: Kind, groups: Sequence[str] = ("",), rules: TableRules | None = None
) -> ParameterTable:
    rules = rules or TableRules()
    if "thresholds" in defaults.group_equal and not rules.categories:
        raise FimlError('group_equal="thresholds" needs ordinal variables. Name them in ordered=.')
    roles, (models, notes) = syntax.roles, _model_of_each(syntax, groups)
    models, blocks = rules.blocks(models, groups)
    if len(models) > 1:
        _check_latent_throughout(models, roles)
    table = ParameterTable(
        [],
        [*syntax.columns, *defaults.auxiliary, *syntax.slopes],
        roles.latent,
        blocks,
        auxiliary=list(defaults.auxiliary),
        notes=notes,
        products=dict(syntax.products),
        categories=dict(rules.categories),
        kind=kind,
    )
    equal_to: list[tuple[Row, str]] = []
    markers: list[Row] = []
    for group, model in enumerate(models):
        number = list(groups).index(blocks[group].group)
        others = [models[place] for place in table.blocks_beside(group) if place != group]
        _check(model, model.roles, defaults)
        relations = with_default_relations(model, defaults, [*roles.latent, *table.observed])
        relations = rules.relations(relations, model, group)
        limits.check(len(table.rows) + len(relations), limits.TABLE_ROWS, "parameters in the model")
        # As in lavaan, blocks must free their factors' means and variances themselves.
        equal = defaults.group_equal if number and not syntax.blocks else ()
        fixed = rules.fixed(model, group, defaults, equal)
        given = rules.fixed_beside(fixed, model, others)
        rows = [_row(relation, number, len(groups), given, defaults) for relation in relations]
        pairs = list(zip(rows, relations, strict=True))
        markers += [row for row, line in pairs if row.op == "=~" and row.fixed and "fixed" not in line.modifiers]
        equal_to += [(row, name) for row, line in pairs if (name := _in_group(line, "equal", number, len(groups)))]
        block = [*rows, *_placeholders(table, model.roles, group)]
        for row in block:
            row.group, row.level, row.group_number = group, blocks[group].level, number
        rules.mark(block, model, group)
        table.rows.extend(block)
        table.exogenous.update((name, group) for name in model.roles.exogenous)
        unasked = ((name, group) for name in _unasked_zeros(model, rows, fixed))
        table.zero_intercepts.extend(variable for variable in unasked if variable not in table.categories)
        remarks = [*_notes(relations, model.roles, 1 if syntax.blocks else len(groups))]
        remarks += rules.notes(relations, model, others)
        notes += [note for note in remarks if note not in notes]
    if syntax.blocks and "loadings" in defaults.group_equal:
        _check_markers(markers, table, defaults)
    ties, of_ties = rules.resolve(table, [*ties_by_label(table, equal_to), *ties_across_groups(table, defaults)])
    number_parameters(table.rows, ties)
    definitions, constraints = sort_formulas(syntax.formulas, table)
    return replace(table, definitions=definitions, constraints=constraints + of_ties)


def absent_variables(syntax: Syntax, groups: Sequence[str]) -> set[tuple[str, int]]:
    """The observed variables that a group's block lacks."""
    models = enumerate(_model_of_each(syntax, groups)[0])
    return {(name, group) for group, model in models for name in syntax.columns if name not in model.roles.lines}


def _model_of_each(syntax: Syntax, groups: Sequence[str]) -> tuple[list[Syntax], list[str]]:
    """Return each group's model, and notes on how the `group:` blocks were matched to the groups.

    Blocks are matched by label if their labels are the groups' names, and otherwise by position.
    """
    if not syntax.blocks:
        return [syntax] * len(groups), []
    if len(syntax.blocks) != len(groups):
        found = "name the grouping column with group=" if list(groups) == [""] else f"the groups are {listing(groups)}"
        raise FimlError(f"The model has {counted(len(syntax.blocks), 'block')}, and needs one for each group: {found}.")
    labels, notes = syntax.blocks, []
    if set(labels) != set(groups):
        if misplaced := [
            label
            for label, name in zip(labels, groups, strict=True)
            if label in groups and label != name and not label.isdigit()
        ]:
            raise FimlError(
                f"'group: {misplaced[0]}' is a group's label, but not all blocks have one. The groups are "
                f"{listing(groups)}."
            )
        pairs = ", ".join(f"{label!r} is {name!r}" for label, name in zip(labels, groups, strict=True))
        notes, labels = (
            [f"The blocks were matched to the groups by position, in order of first appearance: {pairs}."],
            list(groups),
        )
    elif labels != list(groups):
        notes = [
            "The blocks were matched to the groups by label. lavaan would go by position, and so fit another model."
        ]
    return [syntax.block(labels.index(name)) for name in groups], notes


def _check_latent_throughout(models: list[Syntax], roles: Roles) -> None:
    if mixed := [name for model in models for name in model.roles.observed if name in roles.latent]:
        raise FimlError(f"{mixed[0]!r} is latent in one block and observed in another. Give the two different names.")


def _placeholders(table: ParameterTable, roles: Roles, group: int) -> Iterator[Row]:
    """Yield hidden rows for the variables that a block lacks, and record those in `table.absent`.

    Such a variable is never observed there, and is independent of the others.
    """
    for name in (*table.observed, *table.latent):
        if name not in roles.lines and name not in roles.latent and name not in table.auxiliary:
            table.absent.add((name, group))
            yield from (
                Row(name, "~~", name, group, fixed=1.0, hidden=True),
                Row(name, "~1", "", group, fixed=0.0, hidden=True),
            )


def _unasked_zeros(model: Syntax, rows: list[Row], fixed: dict[str, float]) -> list[str]:
    """Return the observed variables whose intercepts are fixed at 0 by default.

    A growth model's repeated measures are left out, because their zero intercepts are intended.
    """
    has_factor_means = any(row.op == "~1" and row.lhs in model.roles.latent and row.fixed != 0 for row in rows)
    waves = {
        r.rhs
        for r in model.relations
        if r.op == "=~" and has_factor_means and set(r.modifiers.get("fixed", ())) - {FREED, 0}
    }
    return [name for name in model.roles.observed if f"{name}~1" in fixed and name not in waves]


def _check(syntax: Syntax, roles: Roles, defaults: Defaults) -> None:
    for name in defaults.group_equal:
        check_choice("group_equal", name, GROUP_EQUAL)
    if inside := [name for name in defaults.auxiliary if name in roles.lines]:
        raise FimlError(f"{listing(inside)} cannot be auxiliary and in the model too. Remove it from one.")
    limits.check(len(roles.observed) + len(defaults.auxiliary), limits.OBSERVED_VARIABLES, "observed variables")
    loadings = {(r.rhs, r.lhs) for r in syntax.relations if r.op == "=~"}
    for r in syntax.relations:
        if r.op == "~" and (r.lhs, r.rhs) in loadings:
            raise FimlError(f"'{r.lhs} ~ {r.rhs}' on line {r.line} repeats '{r.rhs} =~ {r.lhs}'. Keep one.")


def _check_markers(markers: list[Row], table: ParameterTable, defaults: Defaults) -> None:
    """Refuse a marker loading that is fixed in one block and free in another, since group_equal cannot tie it."""
    exempt = set(map(squeeze, defaults.group_partial))
    free = {(row.key, row.level) for row in table.rows if row.fixed is None and row.key not in exempt}
    if key := next((row.key for row in markers if (row.key, row.level) in free), None):
        raise FimlError(
            f"{key!r} is fixed at 1 in one block and free in another, so group_equal cannot tie it. Start each block "
            "with the same indicator or, where a block lacks it, free that block's first loading with NA*."
        )


def _in_group(relation: Relation, kind: str, group: int, groups: int) -> Any:
    values = relation.modifiers.get(kind, (None,))
    if len(values) not in (1, groups):
        raise FimlError(
            f"Line {relation.line} of the model gives {len(values)} values in c(...), but there "
            + (f"are {groups} groups." if groups > 1 else "is one group. Name the grouping column with group=.")
        )
    return values[group % len(values)]


def _row(relation: Relation, group: int, groups: int, fixed: dict[str, float], defaults: Defaults) -> Row:
    row = Row(relation.lhs, relation.op, relation.rhs, group)
    row.hidden = row.target in defaults.auxiliary or row.source in defaults.auxiliary
    row.fixed = fixed.get(row.key)
    if "rv" in relation.modifiers:
        row.fixed, row.hidden, row.slope = 0.0, True, relation.modifiers["rv"][0]
    elif relation.modifiers:
        given, label, row.start, row.lower, row.upper = (
            _in_group(relation, kind, group, groups) for kind in ("fixed", "label", "start", "lower", "upper")
        )
        row.label = label or ""
        if given is not None:
            row.fixed = None if given == FREED else given
        if row.lower is not None and row.upper is not None and row.lower > row.upper:
            raise FimlError(f"On line {relation.line}, the lower bound of {row.key!r} exceeds its upper bound.")
    return row


def _notes(relations: list[Relation], roles: Roles, groups: int) -> Iterator[str]:
    shared = [r.modifiers["label"][0] for r in relations if len(r.modifiers.get("label", ())) == 1]
    if groups > 1 and shared:
        yield (
            f"A single label ({listing(dict.fromkeys(shared))}) holds its parameter equal in all groups. "
            "Write c(a1, a2)* to let it differ, or c(a, a)* to say that equality is meant."
        )
    if loose := [
        f"{r.lhs} ~~ {r.rhs}"
        for r in relations
        if r.op == "~~" and r.lhs != r.rhs and not r.line and {r.lhs, r.rhs} & set(roles.composites)
    ]:
        yield (
            f"As in lavaan, {listing(loose, most=4)} is free, although a composite has no disturbance that could "
            "covary. To fix it, write 0* on its right."
        )
    if len(roles.exogenous) < len(roles.predictors):
        covarying = {frozenset((r.lhs, r.rhs)) for r in relations if r.op == "~~"}
        apart = [f"{a} ~~ {b}" for a, b in combinations(roles.predictors, 2) if {a, b} not in covarying]
        if apart:
            yield (
                "As in lavaan, a predictor named in a '~~' or '~ 1' line loses its default covariances with "
                f"other predictors. Add {listing(apart, most=4)} unless 0 is meant."
            )
