"""The paper's model, written as a density, beside its closed forms and beside the built-in model."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.bivariate import closed_forms
from fiml.common.front import record_of
from fiml.information.uncertainty import uncertainty_of
from fiml.kinds.density.integral import own_rows
from tests.benchmarks import density_study
from tests.density.densities import BIVARIATE, papers_data, with_holes
from tests.support import quietly

NAMES = list(closed_forms.PARAMETERS)
BUILT_IN = "y ~ beta_yx*x; y ~ alpha_yx*1; y ~~ var_yx*y; x ~~ var_x*x; x ~ mean_x*1"


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([25, 200]), st.sampled_from([0.01, 1, 300]), st.sampled_from([0, 50]))
def test_estimates_informations_and_fmi_are_the_closed_forms_in_any_units(seed, n, scale, shift):
    data = (papers_data(seed, n) + shift) * scale
    fit, x, y = fiml.fit(BIVARIATE, data), data["x"].to_numpy(), data["y"].to_numpy()
    estimates, observed, complete = closed_forms.estimates(x, y), *(closed_forms.variances(x, y, c) for c in (0, 1))
    se = np.sqrt([observed[name] for name in NAMES])
    np.testing.assert_allclose((fit.params - [estimates[name] for name in NAMES]) / se, 0, atol=1e-6)
    for kind in ("observed", "complete"):
        expected = closed_forms.information(x, y, kind == "complete")
        size = np.sqrt(np.diag(expected))
        np.testing.assert_allclose((fit.information(kind) - expected) / np.outer(size, size), 0, atol=1e-6)
    np.testing.assert_allclose(fit.table()["fmi"], [1 - complete[name] / observed[name] for name in NAMES], atol=1e-6)


@pytest.mark.parametrize("interval", ["profile", "rstar"])
def test_limits_are_those_of_the_built_in_model(interval):
    data = papers_data(1)
    ours, theirs = fiml.fit(BIVARIATE, data).table(interval), fiml.fit(BUILT_IN, data).table(interval, rows=NAMES)
    np.testing.assert_allclose(ours[["lower", "upper", "p_value"]], theirs[["lower", "upper", "p_value"]], atol=1e-4)


@pytest.mark.parametrize(("is_own", "share_of_width"), [(False, 1e-4), (True, 0.03)])
def test_r_star_from_draws_and_from_the_samples_own_rows(monkeypatch, is_own, share_of_width):
    rng = np.random.default_rng(2)
    data = with_holes(
        pd.DataFrame(rng.normal(size=(40, 2)) + rng.normal(size=(40, 1)), columns=["x", "y"]), "xy", 0.2, rng
    )
    monkeypatch.setattr(own_rows, "are_better", lambda *_: is_own)
    ours, exact = (
        fiml.fit(model, data).table("rstar", rows=NAMES)[["lower", "upper"]].to_numpy()
        for model in (BIVARIATE, BUILT_IN)
    )
    assert (np.abs(ours - exact) < share_of_width * np.diff(exact)).all()


def test_own_rows_serve_where_they_are_many_or_show_why_values_are_missing():
    def takes_own_rows(model, data):
        return uncertainty_of(record_of(fiml.fit(model, data)).solution).drawn_rows() is None

    assert not takes_own_rows(BIVARIATE, papers_data(1))
    assert takes_own_rows(BIVARIATE, papers_data(1, 1200))
    model, draw, _ = density_study.logistic()
    data = draw(np.random.default_rng(0)).fillna(0.3)
    assert takes_own_rows(model, data.assign(m=data["m"].mask((data["y"] == 1) & (data.index % 3 > 0))))
    assert not takes_own_rows(model, data.assign(m=data["m"].mask(data.groupby("y").cumcount() % 3 == 0)))


def test_with_holes_in_both_it_is_still_the_built_in_model():
    rng = np.random.default_rng(0)
    data = with_holes(papers_data(3, 60).fillna({"y": 0}) + rng.normal(size=(60, 2)), "xy", 0.25, rng)
    data["half"] = np.arange(60) % 2
    ours, theirs = (fiml.fit(model, data, se="robust") for model in (BIVARIATE, BUILT_IN))
    assert (ours.n, ours.loglik) == (theirs.n, pytest.approx(theirs.loglik))
    np.testing.assert_allclose(ours.vcov, theirs.vcov.loc[NAMES, NAMES], atol=1e-8)
    np.testing.assert_allclose(ours.row_scores(), theirs.row_scores()[NAMES], atol=1e-6)
    np.testing.assert_allclose(
        ours.predict_missing().dropna(),
        theirs.predict_missing()[["x", "y", "x_se", "y_se"]].loc[ours.predict_missing().dropna().index],
        atol=1e-6,
    )
    for kind in ("observed", "complete"):
        with jax.enable_x64(True):
            away = ours.params * 1.1
            np.testing.assert_allclose(ours.likelihood(kind)(away), theirs.likelihood(kind)(away), atol=1e-5)
    grouped = fiml.fit(BIVARIATE, data, group="half")
    assert grouped.loglik == pytest.approx(fiml.fit("y ~ x", data, group="half").loglik)
    rows = data.dropna(how="all", subset=["x", "y"]).groupby("half").size().repeat(5).to_numpy()
    table = grouped.table(df_rule="effective_n")
    np.testing.assert_allclose(table["df"], np.maximum(rows * (1 - table["fmi"]) - 5, 3))


def test_other_data_compile_nothing():
    kernels = record_of(fiml.fit(BIVARIATE, papers_data(4))).solution.likelihood.integrand.kernels
    before = kernels.compilations
    other = quietly(fiml.fit, BIVARIATE, with_holes(papers_data(5, 700), "x", 0.2, np.random.default_rng(0)))
    other.table("rstar", rows="beta_yx")
    assert kernels.compilations == before == 3


def test_imputations_are_pooled_as_for_the_built_in_model():
    imputed = fiml.impute(papers_data(6, 40), m=5, seed=1)
    ours, theirs = fiml.pool(BIVARIATE, imputed).table(), fiml.pool(BUILT_IN, imputed).table(rows=NAMES)
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], atol=1e-6)
