"""The paper's five tables, as text."""

import pandas as pd

from fiml.report.numbers import figure
from fiml.simulation.paper import Study

_TABLES = {
    1: ("ML, ML imputation and posterior-draw imputation: mean (SD)", "mean", "sd"),
    2: ("Posterior-draw imputation under four priors: mean (SD)", "mean", "sd"),
    3: ("Root mean square about zero, as the paper prints it (true RMSE)", "rms_about_zero", "rmse"),
    4: ("95% intervals, with z for ML and unfloored df for imputation: coverage (length)", "coverage", "length"),
    5: ("95% intervals, with t or r* for ML and floored df for imputation: coverage (length)", "coverage", "length"),
}


def _cell(value: float, statistic: str) -> str:
    return (
        f"{value:.0e}"
        if abs(value) >= 1e4
        else figure(value, 0 if abs(value) >= 100 else 1 if statistic == "coverage" else 2)
    )


def study_text(study: Study) -> str:
    lines = []
    for number, table in study.figures.groupby("table"):
        title, first, second = _TABLES[number]
        names = table["estimator"] + table["prior_df"].map(lambda df: "" if pd.isna(df) else f" {df:g}").astype(str)
        lines += [
            f"Table {number}. {title}",
            "",
            " " * 9 + "".join(f"{name:>10}" for name in table["estimand"].unique()),
        ]
        for (n, pattern), cell in table.assign(name=names).groupby(["n", "pattern"], sort=False):
            lines.append(f"n = {n}, {pattern}")
            for name, estimator in cell.groupby("name", sort=False):
                upper, lower = (
                    [_cell(value, key) for value in estimator["value"][estimator["statistic"] == key]]
                    for key in (first, second)
                )
                lines.append(f"  {name:<7}" + "".join(f"{text:>9} " for text in upper).rstrip())
                lines.append(" " * 9 + "".join(f"({text})".rjust(10) for text in lower))
        lines.append("")
    legend = "The number after PDMI is its prior_df. Samples with fewer than 5 complete rows are skipped."
    return "\n".join([*lines, legend, study.counts.to_string(index=False)])
