"""From parsed syntax to a full parameter table, with the defaults of lavaan's sem() and growth()."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from fiml.common import limits
from fiml.common.errors import FimlError, check_choice
from fiml.common.words import listing, suggestion
from fiml.model.formulas import sort_formulas
from fiml.model.roles import Roles
from fiml.model.syntax import FREED, Relation, Syntax
from fiml.model.table import ParameterTable, Row, squeeze

GROUP_EQUAL = (
    "loadings",
    "intercepts",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)


@dataclass(frozen=True)
class Defaults:
    std_lv: bool = False
    growth: bool = False
    group_equal: Sequence[str] = ()
    group_partial: Sequence[str] = ()
    auxiliary: Sequence[str] = ()


def build_table(syntax: Syntax, defaults: Defaults, groups: Sequence[str] = ("",)) -> ParameterTable:
    roles = syntax.roles
    _check(syntax, roles, defaults)
    relations = _with_default_relations(syntax, roles, defaults)
    limits.check(len(relations) * len(groups), limits.TABLE_ROWS, "parameters in the model")
    rows: list[Row] = []
    for group in range(len(groups)):
        fixed = _fixed_by_default(syntax, roles, defaults, group)
        rows += [_row(relation, group, len(groups), fixed, defaults) for relation in relations]
    table = ParameterTable(
        rows,
        observed=[*roles.observed, *defaults.auxiliary],
        latent=roles.latent,
        groups=list(groups),
        exogenous=roles.exogenous,
        auxiliary=list(defaults.auxiliary),
        notes=list(_notes(relations, roles, len(groups))),
    )
    _number_parameters(rows, [*_ties_by_label(table, relations), *_ties_across_groups(table, defaults)])
    definitions, constraints = sort_formulas(syntax.formulas, table)
    return replace(table, definitions=definitions, constraints=constraints)


def _check(syntax: Syntax, roles: Roles, defaults: Defaults) -> None:
    for kind in defaults.group_equal:
        check_choice("group_equal", kind, GROUP_EQUAL)
    if inside := [name for name in defaults.auxiliary if name in roles.lines]:
        raise FimlError(f"{listing(inside)} cannot be auxiliary and in the model too. Remove it from one.")
    limits.check(len(roles.observed) + len(defaults.auxiliary), limits.OBSERVED_VARIABLES, "observed variables")
    loadings = {(r.rhs, r.lhs) for r in syntax.relations if r.op == "=~"}
    for r in syntax.relations:
        if r.op == "~" and (r.lhs, r.rhs) in loadings:
            raise FimlError(f"'{r.lhs} ~ {r.rhs}' on line {r.line} repeats '{r.rhs} =~ {r.lhs}'. Keep one.")


def _with_default_relations(syntax: Syntax, roles: Roles, defaults: Defaults) -> list[Relation]:
    rank = {name: index for index, name in enumerate([*roles.latent, *roles.observed, *defaults.auxiliary])}
    endogenous = [name for name in roles.observed if name not in roles.exogenous]
    extra = [
        *((name, "~~", name) for name in (*endogenous, *roles.latent)),
        *((a, "~~", b) for some in (roles.free_factors, roles.outcomes) for a, b in combinations(some, 2)),
        *((a, "~~", b) for i, a in enumerate(roles.exogenous) for b in roles.exogenous[i:]),
        *((name, "~1", "") for name in (*roles.observed, *roles.latent)),
    ]
    for i, name in enumerate(defaults.auxiliary):
        extra += [(other, "~~", name) for other in (*roles.observed, *defaults.auxiliary[: i + 1])]
        extra.append((name, "~1", ""))
    relations: dict[tuple[str, str, str], Relation] = {}
    for r in [*syntax.relations, *(Relation(*key) for key in extra)]:
        if r.op == "~~" and rank[r.lhs] > rank[r.rhs]:
            r = replace(r, lhs=r.rhs, rhs=r.lhs)
        relations.setdefault((r.lhs, r.op, r.rhs), r)
    return list(relations.values())


def _fixed_by_default(syntax: Syntax, roles: Roles, defaults: Defaults, group: int) -> dict[str, float]:
    """Values by row key. Loadings and factor variances apply even where the user names the row."""
    equal = defaults.group_equal if group else ()
    named = {f"{r.lhs}{r.op}{r.rhs}" for r in syntax.relations}
    loadings = [r for r in syntax.relations if r.op == "=~"]
    fixed: dict[str, float] = {}
    if not defaults.std_lv:
        fixed |= {f"{r.lhs}=~{r.rhs}": 1.0 for r in {r.lhs: r for r in reversed(loadings)}.values()}
    elif "loadings" not in equal or "lv.variances" in equal:
        fixed |= {f"{name}~~{name}": 1.0 for name in roles.latent}
    indicators, factors = Counter(r.lhs for r in loadings), Counter(r.rhs for r in loadings)
    lone = [r.rhs for r in loadings if indicators[r.lhs] == 1 == factors[r.rhs] and r.rhs in roles.observed]
    zeros = [f"{name}~~{name}" for name in lone]
    if defaults.growth:
        zeros += [f"{name}~1" for name in roles.observed if name not in roles.predictors]
    elif "intercepts" not in equal or "means" in equal:
        zeros += [f"{name}~1" for name in roles.latent]
    return fixed | {key: 0.0 for key in zeros if key not in named}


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
    row.hidden = row.lhs in defaults.auxiliary or row.rhs in defaults.auxiliary
    row.fixed = fixed.get(row.key)
    if relation.modifiers:
        given, label, row.start, row.lower, row.upper = (
            _in_group(relation, kind, group, groups) for kind in ("fixed", "label", "start", "lower", "upper")
        )
        row.label = label or ""
        if given is not None:
            row.fixed = None if given == FREED else given
        if row.lower is not None and row.upper is not None and row.lower > row.upper:
            raise FimlError(f"On line {relation.line}, the lower bound of {row.key!r} exceeds its upper bound.")
    return row


def _ties_by_label(table: ParameterTable, relations: list[Relation]) -> Iterator[tuple[Row, Row]]:
    for index, row in enumerate(table.rows):
        if row.label:
            yield table.by_label[row.label], row
        relation = relations[index % len(relations)]
        if "equal" in relation.modifiers and (other := _in_group(relation, "equal", row.group, len(table.groups))):
            yield table.find(other), row


def _ties_across_groups(table: ParameterTable, defaults: Defaults) -> Iterator[tuple[Row, Row]]:
    if not defaults.group_equal and not defaults.group_partial:
        return
    exempt = set()
    for name in defaults.group_partial:
        row = table.by_name.get(squeeze(name)) or table.by_label.get(name)
        if row is None:
            raise FimlError(f"{name!r} in group_partial is not in the model. {suggestion(name, table.by_name)}")
        exempt.add(row.key)
    each = len(table.rows) // len(table.groups)
    for index, row in enumerate(table.rows[each:]):
        first = table.rows[index % each]
        if _kind(row, table) not in defaults.group_equal or row.key in exempt or row.hidden:
            continue
        # Values and labels that the user gives group by group take precedence.
        if row.fixed is None and first.fixed is None and row.label in ("", first.label):
            first.label = row.label = first.label or f".p{index % each + 1}."
            yield first, row


def _kind(row: Row, table: ParameterTable) -> str:
    latent = row.lhs in table.latent
    if row.op in ("~1", "~~") and row.lhs in table.exogenous:
        return "predictors"  # which no group_equal ties
    if row.op == "~1":
        return "means" if latent else "intercepts"
    if row.op != "~~":
        return "loadings" if row.op == "=~" else "regressions"
    if row.is_variance:
        return "lv.variances" if latent else "residuals"
    return "lv.covariances" if latent else "residual.covariances"


def _number_parameters(rows: list[Row], ties: list[tuple[Row, Row]]) -> None:
    """Give each set of tied rows one place in theta, or one fixed value if any of them has one."""
    tied = {id(row): [row] for row in rows}
    for one, other in ties:
        larger, smaller = sorted((tied[id(one)], tied[id(other)]), key=len, reverse=True)
        if larger is not smaller:
            larger += smaller
            tied.update((id(row), larger) for row in smaller)
    count = 0
    for members in {id(members): members for members in tied.values()}.values():
        values = {row.fixed for row in members if row.fixed is not None}
        if len(values) > 1:
            names = listing(row.name for row in members)
            raise FimlError(f"{names} are held equal, but fixed at different values. Free one with NA*.")
        for row in members:
            row.fixed, row.free = (min(values), -1) if values else (None, count)
        count += not values
    limits.check(count, limits.FREE_PARAMETERS, "free parameters")


def _notes(relations: list[Relation], roles: Roles, groups: int) -> Iterator[str]:
    shared = [r.modifiers["label"][0] for r in relations if len(r.modifiers.get("label", ())) == 1]
    if groups > 1 and shared:
        yield (
            f"A single label ({listing(dict.fromkeys(shared))}) holds its parameter equal in all groups. "
            "Write c(a1, a2)* to let it differ, or c(a, a)* to say that equality is meant."
        )
    if len(roles.exogenous) < len(roles.predictors):
        covarying = {frozenset((r.lhs, r.rhs)) for r in relations if r.op == "~~"}
        apart = [f"{a} ~~ {b}" for a, b in combinations(roles.predictors, 2) if {a, b} not in covarying]
        if apart:
            yield (
                "As in lavaan, a predictor named in a '~~' or '~ 1' line loses its default covariances with "
                f"other predictors. Add {listing(apart, most=4)} unless 0 is meant."
            )
