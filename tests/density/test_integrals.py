"""Sums and integrals over every kind of range, beside SciPy's quadrature and the built-in factor model."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jax_stats
from jax.scipy.stats import binom, poisson
from scipy import integrate, special, stats

import fiml
from fiml import DensityModel
from fiml.kinds.density.integral import rules
from fiml.kinds.density.integral.peaks import find_peaks
from fiml.numerics import unstable_jax
from tests.density.densities import with_holes

PREDICTORS = {
    "heavy tails": ("real", lambda x, a: jax_stats.t.logpdf(x, 3, scale=a), lambda a: stats.t(3, scale=a)),
    "a pole at 0": ("positive", jax_stats.gamma.logpdf, stats.gamma),
    "poles at both ends": ("unit", lambda x, a: jax_stats.beta.logpdf(x, a, 0.7), lambda a: stats.beta(a, 0.7)),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_missing_predictor_is_integrated_as_by_quadrature(name):
    (kind, log_density, law), rng = PREDICTORS[name], np.random.default_rng(1)

    def joint(p, row):
        return log_density(row["x"], jnp.exp(p["log_a"])) + jax_stats.norm.logpdf(row["y"], p["b"] * row["x"])

    def loglik(theta):
        of_x, total = law(np.exp(theta[0])), 0.0
        for x, y in data.to_numpy():
            if np.isnan(x):
                total += np.log(
                    integrate.quad(lambda u, y=y: np.exp(-((y - theta[1] * of_x.ppf(u)) ** 2) / 2), 0, 1)[0]
                )
            else:
                total += of_x.logpdf(x) - (y - theta[1] * x) ** 2 / 2
        return total - len(data) * np.log(2 * np.pi) / 2

    x = law(0.7).rvs(30, random_state=rng)
    data = pd.DataFrame({"x": np.where(np.arange(30) < 3, np.nan, x), "y": x + rng.normal(size=30)})
    fit = fiml.fit(DensityModel(joint, {"log_a": 0, "b": 0}, {"x": kind, "y": "real"}), data)
    theta, step = fit.params.to_numpy(), np.array([0.004, -0.003])
    below, here, above = (loglik(theta + side * step) for side in (-1, 0, 1))
    assert fit.loglik == pytest.approx(here, abs=1e-5)
    assert above - below == pytest.approx(0, abs=2e-6)
    assert step @ fit.information() @ step == pytest.approx(2 * here - above - below, rel=2e-3)


def test_a_factor_model_is_the_built_in_one_and_loses_nothing_on_complete_data():
    def joint(p, row):
        items = jnp.array([row[name] for name in "uvw"])
        given_factor = jax_stats.norm.logpdf(items, p["mean"] + p["loading"] * row["f"], jnp.sqrt(p["unique"]))
        return jax_stats.norm.logpdf(row["f"]) + given_factor.sum()

    rng, start = np.random.default_rng(2), {"loading": np.ones(3), "unique": np.ones(3), "mean": np.zeros(3)}
    whole = pd.DataFrame(rng.normal(size=(80, 1)) + rng.normal(size=(80, 3)), columns=list("uvw"))
    model = DensityModel(joint, start, dict.fromkeys("uvw", "real"), latent={"f": "real"})
    assert not fiml.fit(model, whole).table()["fmi"].any()
    data = with_holes(whole, "vw", 0.25, rng)
    ours, theirs = fiml.fit(model, data), fiml.fit("f =~ u + v + w", data, std_lv=True)
    figures, free = ["estimate", "se", "fmi"], theirs.table().query("se > 0")
    np.testing.assert_allclose(ours.table()[figures], free[figures], atol=1e-6)
    np.testing.assert_allclose(ours.factor_scores(), theirs.factor_scores(), atol=1e-6)
    limits = [fit.table("rstar", rows=row)[["lower", "upper"]] for fit, row in ((ours, "loading[1]"), (theirs, "f=~v"))]
    np.testing.assert_allclose(*limits, atol=2e-3)


def test_latent_classes_index_an_array_and_text_is_coded_by_its_place():
    def joint(p, row):
        of_class = row["class"] * p["odds"] - jnp.logaddexp(0, p["odds"])
        eta = p["logit"][row["class"]] + p["shift"] * row["arm[drug]"]
        return (
            of_class
            + row["says"] * eta
            - jnp.logaddexp(0, eta)
            + jax_stats.norm.logpdf(row["y"], p["mean"][row["class"]])
        )

    rng = np.random.default_rng(3)
    member, arm = rng.random(150) < 0.4, rng.choice(["control", "drug"], 150)
    says = np.where(rng.random(150) < 0.2 + 0.6 * member, "agree", "disagree")
    data = with_holes(
        pd.DataFrame({"y": 3 * member + rng.normal(size=150), "says": says, "arm": arm}), ["y", "says"], 0.2, rng
    )
    start = {"odds": 0, "logit": [0, 0], "shift": 0, "mean": [0, 1]}
    model = DensityModel(joint, start, {"y": "real", "says": ["disagree", "agree"]}, "arm", {"class": [0, 1]})
    fit = fiml.fit(model, data)
    p, agrees = fit.params, (data["says"] == "agree").to_numpy()
    terms = []
    for k in (0, 1):
        chance = special.expit(p[f"logit[{k}]"] + p["shift"] * (arm == "drug"))
        of_says = np.where(data["says"].isna(), 1, np.where(agrees, chance, 1 - chance))
        of_y = np.nan_to_num(stats.norm.pdf(data["y"], p[f"mean[{k}]"]), nan=1)
        terms.append(special.expit((2 * k - 1) * p["odds"]) * of_says * of_y)
    np.testing.assert_allclose(fit.row_loglik(), np.log(sum(terms)), atol=1e-10)
    np.testing.assert_allclose(fit.factor_scores()["class[1]"], terms[1] / sum(terms))
    assert p["logit[1]"] > 0 > p["logit[0]"]
    with pytest.raises(fiml.FimlError, match=r"'unsure' in row 1.*not one of 'disagree' and 'agree'"):
        fiml.fit(model, data.assign(says=["unsure", *data["says"][1:]]))


@pytest.mark.parametrize("mean", [0.1, 5, 60, 900, 250_000])
def test_the_rule_for_counts_sums_small_and_large_ones(mean):
    rule = rules.counts(mean + 3 * mean**0.5, 0)
    chances = np.exp(rule.log_weights + stats.poisson.logpmf(rule.nodes, mean))
    np.testing.assert_allclose([chances.sum(), chances @ (rule.nodes - mean) ** 2], [1, mean], rtol=1e-7)
    assert len(rule.nodes) < 100 + 15 * mean**0.5


@pytest.mark.parametrize("dimensions", rules.LADDERS)
def test_each_first_rule_has_a_normal_scores_moments(dimensions):
    nodes, log_weights = rules.grid(dimensions, 0)
    chances = np.exp(log_weights + stats.norm.logpdf(nodes).sum(axis=1))
    np.testing.assert_allclose(chances @ nodes[:, :1] ** [0, 2, 4], [1, 1, 3], rtol=1e-7)


@pytest.mark.parametrize(
    "law", [stats.norm, stats.laplace, stats.cauchy, stats.gumbel_l, stats.gennorm(6), stats.skewnorm(30)]
)
def test_the_peak_is_found_from_far_off_at_any_scale(law):
    centres, scales = np.array([[0, 30, -200, 4e3], [1, 1e-3, 50, 2e4]])[..., None]

    def heights(which, points):
        return law.logpdf((points[..., 0] - centres[which]) / scales[which])

    starts = centres + scales * [[3], [-40], [5], [0.2]]
    peaks = find_peaks(heights, starts, np.ones((4, 1)))
    nodes, log_weights = rules.grid(1, 2)
    with np.errstate(all="ignore"):
        terms = np.exp(heights(np.arange(4), peaks.centre[:, None] + nodes * peaks.root) + log_weights)
    np.testing.assert_allclose(np.nansum(terms, axis=1, keepdims=True) * peaks.root[:, 0] / scales, 1, atol=0.01)


def test_batched_linear_algebra_is_recognized():
    def of_one(matrix):
        return jax_stats.multivariate_normal.logpdf(jnp.ones(2), jnp.zeros(2), matrix)

    assert set(unstable_jax.lapack_ranks(of_one, np.eye(2))) == {2}
    assert max(unstable_jax.lapack_ranks(jnp.vectorize(of_one, signature="(n,n)->()"), np.ones((5, 2, 2)))) == 3
    assert unstable_jax.lapack_ranks(jnp.exp, 1.0) == []


def test_a_latent_count_is_summed_as_far_as_the_density_reaches():
    """A Poisson count of which each is seen with the chance 0.5 is Poisson too."""

    def thinned(p, row):
        return poisson.logpmf(row["all"], jnp.exp(p["log_rate"])) + binom.logpmf(row["seen"], row["all"], 0.5)

    data = pd.DataFrame({"seen": np.random.default_rng(0).poisson(150, 20)})
    fit = fiml.fit(fiml.DensityModel(thinned, {"log_rate": 5.5}, {"seen": "count"}, latent={"all": "count"}), data)
    assert fit.params["log_rate"] == pytest.approx(np.log(2 * data["seen"].mean()), abs=1e-6)
