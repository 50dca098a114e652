"""Sets the output of `fiml paper` beside the published tables.

fiml paper --output tables.csv && python -m tests.benchmarks.paper_agreement tables.csv
"""

import sys

import pandas as pd

from tests.support import REFERENCE

TOLERANCES = {"mean": 0.02, "sd": 0.03, "rms_about_zero": 0.03, "length": 0.15, "coverage": 2.0}


def heavy_tailed(cells):
    """Cells at n = 25 whose moments do not settle. A root mean square is as unsettled as its SD."""
    spread, drawn = cells.statistic.isin(["sd", "rms_about_zero", "length"]), cells.estimator == "PDMI"
    return (cells.n == 25) & (
        (spread & (cells.estimand == "var_y"))
        | (drawn & spread & (cells.estimand == "var_yx"))
        | (drawn & (cells.prior_df == 0) & (cells.statistic == "mean") & cells.estimand.isin(["var_y", "var_yx"]))
        | (drawn & (cells.prior_df == -2) & (cells.statistic != "coverage"))
        | (drawn & (cells.table == 4) & (cells.statistic == "length"))
    )


def compared(ours):
    paper = pd.read_csv(REFERENCE / "paper_tables.csv")
    cells = paper.merge(ours, on=list(paper.columns[:-1]), suffixes=("_paper", "_ours"), how="left", validate="1:1")
    return cells.assign(
        difference=cells.value_ours - cells.value_paper,
        tolerance=cells.statistic.map(TOLERANCES),
        heavy_tailed=heavy_tailed(cells),
    )


if __name__ == "__main__":
    cells = compared(pd.read_csv(sys.argv[1]))
    settled = cells.query("not heavy_tailed").assign(gap=lambda rows: rows.difference.abs())
    print(f"{len(cells)} cells, of which {len(cells) - len(settled)} are heavy-tailed")
    print(settled.groupby(["table", "statistic"]).gap.agg(["size", "median", "max"]).round(3))
    outside = settled[~(settled.gap <= settled.tolerance)]
    print(f"{len(outside)} outside their tolerance", outside.to_string() if len(outside) else "", sep="\n")
