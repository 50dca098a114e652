"""The reliability of the sum of each factor's items: omega, alpha and the average variance extracted."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.estimands.estimand import Estimand
from fiml.estimands.item_moments import Codes, ItemMoments
from fiml.estimands.model_at import ModelAt
from fiml.model.blocks import Block
from fiml.model.table import ParameterTable, Row

Routes = dict[str, list[list[Row]]]  # for each item, the chains of loadings that lead to it


def reliabilities(table: ParameterTable, codes: Codes) -> list[Estimand]:
    """Omega, alpha and the average variance extracted, for each factor with two items or more.

    A higher-order factor has the items of the factors that measure it, and ordinal items are summed by their codes.
    """
    found = []
    for group, title in enumerate(table.blocks):
        for factor in table.latent:
            if len(routes := routes_to_items(table, factor, group)) > 1:
                functions = {
                    "omega": partial(_omega, factor, routes),
                    "alpha": partial(_alpha, list(routes)),
                    "ave": partial(_extracted, factor, routes),
                }
                found += [
                    Estimand(
                        factor,
                        op,
                        "",
                        title,
                        "",
                        partial(_in_group, function, title, codes),
                        "reliability",
                        coefficients=1 if op == "alpha" else None,
                        remark=_omega_remark(table, factor, group) if op == "omega" else "",
                    )
                    for op, function in functions.items()
                ]
    if not found:
        raise FimlError("The model has no factor with two items or more, and so no reliability.")
    return found


def _omega_remark(table: ParameterTable, factor: str, group: int) -> str:
    """A remark on what omega leaves out, if anything.

    Omega counts one factor's variance, so it is not the sum's whole reliability where other factors load on its items.
    """
    routes = routes_to_items(table, factor, group)
    if any(len(chain) > 1 for chains in routes.values() for chain in chains):
        return "omega hierarchical: it leaves out the disturbances of the lower factors"
    loaded = defaultdict(set)
    for row in table.rows:
        if row.op == "=~" and row.group == group and row.fixed != 0 and row.lhs != factor:
            loaded[row.lhs].add(row.rhs)
    sharing = {other: items for other, items in loaded.items() if items & set(routes)}
    if not sharing:
        return ""
    kind = "not the whole reliability of the sum"
    if all(items < set(routes) for items in sharing.values()):
        kind = "omega hierarchical"
    elif any(items > set(routes) for items in sharing.values()):
        kind = "omega hierarchical of the subscale"
    return f"{kind}: it leaves out the variance of {listing(sharing, 4)}"


def routes_to_items(table: ParameterTable, factor: str, group: int) -> Routes:
    routes: Routes = defaultdict(list)
    for row in table.rows:
        if (row.lhs, row.op, row.group) == (factor, "=~", group) and row.fixed != 0:
            onward: Routes = routes_to_items(table, row.rhs, group) if row.rhs in table.latent else {row.rhs: [[]]}
            for item, chains in onward.items():
                routes[item] += [[row, *chain] for chain in chains]
    return dict(routes)


def loadings(routes: Routes, q: ModelAt) -> list[Any]:
    return [sum(math.prod(map(q.parameter, chain)) for chain in chains) for chains in routes.values()]


def _in_group(function: Callable[[ItemMoments], Any], group: Block, codes: Codes, q: ModelAt) -> Any:
    return function(q.table.kind.version_of(ItemMoments)(q, group, codes))


def _variance_of_sum(items: Sequence[str], of: ItemMoments) -> Any:
    def between(first: str, second: str) -> Any:
        return of.covariance(first, second, of.q.cov(first, second, of.group))

    return sum(map(of.variance, items)) + 2 * sum(between(*pair) for pair in combinations(items, 2))


def _omega(factor: str, routes: Routes, of: ItemMoments) -> Any:
    loading, variance = dict(zip(routes, loadings(routes, of.q), strict=True)), of.q.var(factor, of.group)
    return of.explained(loading, variance) / _variance_of_sum(list(routes), of)


def _extracted(factor: str, routes: Routes, of: ItemMoments) -> Any:
    common, total = zip(*map(of.extracted, routes, loadings(routes, of.q)), strict=True)
    return sum(common) * of.q.var(factor, of.group) / sum(total)


def _alpha(items: Sequence[str], of: ItemMoments) -> Any:
    unshared = sum(map(of.variance, items)) / _variance_of_sum(items, of)
    return (1 - unshared) * (len(items) / (len(items) - 1))
