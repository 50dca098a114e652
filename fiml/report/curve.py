"""A sensitivity analysis's table, as text."""

import pandas as pd

from fiml.common.words import one_line
from fiml.intervals.records import SHORT_NAMES
from fiml.report.numbers import decimals_for, figure, p_value
from fiml.sensitivity.curve import rows_of


def curve_text(curve: pd.DataFrame) -> str:
    """A text table for each quantity whose tipping points were sought, under its name."""
    parts = []
    for name, (part, _) in rows_of(curve).items():
        decimals = decimals_for(part["estimate"].abs().max(), part["se"].min())
        shown = {"Shift": part["shift"].map("{:g}".format)}
        shown |= {
            title: part[title.lower()].apply(figure, args=(decimals,)) for title in ("Estimate", "SE", "Lower", "Upper")
        }
        lines = pd.DataFrame(shown).assign(p=part["p_value"].map(p_value)).to_string(index=False, col_space=9)
        method = f", by {SHORT_NAMES[part['interval'].iloc[0]]}" if "interval" in part else ""
        parts.append(f"{one_line(name)}{method}\n{lines}")
    return "\n\n".join(parts)
