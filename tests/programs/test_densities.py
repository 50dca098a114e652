"""A `DensityModel` at other programs' estimates, and saved. The models are few, since each one compiles."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fiml
from tests.saving.cases import ILLNESS, assert_identical, illness, illness_model, reloaded
from tests.support import assert_same, warnings_of


def logit(p, row):
    eta = p["intercept"] + p["x"] * row["x"]
    return row["y"] * eta - jnp.logaddexp(0, eta)


LOGIT = fiml.DensityModel(logit, {"x": 0, "intercept": 0}, {"y": [0, 1]}, given="x")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    return pd.DataFrame({"x": x, "y": np.where(rng.random(80) < 0.2, np.nan, x + rng.logistic(size=80) > 0)})


def test_a_logits_result_is_matched_by_name(data):
    for result in (
        smf.logit("y ~ x", data).fit(disp=False),
        smf.glm("y ~ x", data, family=sm.families.Binomial()).fit(),
    ):
        fit = fiml.from_estimates(LOGIT, data, result)
        assert fit.converged and not fit.notes and fit.loglik == pytest.approx(result.llf)
        np.testing.assert_allclose(fit.table()[["estimate", "se"]], np.c_[result.params, result.bse][::-1], rtol=1e-5)


def test_other_names_are_matched_by_order_or_refused(data):
    rows = data.dropna()
    bare = sm.Logit(rows.y.to_numpy(), np.c_[rows.x, np.ones(len(rows))]).fit(disp=False)
    fit = fiml.from_estimates(LOGIT, data, bare)
    assert fit.converged and fit.notes == [
        "The result's 'x1' and 'const' were taken as 'x' and 'intercept', in that order."
    ]
    with pytest.raises(fiml.FimlError, match="'z' cannot be matched to the model's parameters"):
        fiml.from_estimates(LOGIT, data, smf.logit("y ~ z", data.assign(z=data.x)).fit(disp=False))


def test_estimates_are_checked_against_the_maximum(data):
    (caveat,) = warnings_of(fiml.from_estimates, LOGIT, data, smf.probit("y ~ x", data).fit(disp=False))
    assert "not at the maximum" in caveat
    best = fiml.fit(LOGIT, data)
    with pytest.warns(fiml.FimlWarning, match="lack 'intercept'"):
        assert_same(fiml.from_estimates(LOGIT, data, {"x": best.params["x"]}).table(), best.table())


def test_a_fit_with_integrals_is_restored_from_its_estimates_and_from_a_file(tmp_path):
    fit = fiml.fit(ILLNESS, illness())
    *slopes, mean, log_sd = fit.params
    given = fiml.from_estimates(ILLNESS, illness(), {"b": jnp.array(slopes), "mean": mean, "log_sd": log_sd})
    assert given.converged
    assert_same(given.table(), fit.table(), rtol=1e-4, atol=1e-5)
    with pytest.raises(fiml.FimlError, match="log-likelihood is not finite at the estimates"):
        fiml.from_estimates(ILLNESS, illness(), {"b": slopes, "mean": mean, "log_sd": -1e4})

    loaded = reloaded(fit, tmp_path, ILLNESS)
    calls = [str, fiml.Fit.predict_missing, fiml.Fit.row_scores, lambda fit: fit.table("profile", rows="b[1]")]
    for call in calls:
        assert_identical(call(fit), call(loaded))
    with pytest.raises(fiml.FimlError, match="lists other values for 'ill'"):
        fiml.load(tmp_path / "study.fiml", illness_model(["yes", "no"]))
