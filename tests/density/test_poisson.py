"""A likelihood that is not normal gets everything from its density: a Poisson regression, beside its known answers."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fiml
from tests.density.densities import BIVARIATE, POISSON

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
    df = (N - 2) * (1 - fmi) * (N - 1) / (N + 1)
    np.testing.assert_allclose(fit.information("complete"), information(data, beta))
    np.testing.assert_allclose(table[["estimate", "se", "fmi", "df"]].T, [beta, variance**0.5, fmi, df])
    np.testing.assert_allclose(table.upper, beta + stats.t.ppf(0.975, df) * variance**0.5)
    rows = stats.poisson.logpmf(data.y, np.exp(design(data) @ beta))
    np.testing.assert_allclose(fit.row_loglik(), np.nan_to_num(rows), atol=1e-9)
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


def test_r_star_is_that_of_the_exponential_family(fit, data):
    """For a canonical parameter, q is its Wald statistic times the root of a ratio of informations."""
    rows, beta = data.dropna(), irls(data)

    def modified_root(b, target):
        held = np.array([np.log(rows.y.sum() / np.exp(b * rows.x).sum()), b])
        drop = fit.loglik - stats.poisson.logpmf(rows.y, np.exp(design(rows) @ held)).sum()
        r = np.sign(beta[1] - b) * np.sqrt(2 * drop)
        q = (beta[1] - b) * np.sqrt(np.linalg.det(information(rows, beta)) / information(rows, held)[0, 0])
        return r + np.log(q / r) / r - target

    z = stats.norm.ppf(0.975)
    ends = [optimize.brentq(modified_root, beta[1] + side / 100, beta[1] + side, (-side * z,)) for side in (-1, 1)]
    np.testing.assert_allclose(fit.table("rstar", rows="b")[["lower", "upper"]].iloc[0], ends, rtol=1e-5)


def test_weights_give_the_weighted_fit_and_its_sandwich(data):
    weight = 1.0 + np.arange(N) % 3
    fit, beta = fiml.fit(POISSON, data.assign(w=weight), weights="w"), irls(data.loc[data.index.repeat(weight)])
    scores = design(data) * np.nan_to_num(data.y - np.exp(design(data) @ beta))[:, None] * weight[:, None]
    bread = np.linalg.inv(information(data.loc[data.index.repeat(weight)].dropna(), beta))
    np.testing.assert_allclose(fit.params, beta)
    np.testing.assert_allclose(fit.vcov, bread @ scores.T @ scores @ bread)


def test_a_missing_count_is_predicted_by_its_mean(fit, data):
    found, mean = fit.predict_missing(), np.exp(design(data) @ irls(data))
    np.testing.assert_allclose(found["y"], data.y.fillna(pd.Series(mean)))
    np.testing.assert_allclose(found["y_se"], data.y.isna() * np.sqrt(mean))


def test_refits_on_an_executor_are_the_same(fit):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        sent = fit.table("bootstrap", draws=40, seed=1, executor=executor)
    pd.testing.assert_frame_equal(sent, fit.table("bootstrap", draws=40, seed=1))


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
        (lambda fit: fit.table("bootstrap", resample="parametric"), "a DensityModel"),
        (lambda fit: fit.moments(), "cannot go with a DensityModel"),
        (lambda fit: fit.residuals(), "a DensityModel"),
        (lambda fit: fit.check_coverage(), "a DensityModel"),
        (lambda fit: fit.measures("cfi"), "not a measure of this fit"),
    ],
)
def test_what_needs_more_than_a_density_is_refused(fit, call, message):
    with pytest.raises(fiml.FimlError, match=message):
        call(fit)


def test_densities_are_compared_if_they_describe_the_same_variables(fit, data):
    def constant(p, row):
        return jax.scipy.stats.poisson.logpmf(row["y"], jnp.exp(p["a"]))

    counts, restricted = data.y.dropna(), fiml.fit(fiml.DensityModel(constant, {"a": 0}, {"y": "count"}), data)
    gain = fit.loglik - stats.poisson.logpmf(counts, counts.mean()).sum()
    found = fiml.compare(restricted, fit).loc["restricted", ["chisq_diff", "df_diff"]]
    np.testing.assert_allclose(found.astype(float), [2 * gain, 1])
    with pytest.raises(fiml.FimlError, match="must describe the same variables"):
        fiml.compare(fit, fiml.fit(BIVARIATE, data))
