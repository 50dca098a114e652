"""Predictions and standardized slopes, beside sums by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fiml

MODEL = "m ~ x + arm; k ~ x; y ~ x + arm + m + k"
FAMILY = {"k": "poisson", "y": "binomial"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=200), rng.choice(["drug", "placebo"], 200)
    m, k = x + (arm == "drug") + rng.normal(size=200), rng.poisson(np.exp(0.3 * x))
    y = np.where(rng.logistic(size=200) < 0.5 * (m - k), "yes", "no")
    return pd.DataFrame({"x": x, "arm": arm, "m": m, "k": k, "y": y})


@pytest.fixture(scope="module")
def fit(data):
    return fiml.fit(MODEL, data, family=FAMILY)


def on_a_grid(p, x, placebo):
    """y's linear predictor at each row, m and k, with the weights."""
    (nodes, weights), k = special.roots_hermitenorm(20), np.arange(20)
    x, placebo = (np.reshape(values, (-1, 1, 1)) for values in (x, placebo))
    m = p["m~1"] + p["m~x"] * x + p["m~arm[placebo]"] * placebo + p["m~~m"] ** 0.5 * nodes[:, None]
    eta = p["y~1"] + p["y~x"] * x + p["y~arm[placebo]"] * placebo + p["y~m"] * m + p["y~k"] * k
    weights = weights[:, None] * stats.poisson.pmf(k, np.exp(p["k~1"] + p["k~x"] * x)) + 0 * eta
    return eta, weights / weights.sum(), m + 0 * eta


def by_hand(fit, function):
    """The function's value, and its standard error by the delta method."""
    steps = pd.DataFrame(1e-5 * np.eye(len(fit.params)), columns=fit.params.index)
    gradient = np.array([function(fit.params + step) - function(fit.params - step) for _, step in steps.iterrows()])
    return function(fit.params), np.sqrt(gradient @ fit.vcov @ gradient) / 2e-5


def test_a_prediction_averages_over_the_predictors_and_lets_the_mediators_follow(fit, data):
    def risk(p):
        eta, weights, _ = on_a_grid(p, data["x"], 1)
        return (special.expit(eta) * weights).sum()

    table = fit.predictions("y", {"arm": ["drug", "placebo"]})
    assert table[["arm", "lhs", "rhs"]].to_numpy().tolist() == [["drug", "y", "yes"], ["placebo", "y", "yes"]]
    (estimate, se), row = by_hand(fit, risk), table.iloc[1]
    assert (row["estimate"], row["se"]) == (pytest.approx(estimate, abs=0.03 * se), pytest.approx(se, rel=0.02))


def test_a_prediction_with_everything_set_has_the_limits_of_its_linear_predictor(fit):
    def risk(q):
        return 1 / (1 + np.exp(-q["y~1"] - 9 * q["y~x"] - q["y~m"] - 2 * q["y~k"]))

    ours = fit.predictions("y", {"x": 9, "arm": "drug", "m": 1, "k": 2}, interval="rstar")
    columns = ["estimate", "se", "p_value", "lower", "upper"]
    np.testing.assert_allclose(ours[columns], fit.derive(risk, scale="logit", interval="rstar")[columns], rtol=1e-6)
    assert "x was seen only from" in ours["note"][0]


def test_standardized_slopes_use_the_latent_response_or_only_the_predictor(fit, data):
    def slope(p):
        eta, weights, m = on_a_grid(p, data["x"], data["arm"] == "placebo")
        of_eta, of_m = ((weights * (values - (weights * values).sum()) ** 2).sum() for values in (eta, m))
        return p["y~m"] * np.sqrt(of_m / (of_eta + np.pi**2 / 3))

    table, (estimate, se) = fit.table(standardized=True, rows=["y~m", "k~x", "m~x"]), by_hand(fit, slope)
    assert table["estimate"][0] == pytest.approx(estimate, abs=0.03 * se)
    assert table["se"][0] == pytest.approx(se, rel=0.02)
    sd_x, sd_m = data[["x", "m"]].std(ddof=0)
    np.testing.assert_allclose(table["estimate"][1:], fit.params[["k~x", "m~x"]] * sd_x / [1, sd_m])
    assert table["note"][1] == "only the predictor is standardized"


def test_r_squared_is_the_regressions_own(fit, data):
    ours, theirs = fit.r_squared(), fiml.fit("m ~ x + arm", data).r_squared()
    assert list(ours["lhs"]) == ["m", "y"]
    assert ours["estimate"][0] == pytest.approx(theirs["estimate"][0])
    # Ours hold the predictors fixed, and so are a little shorter.
    assert theirs["lower"][0] < ours["lower"][0] < ours["upper"][0] < theirs["upper"][0]
    assert fit.table(standardized=True, rows="m~~m")["upper"][0] == pytest.approx(1 - ours["lower"][0])


@pytest.mark.parametrize(
    ("outcome", "at", "message"),
    [
        ("Y", {}, "The outcome, 'Y', is not a variable"),
        ("x", {}, "'x' is a predictor"),
        ("y", {"y": "no"}, "is set by at="),
        ("y", {"Arm": "drug"}, "Did you mean 'arm'"),
        ("y", {"arm": "Drug"}, "Its values are 'drug' and 'placebo'"),
        ("y", {"x": np.nan}, "'x' holds numbers"),
        ("y", {"x": []}, "no value for 'x'"),
        ("y", ["x"], "maps variables to their values"),
    ],
)
def test_bad_questions_are_named(fit, outcome, at, message):
    with pytest.raises(fiml.FimlError, match=message):
        fit.predictions(outcome, at)


def test_standardized_slopes_are_not_exponentiated(fit):
    with pytest.raises(fiml.FimlError, match="cannot go with standardized"):
        fit.table(standardized=True, exponentiate=True)
