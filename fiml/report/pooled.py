"""The report of a pooled analysis."""

from fiml.imputation.pooled_fits import PooledFits
from fiml.report.document import Document, interval_phrase
from fiml.report.text import as_text


def render_pooled(pooled: PooledFits) -> str:
    table = pooled.table()
    rules = "posterior draws, pooled by Rubin's rules"
    if pooled.method == "ml":
        rules = "ML imputations, pooled by the within-between estimator"
    facts = [("Rows", f"{pooled.n:,}"), ("Imputed", f"{pooled.m} {rules}"), ("Intervals", interval_phrase(table))]
    return as_text(Document("Multiple imputation", facts, table, pooled.caveats, pooled.notes))
