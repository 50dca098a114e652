"""The report of a pooled analysis."""

import pandas as pd

from fiml.imputation.pooled_fits import PooledFits
from fiml.report.document import Document, interval_phrase
from fiml.report.text import as_text


def render_pooled(pooled: PooledFits, table: pd.DataFrame, standardized: bool = False) -> str:
    rules = "posterior draws, pooled by Rubin's rules"
    if pooled.method == "ml":
        rules = "ML imputations, pooled by the within-between estimator"
    facts = [("Rows", f"{pooled.n:,}"), ("Imputed", f"{pooled.m} {rules}"), ("Intervals", interval_phrase(table))]
    title = "Multiple imputation" + ", standardized solution" * standardized
    return as_text(Document(title, facts, table, pooled.caveats, pooled.notes))
