"""Models that fit without complaint, and whose estimates are biased. Sound twins of each must draw no warning."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import quietly, warnings_of


def with_a_binary_predictor(lost):
    rng = np.random.default_rng(0)
    x = rng.random(2000) < 0.2
    y = 1.5 * x + rng.normal(size=2000)
    chance = {"given y": 0.7 * (y > 0.8), "in both tails": 0.8 * (np.abs(y - 0.3) > 1.3), "by chance": 0.3}[lost]
    return pd.DataFrame({"y": y, "x": np.where(rng.random(2000) < chance, np.nan, x)})


@pytest.mark.parametrize("codes", [{0: 0, 1: 1}, {0: 1, 1: 2}, {0: False, 1: True}, {0: "no", 1: "yes"}])
@pytest.mark.parametrize("lost", ["given y", "in both tails", "by chance"])
def test_a_binary_predictor_is_warned_of_unless_it_is_missing_by_chance(codes, lost):
    data = with_a_binary_predictor(lost)
    fit = quietly(fiml.fit, "y ~ x", data.assign(x=data.x.map(codes)))
    assert any("The predictor 'x'" in text for text in (fit.notes if lost == "by chance" else fit.caveats))
    assert bool(fit.caveats) == (lost != "by chance")


def test_the_advice_on_a_binary_predictor_holds():
    pooled = fiml.pool("y ~ b*x", fiml.impute(with_a_binary_predictor("given y"), m=8, seed=1, categorical="x"))
    row = pooled.table(rows="b").iloc[0]
    assert row.lower < 1.5 < row.upper


def test_incomplete_predictors_that_lost_their_covariance():
    x, noise, error = np.random.default_rng(1).normal(size=(3, 300))
    data = pd.DataFrame({"x": x, "w": x + noise, "y": x + error})
    assert warnings_of(fiml.fit, "y ~ x + w; x ~~ x", data) == []
    with pytest.warns(fiml.FimlWarning, match="Add 'x ~~ w'"):
        fiml.fit("y ~ x + w; x ~~ x", data.assign(x=data.x[:200]))


def cluster_trial(difference, missing):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    x = difference * (cluster % 2) + rng.normal(size=1200)
    y = 0.8 * x + 0.3 * rng.normal(size=60)[cluster] + 0.6 * rng.normal(size=1200)
    return pd.DataFrame(
        {"c": cluster, "arm": cluster % 2, "x": np.where(rng.random(1200) < missing, np.nan, x), "y": y}
    )


@pytest.mark.parametrize(("difference", "missing", "warned"), [(0.4, 0.4, True), (0, 0.4, False), (0.4, 0, False)])
def test_an_incomplete_predictor_of_level_1_alone(difference, missing, warned):
    found = warnings_of(
        fiml.fit, "level: 1\n y ~ x\nlevel: 2\n y ~ arm", cluster_trial(difference, missing), cluster="c"
    )
    assert ["'x' has missing values, and its cluster means go with 'arm'" in text for text in found] == [True] * warned


def test_a_random_slope_on_a_date():
    model, data = "level: 1\n y ~ rv('s')*x\nlevel: 2\n y ~~ y + s", cluster_trial(0, 0)
    found = warnings_of(fiml.fit, model, data.assign(x=data.x + 20_240_101), cluster="c")
    assert "'x' has a random slope" in found[0] and "Subtract 20240101" in found[0]


CURVE = "i =~ 1*t0 + 1*t1 + 1*t2 + 1*t3; s =~ 0*t0 + 1*t1 + 2*t2 + 3*t3"


@pytest.fixture(scope="module")
def waves():
    rng = np.random.default_rng(1)
    level, slope = rng.normal(6, 1, 40), rng.normal(1, 0.5, 40)
    data = pd.DataFrame({f"t{wave}": level + wave * slope + rng.normal(0, 0.7, 40) for wave in range(4)})
    return data.assign(wage=0.5 + 0.3 * level + rng.normal(size=40))


@pytest.mark.parametrize("options", [{"growth": True}, {"auto": ["var", "cov.lv.x", "int.lv.free"]}])
def test_an_outcomes_intercept_at_zero_in_a_sample_too_small_to_reject_it(waves, options):
    with pytest.warns(fiml.FimlWarning, match="intercept of 'wage' is fixed at 0 .* unless it truly is 0"):
        fiml.fit(f"{CURVE}; wage ~ i", waves, **options)
    for line in ("wage ~ 1", "wage ~ 0*1"):
        assert fiml.fit(f"{CURVE}; wage ~ i; {line}", waves, **options).caveats == []


def test_a_pooled_analysis_has_the_caveats_of_its_model(waves):
    imputations = fiml.impute(waves.assign(wage=waves.wage[:35]), m=2, seed=1)
    with pytest.warns(fiml.FimlWarning, match="intercept of 'wage'"):
        fiml.pool(f"{CURVE}; wage ~ i", imputations, growth=True)
