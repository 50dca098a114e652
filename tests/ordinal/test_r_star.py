"""r* with ordinal items, whose expectations come from draws."""

from itertools import product

import numpy as np
import pandas as pd

import fiml
from fiml.common.front import record_of
from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.uncertainty import OrdinalUncertainty


def test_the_draws_give_the_limits_of_a_sum_over_every_possible_row(monkeypatch):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(1.0 * (rng.normal(size=(90, 1)) + rng.normal(size=(90, 4)) > 0.3), columns=list("abcd"))
    data.loc[:29, "d"] = np.nan
    fit, rows = fiml.fit("f =~ a + b + c + d", data, ordered=True, std_lv=True), ["f=~b", "f=~d", "d|t1"]
    drawn, plain = (fit.table(name, rows=rows)[["lower", "upper"]].to_numpy() for name in ("rstar", "profile"))

    possible = np.array(list(product([0, 1], [0, 1], [0, 1], [0, 1, np.nan])))
    stack = RowStack.of(possible[None])
    chances = np.exp(record_of(fit).solution.here.row_logliks(0, stack)[0])
    counts = chances * np.where(np.isnan(possible[:, 3]), 30, 60)
    every_row = [RowStack(stack.values, stack.pattern, stack.observed, weight=counts)]
    monkeypatch.setattr(OrdinalUncertainty, "drawn_rows", lambda _: every_row)
    exact = fit.table("rstar", rows=rows)[["lower", "upper"]].to_numpy()
    assert np.abs(drawn - exact).max() < np.abs(plain - exact).max() / 8
