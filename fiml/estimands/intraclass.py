"""Intraclass correlations: the share of a variable's variance that lies between clusters."""

from functools import partial
from typing import Any

from fiml.common.errors import FimlError
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt
from fiml.model.blocks import WITHIN_BLOCKS, group_of, other_level
from fiml.model.table import ParameterTable


def intraclass_correlations(table: ParameterTable) -> list[Estimand]:
    """For each observed variable at both levels, as the model implies them."""
    if not table.has_levels:
        raise FimlError("Intraclass correlations need a two-level model, with level: blocks and cluster=.")
    return [
        Estimand(name, "icc", "", group_of(within), "", partial(_share, name, within), "standardized variance")
        for block, within in list(enumerate(table.groups))[WITHIN_BLOCKS]
        for name in table.present(table.present(table.columns, block), other_level(block))
    ]


def _share(name: str, within: str, q: ModelAt) -> Any:
    between = q.variance_of_cluster_means(name, within)
    return between / (between + q.var(name, within))
