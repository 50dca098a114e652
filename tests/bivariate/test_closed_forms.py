import numpy as np
import pandas as pd
import pytest

import fiml
from fiml import bivariate
from tests.support import named

COLUMNS = ["estimate", "se", "fmi", "df", "lower", "upper"]
MOMENTS = {"MCAR": bivariate.mcar_moments(), "MXN": bivariate.mxn_moments()}


def draw(shape, pattern, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    y = 0.5 * x + np.sqrt(0.75) * rng.normal(size=shape)
    return x, np.where(x < 0 if pattern == "MXN" else rng.random(shape) < 0.5, np.nan, y)


def sample(n, pattern, seed):
    while np.isfinite((drawn := draw(n, pattern, seed))[1]).sum() < 4:
        seed += 1000
    return pd.DataFrame({"x": drawn[0], "y": drawn[1]})


def nine(fit, **options):
    return pd.concat(
        [
            fit.regression("y", ["x"], rows=["y ~ 1", "y ~ x", "y ~~ y"], **options),
            fit.moments(rows=["y ~ 1", "y ~~ y", "x ~~ y"], **options),
            fit.regression("x", ["y"], rows=["x ~ 1", "x ~ y", "x ~~ x"], **options),
        ]
    )


@pytest.mark.parametrize("model", ["y ~ x", "x ~ y", fiml.saturated(["x", "y"])], ids=str)
@pytest.mark.parametrize("pattern", MOMENTS)
@pytest.mark.parametrize("n", [10, 25, 100, 1000])
def test_the_engine_equals_the_closed_forms(model, pattern, n):
    for seed in range(4):
        data = sample(n, pattern, seed)
        fit = fiml.fit(model, data)
        for interval in ("t", "z"):
            ours = nine(fit, df_complete=n - 2 if interval == "t" else None, interval=interval)[COLUMNS]
            np.testing.assert_allclose(ours, bivariate.table(data, interval=interval), rtol=1e-6, atol=1e-9)


def test_cross_check_of_z_intervals(airquality):
    both = bivariate.cross_check(airquality, x="Temp", y="Ozone", interval="z")
    assert both.difference.abs().max() < 1e-3


@pytest.mark.parametrize("df_rule", ["general", "effective_n"])
def test_cross_check(airquality, df_rule):
    both = bivariate.cross_check(airquality, x="Temp", y="Ozone", df_rule=df_rule, level=0.9)
    assert len(both) == 54
    np.testing.assert_allclose(both.engine, both.closed_form, rtol=1e-7)
    with pytest.raises(fiml.FimlError, match="'Ozone' to be complete"):
        bivariate.cross_check(airquality, x="Ozone", y="Temp")


@pytest.mark.parametrize("kind", ["observed", "complete"])
def test_information_matrices(kind):
    data, order = sample(40, "MXN", 1), ["x~1", "x~~x", "y~1", "y~x", "y~~y"]
    ours = fiml.fit("y ~ x", data).information(kind).loc[order, order]
    np.testing.assert_allclose(ours, bivariate.information(data.x, data.y, kind == "complete"), atol=1e-6)


def test_default_df_count_each_equations_coefficients():
    fit = fiml.fit("y ~ x", sample(25, "MCAR", 3))
    rows = named(fit.table())
    complete = np.array([23, 23, 24, 23, 24])
    assert list(rows.index) == ["y~x", "y~~y", "x~~x", "y~1", "x~1"]
    np.testing.assert_allclose(rows.df, complete * (1 - rows.fmi) * (complete + 1) / (complete + 3))


@pytest.mark.parametrize("pattern", MOMENTS)
def test_moments_and_covariances_against_simulation(pattern):
    moments, (x, y) = MOMENTS[pattern], draw((20_000, 200), pattern, 0)
    missing = np.isnan(y)
    simulated = [missing.mean(), x[~missing].mean(), x[~missing].var(), x[missing].mean(), x[missing].var()]
    assert simulated == pytest.approx(list(moments.values()), abs=3e-3)
    expected = bivariate.indicator_covariance(moments["p"], moments["m1"], moments["v1"])
    np.testing.assert_allclose(np.cov(missing.ravel(), (x * missing).ravel()), expected, atol=2e-3)
    found = bivariate.estimates(x, y)
    expected = bivariate.coefficient_covariance(0.75, 100, moments["m0"], moments["v0"])
    np.testing.assert_allclose(np.cov(found["alpha_yx"], found["beta_yx"]), expected, rtol=0.07, atol=2e-4)
    bias = (found["beta_yx"] ** 2).mean() - 0.25
    assert bias == pytest.approx(bivariate.bias_beta_squared(0.75, 100, moments["v0"]), abs=3e-3)


@pytest.mark.parametrize("prior_df", [0, 2, 7])
def test_bias_of_the_drawn_variance_against_simulation(prior_df):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200_000, 15))
    rss = 15 * bivariate.estimates(x, x + np.sqrt(0.75) * rng.normal(size=x.shape))["var_yx"]
    drawn = rss / rng.chisquare(13 + prior_df, len(rss))
    assert drawn.mean() - 0.75 == pytest.approx(bivariate.bias_drawn_variance(0.75, 15, prior_df), abs=4e-3)


@pytest.mark.parametrize("prior_df", [None, 0, 2])
@pytest.mark.parametrize("pattern", MOMENTS)
def test_bias_of_the_imputed_variance_against_simulation(pattern, prior_df):
    rng, (x, y), n = np.random.default_rng(3), draw((60_000, 100), pattern, 2), 100
    found, seen = bivariate.estimates(x, y), np.isfinite(y)
    n0, variance, coefficients = seen.sum(axis=1), found["var_yx"], np.stack([found["alpha_yx"], found["beta_yx"]], 1)
    if prior_df is not None:
        variance, known = n0 * variance / rng.chisquare(n0 - 2 + prior_df), np.where(seen, x, np.nan)
        cov = bivariate.coefficient_covariance(variance, n0, np.nanmean(known, 1), np.nanvar(known, 1))
        coefficients = coefficients + (np.linalg.cholesky(cov) @ rng.normal(size=(len(x), 2, 1)))[..., 0]
    imputed = coefficients[:, :1] + coefficients[:, 1:] * x + np.sqrt(variance)[:, None] * rng.normal(size=x.shape)
    bias = np.where(seen, y, imputed).var(axis=1, ddof=1).mean() - 1
    # The paper's formula leaves out that the observed residuals and the coefficients' errors are correlated.
    expected = bivariate.bias_var_y(0.75, n, MOMENTS[pattern], prior_df) - 2 * MOMENTS[pattern]["p"] * 0.75 / n
    assert bias == pytest.approx(expected, rel=0.12, abs=2e-3)
