"""The reliability of the sum of each factor's items: omega, alpha and the average variance extracted."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt
from fiml.kinds.ordinal.code_moments import CodeMoments, Codes
from fiml.model.table import ParameterTable, Row

Routes = dict[str, list[list[Row]]]  # for each item, the chains of loadings that lead to it


def reliabilities(table: ParameterTable, codes: Codes) -> list[Estimand]:
    """A higher-order factor has the items of the factors that measure it. Ordinal items are summed by their codes."""
    found = []
    for group, title in enumerate(table.groups):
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
    """Omega counts one factor's variance, so it is not the sum's whole reliability where others load on its items."""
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


def _in_group(function: Callable[[CodeMoments], Any], group: str, codes: Codes, q: ModelAt) -> Any:
    return function(CodeMoments(q, group, codes))


def _variance_of_sum(items: Sequence[str], of: CodeMoments) -> Any:
    def between(first: str, second: str) -> Any:
        shared = of.q.cov(first, second, of.group)
        return of.covariance(first, second, shared) if of.q.table.ordered else shared

    return sum(map(of.variance, items)) + 2 * sum(between(*pair) for pair in combinations(items, 2))


def _omega(factor: str, routes: Routes, of: CodeMoments) -> Any:
    """With ordinal items, Green and Yang's (2009)."""
    loading, variance = dict(zip(routes, loadings(routes, of.q), strict=True)), of.q.var(factor, of.group)
    if any(map(of.is_ordinal, routes)):
        common = sum(
            of.covariance(first, second, loading[first] * loading[second] * variance) * (2 - (first == second))
            for first, second in combinations_with_replacement(routes, 2)
        )
    else:
        common = sum(loading.values()) ** 2 * variance
    return common / _variance_of_sum(list(routes), of)


def _extracted(factor: str, routes: Routes, of: CodeMoments) -> Any:
    """An ordinal item counts by its standardized response, whose own scale is arbitrary."""
    common, total = 0, 0
    for item, loading in zip(routes, loadings(routes, of.q), strict=True):
        variance = of.q.var(item, of.group)
        common += loading**2 / variance if of.is_ordinal(item) else loading**2
        total += 1 if of.is_ordinal(item) else variance
    return common * of.q.var(factor, of.group) / total


def _alpha(items: Sequence[str], of: CodeMoments) -> Any:
    unshared = sum(map(of.variance, items)) / _variance_of_sum(items, of)
    return (1 - unshared) * (len(items) / (len(items) - 1))
