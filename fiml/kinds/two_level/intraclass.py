"""Intraclass correlations: the share of a variable's variance that lies between clusters."""

from functools import partial
from typing import Any

from fiml.common.words import listing
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt
from fiml.kinds.two_level.levels import other_level
from fiml.kinds.two_level.model_at import LevelModelAt
from fiml.model.blocks import WITHIN, Block
from fiml.model.kind import Feature
from fiml.model.table import SLOPES, ParameterTable


def intraclass_correlations(table: ParameterTable) -> list[Estimand]:
    """An estimand for the implied intraclass correlation of each observed variable that is at both levels."""
    table.kind.require(Feature.ICC)
    return [
        Estimand(
            name,
            "icc",
            "",
            Block(within.group),
            "",
            partial(_share, name, within),
            "standardized variance",
            remark=_remark(table, name, block),
        )
        for block, within in enumerate(table.blocks)
        if within.level == WITHIN
        for name in table.present(table.present(table.columns, block), other_level(table, block))
    ]


def _remark(table: ParameterTable, name: str, block: int) -> str:
    """A note that the ICC is unconditional, if the variable has predictors.

    Mixed-model programs give the share of the residual variances, which is then a different figure.
    """
    predictors: dict[str, None] = {}
    for level in (block, other_level(table, block)):
        paths = [row for row in table.rows if row.group == level and row.op in SLOPES and (row.fixed != 0 or row.slope)]
        causes = [name]
        for effect in causes:  # the list grows, until it holds every cause
            causes += {row.source: None for row in paths if row.target == effect and row.source not in causes}
        predictors |= {row.rhs: None for row in paths if row.op == "~" and row.lhs in causes}
    return f"unconditional: it counts the variance explained by {listing(predictors, 4)}" if predictors else ""


def _share(name: str, within: Block, q: ModelAt) -> Any:
    assert isinstance(q, LevelModelAt)
    between = q.variance_of_cluster_means(name, within)
    return between / (between + q.var(name, within))
