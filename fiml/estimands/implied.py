"""Estimands that the implied moments and the paths determine: moments, regressions and effects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fiml.common.errors import FimlError, as_flag
from fiml.common.words import listing
from fiml.estimands.decomposition import decomposition
from fiml.estimands.estimand import Decomposition, Estimand, chosen_groups, snapped
from fiml.estimands.model_at import ModelAt
from fiml.estimands.moderation import conditional_remark, products_beside, products_with, standardized_remark
from fiml.model.blocks import Block
from fiml.model.kind import Feature
from fiml.model.table import SLOPES, ParameterTable, Row
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet


def moments(table: ParameterTable, variables: Sequence[str], group: object, standardized: bool) -> list[Estimand]:
    standardized = as_flag("standardized", standardized)
    wanted = list(variables) or [name for name in table.observed if name not in table.auxiliary]
    for name in wanted:
        table.variable(name)
    rows = []
    for chosen in chosen_groups(table, group):
        names = table.present(wanted, table.blocks.index(chosen))
        for place, first in enumerate(names):
            for second in names[place:]:
                scale = "variance" if first == second else "correlation" if standardized else "plain"
                function = partial(_second_moment, first, second, chosen, standardized)
                rows.append(Estimand(first, "~~", second, chosen, "", function, scale, coefficients=1))
        if table.has_means:
            means = ((name, partial(_mean, name, chosen, standardized)) for name in names)
            rows += [Estimand(name, "~1", "", chosen, "", function, coefficients=1) for name, function in means]
    return rows


def _second_moment(first: str, second: str, group: Block, standardized: bool, q: ModelAt) -> Any:
    if standardized:
        return snapped(q.cor(first, second, group))
    cov = q.cov(first, second, group)
    return q.exactly(first, cov) if first == second else cov


def _mean(name: str, group: Block, standardized: bool, q: ModelAt) -> Any:
    return q.mean(name, group) / q.sd(name, group) if standardized else q.mean(name, group)


def regression(
    table: ParameterTable, outcome: str, predictors: Sequence[str], group: object, standardized: bool
) -> list[Estimand]:
    variables, standardized = (*predictors, outcome), as_flag("standardized", standardized)
    for name in variables:
        table.variable(name)
    if len(set(variables)) < len(variables):
        raise FimlError(f"A regression names each variable once, but this one has {listing(variables)}.")
    terms = [*(("~", name) for name in predictors), ("~~", outcome), *([("~1", "")] if table.has_means else [])]
    scales = {"~": "standardized slope", "~~": "standardized variance"} if standardized else {"~~": "variance"}
    return [
        Estimand(
            outcome,
            op,
            rhs,
            chosen,
            "",
            partial(_regression_term, variables, chosen, standardized, place),
            scales.get(op, "plain"),
            coefficients=len(variables),
            parts=_regression_parts(variables, chosen) if standardized and op == "~~" else None,
            remark=standardized_remark(products_with(table, rhs, predictors) if standardized and op == "~" else ()),
        )
        for chosen in _having(table, chosen_groups(table, group), variables)
        for place, (op, rhs) in enumerate(terms)
    ]


def _having(table: ParameterTable, blocks: list[Block], variables: Sequence[str]) -> list[Block]:
    """In a two-level model, the blocks that have all these variables, if any do. Otherwise, all the given blocks."""
    whole = [name for name in blocks if len(table.present(variables, table.blocks.index(name))) == len(variables)]
    return whole if table.has_levels and whole else blocks


def _regression_parts(variables: tuple[str, ...], group: Block) -> Decomposition:
    *slopes, residual = (partial(_regression_term, variables, group, False, place) for place in range(len(variables)))
    return decomposition(variables[-1], group, residual, dict(zip(variables, slopes, strict=False)))


def _regression_term(variables: tuple[str, ...], group: Block, standardized: bool, place: int, q: ModelAt) -> Jet:
    term = q.once(("regression", variables, group), lambda: _least_squares(q, variables, group))[place]
    if not standardized:
        return q.exactly(variables[-1], term) if place >= len(variables) - 1 else term
    if place >= len(variables):
        return term / q.sd(variables[-1], group)
    if place == len(variables) - 1:
        return snapped(term / q.var(variables[-1], group))
    return term * q.sd(variables[place], group) / q.sd(variables[-1], group)


def _least_squares(q: ModelAt, variables: Sequence[str], group: Block) -> list[Jet]:
    """The slopes, residual variance and intercept of the last variable on the others, by Gaussian elimination."""
    last = len(variables) - 1
    upper = {(i, j): q.cov(variables[i], variables[j], group) for j in range(last + 1) for i in range(j + 1)}
    for k in range(last):
        pivot = upper[k, k]
        collinear = np.abs(pivot.value) <= 1e-10 * np.abs(q.var(variables[k], group).value)
        weight = Jet(np.where(collinear, np.nan, pivot.value), pivot.gradient, pivot.hessian) ** -1
        for i in range(k + 1, last + 1):
            ratio = upper[k, i] * weight
            for j in range(i, last + 1):
                upper[i, j] = upper[i, j] - ratio * upper[k, j]
            upper[k, i] = ratio
    slopes: dict[int, Jet] = {}
    for k in reversed(range(last)):
        slopes[k] = upper[k, last] - sum(upper[k, j] * slope for j, slope in slopes.items())
    terms = [*(slopes[k] for k in range(last)), upper[last, last]]
    if q.table.has_means:
        terms.append(q.mean(variables[-1], group) - sum(slopes[k] * q.mean(variables[k], group) for k in slopes))
    return terms


def effects(
    table: ParameterTable, source: str | None, target: str | None, group: object, standardized: bool
) -> list[Estimand]:
    """The direct, indirect and total effects of `source` on `target`.

    If either is None, every pair that a path joins is included.
    """
    table.kind.require(Feature.EFFECTS)
    standardized = as_flag("standardized", standardized)
    for name in filter(None, (source, target)):
        table.variable(name)
    if source is not None and source == target:
        raise FimlError(f"An effect needs two different variables, not {source!r} twice.")
    rows = []
    for chosen in chosen_groups(table, group):
        number = table.blocks.index(chosen)
        paths = {
            (row.target, row.source): row
            for row in table.rows
            if row.group == number and row.op in SLOPES and (row.fixed != 0 or row.slope)
        }
        direct, indirect = routes(table, list(paths))
        for end in table.present([target] if target else table.variables, number):
            for start in table.present([source] if source else table.variables, number):
                cell = table.position[end], table.position[start]
                if start != end and ((source and target) or direct[cell] or indirect[cell]):
                    effect = partial(_effect, start, end, chosen, paths.get((end, start)), indirect[cell], standardized)
                    remarks = _moderation_remarks(table, number, start, end, direct | indirect, standardized)
                    rows += [
                        Estimand(end, kind, start, chosen, "", partial(effect, kind), scale, remark=remarks[kind])
                        for kind, scale in (_KINDS if standardized else dict.fromkeys(_KINDS, "plain")).items()
                    ]
    return rows


def _moderation_remarks(
    table: ParameterTable, group: int, start: str, end: str, reaches: Array, standardized: bool
) -> dict[str, str]:
    """The remarks on moderation for the direct, the indirect and the total effect of `start` on `end`.

    A path that the model leaves out is moderated too, if its source is part of a product.
    """
    if not table.products:
        return dict.fromkeys(_KINDS, "")

    def leads(source: str, target: str) -> bool:
        return source == target or reaches[table.position[target], table.position[source]]

    outcomes = dict.fromkeys(row.lhs for row in table.rows if row.group == group and row.rhs in table.products)
    paths = [Row(outcome, "~", name, group) for outcome in outcomes for name in table.variables if name != outcome]
    paths = [path for path in paths if leads(start, path.rhs) and leads(path.lhs, end)]
    direct = [path for path in paths if (path.rhs, path.lhs) == (start, end)]
    kinds = {"direct": direct, "indirect": [path for path in paths if path not in direct], "total": paths}
    found = {}
    for kind, some in kinds.items():
        products = [name for path in some for name in products_beside(table, path)] if standardized else []
        found[kind] = "; ".join(filter(None, [conditional_remark(table, some), standardized_remark(products)]))
    return found


# The kinds of effect, each with the Wald scale that it has when standardized.
_KINDS = {"direct": "standardized slope", "indirect": "plain", "total": "standardized slope"}


def routes(table: ParameterTable, paths: list[tuple[str, str]]) -> tuple[Array, Array]:
    """Flag, as [target, source], the pairs that one path joins, and those that a chain of two or more joins."""
    direct = np.zeros((len(table.position),) * 2)
    for target, source in paths:
        direct[table.position[target], table.position[source]] = 1
    reach = direct
    for _ in range(len(direct).bit_length()):
        reach = np.minimum(reach + reach @ reach, 1)
    return direct > 0, direct @ reach > 0


def _effect(
    source: str, target: str, group: Block, path: Row | None, chained: bool, standardized: bool, kind: str, q: ModelAt
) -> Jet:
    direct = q.path(path) if path else q.jet(0.0)
    total = q.effect(source, target, group) if chained else direct
    effect = {"direct": direct, "indirect": total - direct, "total": total}[kind]
    return effect * q.sd(source, group) / q.sd(target, group) if standardized else effect
