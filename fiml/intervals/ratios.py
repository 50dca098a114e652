"""Slopes under a logit or a log link, as odds ratios and rate ratios."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.estimands.estimand import Estimand
from fiml.model.kind import Feature
from fiml.model.table import SLOPES, ParameterTable


def ratio_names(model: ParameterTable, estimands: Sequence[Estimand]) -> list[str]:
    """What each estimand's exponential is called, or '' for one that is left as it is."""
    model.kind.require(Feature.EXPONENTIATE)
    if not any(row.op in SLOPES and row.target in model.ratios and not row.hidden for row in model.rows):
        raise FimlError("exponentiate=True needs slopes under a logit or log link, and this model has none.")
    rows = (estimand.row for estimand in estimands)
    return [model.ratios.get(row.target, "") if row and row.op in SLOPES else "" for row in rows]


@np.errstate(over="ignore")
def exponentiated(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The table with those rows exponentiated. Each test is the slope's own, which is that of a ratio of 1."""
    chosen, ends = np.array(names) != "", ["estimate", "lower", "upper"]
    table.loc[chosen, ends] = np.exp(table.loc[chosen, ends])
    table.loc[chosen, "se"] *= table.loc[chosen, "estimate"]
    table["note"] = ["; ".join(filter(None, parts)) for parts in zip(names, table["note"], strict=True)]
    table.attrs["exponentiate"] = True
    return table
