"""A likelihood that is not normal gets everything from its density: a Poisson regression, beside its known answers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fiml
from fiml.kinds.density.model import DensityModel


def observed(p, row, seen):
    return seen["y"] * jax.scipy.stats.poisson.logpmf(row["y"], jnp.exp(p["a"] + p["b"] * row["x"]))


def complete(p, fitted, row, seen):
    count = jnp.where(seen["y"], row["y"], jnp.exp(fitted["a"] + fitted["b"] * row["x"]))
    return count * (p["a"] + p["b"] * row["x"]) - jnp.exp(p["a"] + p["b"] * row["x"])


POISSON = DensityModel(["y", "x"], observed, complete, {"a": 0, "b": 0})
N = 60


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x = rng.normal(size=N)
    y = np.where(rng.random(N) < 0.6 * (x > 0), np.nan, rng.poisson(np.exp(1 + 0.4 * x)))
    return pd.DataFrame({"y": y, "x": x, "half": np.arange(N) % 2, "school": np.arange(N) // 3})


@pytest.fixture(scope="module")
def fit(data):
    return fiml.fit(POISSON, data)


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame.x])


def information(frame, beta):
    return design(frame).T * np.exp(design(frame) @ beta) @ design(frame)


def irls(frame):
    frame, beta = frame.dropna(), np.array([1.0, 0.0])
    for _ in range(25):
        beta += np.linalg.solve(information(frame, beta), design(frame).T @ (frame.y - np.exp(design(frame) @ beta)))
    return beta


def test_estimates_both_informations_fmi_df_and_t(fit, data):
    beta, table = irls(data), fit.table()
    variance, complete_variance = (np.diag(np.linalg.inv(information(rows, beta))) for rows in (data.dropna(), data))
    fmi = 1 - complete_variance / variance
    df = (N - 1) * (1 - fmi) * N / (N + 2)
    np.testing.assert_allclose(fit.information("complete"), information(data, beta))
    np.testing.assert_allclose(table[["estimate", "se", "fmi", "df"]].T, [beta, variance**0.5, fmi, df])
    np.testing.assert_allclose(table.upper, beta + stats.t.ppf(0.975, df) * variance**0.5)
    rows = stats.poisson.logpmf(data.y, np.exp(design(data) @ beta))
    np.testing.assert_allclose(fit.row_loglik(), np.nan_to_num(rows))
    assert fit.loglik == pytest.approx(np.nansum(rows))
    with jax.enable_x64(True):
        np.testing.assert_allclose(-jax.hessian(fit.likelihood())(beta), information(data.dropna(), beta))


def test_the_profile_of_a_rate_ratio(fit, data):
    rows, slope = data.dropna(), fit.params["b"]

    def excess(b):
        rate = np.exp(b * rows.x)
        height = stats.poisson.logpmf(rows.y, rate * rows.y.sum() / rate.sum()).sum()
        return 2 * (fit.loglik - height) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, slope, slope + side) for side in (-1, 1)]
    found = fit.derive(lambda q: {"ratio": np.exp(q["b"])}, interval="profile")
    np.testing.assert_allclose(found[["lower", "upper"]].iloc[0], np.exp(ends), rtol=1e-5)


def test_the_jackknife_and_the_bootstrap(fit, data):
    refits = np.array([irls(data.drop(row)) for row in range(N)])
    np.testing.assert_allclose(fit.table("jackknife").se, refits.std(axis=0) * np.sqrt(N - 1), rtol=1e-5)
    rng = np.random.default_rng(0)
    draws = [irls(data.iloc[rng.integers(N, size=N)]) for _ in range(200)]
    found = fit.table("bootstrap", draws=400, seed=1, level=0.8)[["lower", "upper"]].T
    assert (np.abs(found - np.quantile(draws, [0.1, 0.9], axis=0)) < 0.4 * fit.table().se.to_numpy()).all(axis=None)


def test_groups_and_cluster_errors(data):
    grouped = fiml.fit(POISSON, data, group="half")
    np.testing.assert_allclose(grouped.params, np.concatenate([irls(part) for _, part in data.groupby("half")]))
    beta = irls(data)
    scores = design(data) * np.nan_to_num(data.y - np.exp(design(data) @ beta))[:, None]
    totals, bread = scores.reshape(-1, 3, 2).sum(axis=1), np.linalg.inv(information(data.dropna(), beta))
    np.testing.assert_allclose(
        fiml.fit(POISSON, data, cluster="school").vcov, bread @ totals.T @ totals @ bread * 20 / 19
    )


def test_reports_claim_nothing_normal(fit):
    assert "no test of fit for this likelihood" in str(fit)
    assert "normal" not in json.loads(fit.report("json"))["methods"]
    assert f"{fit.params['b']:.3f}" in fit.report("html")
    assert fit.measures()["aic"] == pytest.approx(4 - 2 * fit.loglik)
    assert fit.wald("b == 0")["chisq"] == pytest.approx(fit.table().statistic[1] ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.table("rstar"), "r\\* needs the expected log-density"),
        (lambda fit: fit.table("bootstrap", resample="parametric"), "another likelihood"),
        (lambda fit: fit.moments(), "cannot go with another likelihood"),
        (lambda fit: fit.predict_missing(), "cannot go with another likelihood"),
        (lambda fit: fit.residuals(), "another likelihood"),
        (lambda fit: fit.check_coverage(), "another likelihood"),
        (lambda fit: fit.measures("cfi"), "not a measure of this fit"),
    ],
)
def test_what_needs_more_than_a_density_is_refused(fit, call, message):
    with pytest.raises(fiml.FimlError, match=message):
        call(fit)
