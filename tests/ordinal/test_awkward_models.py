"""Ordinal models and data that are out of the usual."""

import numpy as np
import pytest

import fiml
from tests.support import assert_same, named, normal_frame

ITEMS = ["a", "b", "c", "d"]
DATA = normal_frame([*ITEMS, "x", "z"], 300, seed=1)
DATA[ITEMS] = 1.0 + np.digitize(DATA[ITEMS], [-1, -0.2, 0.6])


def test_a_factor_without_variance_is_no_axis_of_the_integral():
    level = "i =~ 1*a + 1*b + 1*c + 1*d; i ~ 0*1; a + b + c + d | u*t1 + v*t2 + w*t3"
    slope = "s =~ 0*a + 1*b + 2*c + 3*d; s ~~ 0*s + 0*i; s ~ 0*1"
    fits = [fiml.fit(model, DATA, growth=True, ordered=True) for model in (level, f"{level}; {slope}")]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-4)


def test_a_composite_is_the_regression_that_it_rewrites():
    fits = [
        fiml.fit(f"f =~ a + b + c + d; {paths}", DATA, ordered=True) for paths in ("k <~ 1*x + z; f ~ k", "f ~ x + z")
    ]
    assert_same(*(fit.table().query("op == '=~'") for fit in fits), ["estimate", "se"], rtol=1e-4)


def test_wlsmv_df_count_the_rows_that_answered():
    table = named(fiml.fit("f =~ a + b + c + d", DATA.assign(b=DATA.b[:30]), ordered=True, estimator="wlsmv").table())
    assert 25 < table.df["b|t2"] < 30 and 30 < table.df["f=~b"] < 60 and table.df["a|t2"] > 290


def test_tied_thresholds_that_are_not_the_same_cut():
    model = "f =~ a + b + c; a + b + c | u*t1 + v*t2"
    with pytest.warns(fiml.FimlWarning, match=r"'a \| t1' divides '1' and '2', but 'c \| t1' divides '2' and '3'"):
        fiml.fit(model, DATA.assign(c=DATA.c.clip(lower=2)), ordered=True, estimator="wlsmv")
    assert not fiml.fit(model, DATA.assign(c=DATA.c.clip(upper=3)), ordered=True, estimator="wlsmv").caveats


def test_many_correlated_factors_are_refused_without_a_search_for_cheaper_axes(monkeypatch):
    from fiml.kinds.ordinal.likelihood.scheme import Schemes

    tried, scheme = [], Schemes._scheme
    monkeypatch.setattr(Schemes, "_scheme", lambda *given: tried.append(given) or scheme(*given))
    model = "; ".join(f"f{j} =~ y{j}a + y{j}b" for j in range(15))
    with pytest.raises(fiml.FimlError, match="an integral in 15 dimensions"):
        fiml.fit(model, normal_frame([f"y{j}{k}" for j in range(15) for k in "ab"], 200, seed=1) > 0, ordered=True)
    assert len(tried) == 1
