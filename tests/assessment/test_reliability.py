"""Omega, alpha and AVE, beside their formulas and semTools' figures."""

import numpy as np
import pytest

import fiml
from tests.support import INTERVALS, THREE_FACTORS, few_draws, quietly

ITEMS = ["x4", "x5", "x6"]


def test_the_figures_of_semtools(holzinger):
    found = fiml.fit(THREE_FACTORS, holzinger).reliability()
    assert list(found.op[:3]) == ["omega", "alpha", "ave"]
    right = [0.6292123, 0.6385155, 0.3662568, 0.8901212, 0.8891670, 0.7299160, 0.6808426, 0.6761855, 0.4172928]
    np.testing.assert_allclose(found.estimate, right, atol=1e-6)
    assert (found.fmi > 0.1).all()


@pytest.mark.parametrize("interval", INTERVALS)
def test_each_interval_is_that_of_the_formula(holzinger, interval):
    def omega(q):
        return {"value": (1 + q["a"] + q["b"]) ** 2 * q.var("f") / sum(q.cov(i, j) for i in ITEMS for j in ITEMS)}

    def alpha(q):
        return {"value": 1.5 * (1 - sum(map(q.var, ITEMS)) / sum(q.cov(i, j) for i in ITEMS for j in ITEMS))}

    options = {"interval": interval, **few_draws(interval, 40)}
    options |= {"df_complete": 100} if interval in ("t", "jackknife") else {}
    fit = fiml.fit("f =~ x4 + a*x5 + b*x6; x4 ~~ e*x4; x5 ~~ e*x5", holzinger)
    found = fit.reliability(rows=["f omega", "f alpha"], **options)
    pairs = ((fit, omega), (fiml.fit(fiml.saturated(ITEMS), holzinger), alpha))
    for (source, formula), (_, row) in zip(pairs, found.iterrows(), strict=True):
        right = source.derive(formula, correlations="value", **options).iloc[0]
        columns = ["estimate", "se", "fmi", "lower", "upper"]
        assert list(row[columns]) == pytest.approx(list(right[columns]), abs=0.02 if interval == "montecarlo" else 1e-5)


def test_groups_a_second_order_factor_and_a_reversed_item(holzinger):
    fit = fiml.fit(f"{THREE_FACTORS}; g =~ visual + textual + speed", holzinger)
    total = fit.moments().query("op == '~~'")
    variance = (total.estimate * (2 - (total.lhs == total.rhs))).sum()
    loadings = fit.effects("g").query("op == 'total' and lhs.str.startswith('x')").estimate
    assert fit.reliability(rows="g omega").estimate[0] == pytest.approx(
        loadings.sum() ** 2 * fit.params["g~~g"] / variance
    )
    grouped = fiml.fit("f =~ x4 + x5 + x6", holzinger.assign(x5=-holzinger.x5), group="school").reliability()
    assert list(grouped.group) == ["Pasteur"] * 3 + ["Grant-White"] * 3
    assert "reverse them" in grouped.note[0]


def test_alpha_is_missing_where_the_saturated_model_is_and_a_path_model_has_none(holzinger):
    found = quietly(fiml.fit, THREE_FACTORS, holzinger[:16]).reliability(rows=["textual omega", "textual alpha"])
    assert np.isnan(found.estimate[1]) and "saturated model cannot" in found.note[1]
    with pytest.raises(fiml.FimlError, match="no factor"):
        fiml.fit("x4 ~ x5", holzinger).reliability()
