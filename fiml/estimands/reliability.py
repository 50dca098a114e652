"""The reliability of the sum of each factor's items: omega, alpha and the average variance extracted."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

from fiml.common.errors import FimlError
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt
from fiml.model.table import ParameterTable, Row

Routes = dict[str, list[list[Row]]]  # for each item, the chains of loadings that lead to it


def reliabilities(table: ParameterTable) -> list[Estimand]:
    """A higher-order factor has the items of the factors that measure it. Alpha's belong to the saturated model."""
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
                        partial(function, title),
                        "reliability",
                        coefficients=1 if op == "alpha" else None,
                    )
                    for op, function in functions.items()
                ]
    if not found:
        raise FimlError("The model has no factor with two items or more, and so no reliability.")
    return found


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


def _variance_of_sum(items: Sequence[str], group: str, q: ModelAt) -> Any:
    return sum(q.var(item, group) for item in items) + 2 * sum(q.cov(*pair, group) for pair in combinations(items, 2))


def _omega(factor: str, routes: Routes, group: str, q: ModelAt) -> Any:
    return sum(loadings(routes, q)) ** 2 * q.var(factor, group) / _variance_of_sum(list(routes), group, q)


def _extracted(factor: str, routes: Routes, group: str, q: ModelAt) -> Any:
    common = sum(loading**2 for loading in loadings(routes, q)) * q.var(factor, group)
    return common / sum(q.var(item, group) for item in routes)


def _alpha(items: Sequence[str], group: str, q: ModelAt) -> Any:
    unshared = sum(q.var(item, group) for item in items) / _variance_of_sum(items, group, q)
    return (1 - unshared) * (len(items) / (len(items) - 1))
