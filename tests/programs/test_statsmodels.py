"""statsmodels' results, whose estimates, standard errors and log-likelihoods are an independent truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import fiml
from tests.support import assert_same, named, quietly, warnings_of

CLOSE = {"columns": ["estimate", "se", "fmi", "df"], "rtol": 1e-6, "atol": 1e-7}


@pytest.fixture(scope="module")
def data():
    """Only the outcomes have holes, so that the complete rows' regression is at the full-information maximum."""
    rng, n = np.random.default_rng(1), 120
    frame = pd.DataFrame(rng.normal(3, 1, (n, 3)), columns=["x1", "x2", "dose mg"])
    frame = frame.assign(arm=rng.choice(["a", "B", "c"], n), sex=rng.integers(1, 3, n), smokes=rng.random(n) < 0.4)
    frame = frame.assign(site=np.arange(n) // 6, k=np.arange(n) % 3, w=rng.uniform(1, 3, n))
    y = frame.x1 - frame.x2 / 2 + (frame.arm == "c") + rng.normal(size=n)
    frame["y"] = y.mask(rng.random(n) < 0.2)
    return frame.assign(ill=(frame.y > 2).astype(float).mask(frame.y.isna()), grade=np.clip(frame.y.round(), 1, 3))


def test_least_squares_gives_its_own_estimates_and_the_ml_errors(data):
    result = smf.ols("y ~ x1 + x2", data).fit()
    fit = fiml.from_estimates("y ~ x1 + x2", data, result)
    rows, shrink = named(fit.table()).loc[["y~1", "y~x1", "y~x2"]], result.df_resid / result.nobs
    assert fit.converged and not fit.caveats and not fit.notes
    np.testing.assert_allclose(rows.estimate, result.params, rtol=1e-12)
    np.testing.assert_allclose(rows.se, result.bse * shrink**0.5, rtol=1e-8)
    assert fit.params["y~~y"] == pytest.approx(result.scale * shrink)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("y ~ 1", "y ~ 1"),
        ("y ~ arm * x1", "y ~ arm + x1 + x1:arm"),  # the reference level is B there, and a here
        ("y ~ 0 + C(arm) + x1", "y ~ arm + x1"),
        ("y ~ C(arm, Treatment('c')) * C(sex) + smokes", "y ~ arm + sex + arm:sex + smokes"),
        ("Q('y') ~ Q('dose mg') * x2", "y ~ x2 + `dose mg` + x2:`dose mg`"),
        ("y ~ 0 + x1", "y ~ 0*1 + x1"),
    ],
)
def test_a_formulas_terms_are_written_in_the_models_variables(formula, model, data):
    fit = fiml.from_estimates(model, data, smf.ols(formula, data).fit())
    assert_same(fit.table(), fiml.fit(model, data).table(), **CLOSE)


def test_arrays_are_matched_by_name_by_their_values_or_by_order(data):
    rows, model = data.dropna(), "y ~ x1 + x2 + arm"
    design = sm.add_constant(pd.get_dummies(rows[["x2", "x1", "arm"]], dtype=float).drop(columns="arm_B"))
    bare = np.column_stack([rows.x2, rows.arm == "c", rows.x1, rows.arm == "B", np.ones(len(rows))])
    results = [
        sm.OLS(rows.y, design).fit(),
        sm.GLS(rows.y, design.rename(columns={"const": "ones"})).fit(),
        sm.GLM(rows.y, design).fit(),
        sm.OLS(rows.y.to_numpy(), bare).fit(),  # which calls x2 x1
        sm.OLS(rows.y.to_numpy()[::-1], bare[::-1, [4, 2, 0, 3, 1]]).fit(),
    ]
    fits, expected = [fiml.from_estimates(model, data, result) for result in results], fiml.fit(model, data).params
    for fit in fits:
        np.testing.assert_allclose(fit.params, expected, rtol=1e-6)
    assert ["in that order" in fit.notes[-1] for fit in fits] == [False] * 4 + [True]


def test_summary_statistics_without_means_need_no_intercept(data):
    rows = data.dropna()[["y", "x1"]]
    fit = fiml.from_estimates("y ~ x1", fiml.SummaryStatistics(rows.cov(), len(rows)), smf.ols("y ~ x1", rows).fit())
    assert fit.converged and not fit.caveats


def test_dropped_rows_are_named_as_the_cause_with_the_way_out(nhanes):
    result = smf.ols("chl ~ age + bmi", nhanes).fit()
    with pytest.warns(fiml.FimlWarning, match='only the 13 complete rows.* uses 25.*missing="listwise"'):
        assert not fiml.from_estimates("chl ~ age + bmi", nhanes, result).converged
    assert fiml.from_estimates("chl ~ age + bmi", nhanes, result, missing="listwise").converged
    with pytest.warns(fiml.FimlWarning, match="used 13 rows, and this fit has 20"):
        fiml.from_estimates("chl ~ age + bmi", nhanes[:20], result)


def test_weights_and_robust_errors_must_be_given_here_too(data):
    complete = data.dropna()
    weighted = smf.wls("y ~ x1", complete, weights=complete.w).fit(cov_type="HC0")
    for result in (smf.glm("y ~ x1", complete, var_weights=complete.w).fit(), weighted):
        fit = fiml.from_estimates("y ~ x1", complete, result, weights="w")
        assert_same(fit.table(), fiml.fit("y ~ x1", complete, weights="w").table(), **CLOSE)
    assert fit.vcov.loc["y~x1", "y~x1"] == pytest.approx(weighted.bse["x1"] ** 2)
    robust = smf.ols("y ~ x1", complete).fit(cov_type="HC3")
    clustered = smf.ols("y ~ x1", complete).fit(cov_type="cluster", cov_kwds={"groups": complete.site})
    assert 'give se="robust"' in warnings_of(fiml.from_estimates, "y ~ x1", data, robust)[0]
    assert "give cluster=" in warnings_of(fiml.from_estimates, "y ~ x1", data, clustered, se="robust")[0]
    assert not warnings_of(fiml.from_estimates, "y ~ x1", data, clustered, cluster="site")


def test_probits_are_ordinal_regressions(data):
    rows = data.dropna()
    probit = smf.probit("ill ~ x1 + x2", data).fit(disp=False)
    ordinal = OrderedModel(rows.grade, rows[["x1", "x2"]], distr="probit").fit(method="newton", disp=False)
    for outcome, result in (("grade", ordinal), ("ill", probit)):
        fit = fiml.from_estimates(f"{outcome} ~ x1 + x2", data, result, ordered=outcome)
        assert fit.converged and not fit.caveats
        slopes = named(fit.table()).loc[[f"{outcome}~x1", f"{outcome}~x2"]]
        np.testing.assert_allclose(slopes.se, result.bse[["x1", "x2"]], rtol=1e-4)
    assert fit.params["ill|t1"] == pytest.approx(-probit.params["Intercept"])


@pytest.mark.parametrize("slope", [False, True])
def test_a_mixed_model_is_a_two_level_one(slope):
    times = fiml.datasets.load("reaction_times").dropna().assign(late=lambda frame: frame.Subject % 3)
    formula = "Reaction ~ Days * late" if slope else "Reaction ~ Days + late"
    result = smf.mixedlm(formula, times, groups="Subject", re_formula="~ Days" if slope else None).fit(reml=False)
    within, between = ("rv('s')*Days", "Reaction + s") if slope else ("Days", "Reaction")
    model = f"level: 1; Reaction ~ {within}; level: 2; {between} ~ late"
    fit = fiml.from_estimates(model, times, result, cluster="Subject")
    assert fit.converged and not fit.caveats
    assert fit.params["s~late.l2" if slope else "Reaction~late.l2"] == pytest.approx(result.fe_params.iloc[-1])
    assert fit.params["Reaction~~Reaction.l2"] == pytest.approx(result.cov_re.iloc[0, 0])


def without_data(result):
    result.remove_data()
    return result


TWO_LEVELS = "level: 1; y ~ x1; level: 2; y ~~ y"
REFUSED = {
    "statsmodels' Logit, which": ("ill ~ x1", lambda rows: smf.logit("ill ~ x1", rows).fit(disp=False), {}),
    r"GLM \(Poisson, Log\)": ("k ~ x1", lambda rows: smf.glm("k ~ x1", rows, family=sm.families.Poisson()).fit(), {}),
    "RLM": ("y ~ x1", lambda rows: smf.rlm("y ~ x1", rows).fit(), {}),
    "its own sigma": ("y ~ x1", lambda rows: smf.gls("y ~ x1", rows, sigma=rows.w).fit(), {}),
    "an offset": ("y ~ x1", lambda rows: smf.glm("y ~ x1", rows, offset=rows.w).fit(), {}),
    "regularized": ("y ~ x1", lambda rows: smf.ols("y ~ x1", rows).fit_regularized(alpha=0.1), {}),
    "REML": (TWO_LEVELS, lambda rows: smf.mixedlm("y ~ x1", rows, groups="arm").fit(), {"cluster": "arm"}),
    "no random effects": (TWO_LEVELS, lambda rows: smf.ols("y ~ x1", rows).fit(), {"cluster": "site"}),
    r"Add ordered=\['ill'\]": ("ill ~ x1", lambda rows: smf.probit("ill ~ x1", rows).fit(disp=False), {}),
    "out of ordered=": ("ill ~ x1", lambda rows: smf.ols("ill ~ x1", rows).fit(), {"ordered": "ill"}),
    "it has weights": ("y ~ x1", lambda rows: smf.wls("y ~ x1", rows, weights=rows.w).fit(), {}),
    "has no groups": ("y ~ x1", lambda rows: smf.ols("y ~ x1", rows).fit(), {"group": "sex"}),
    "outcome is 'k'": ("y ~ x1", lambda rows: smf.ols("k ~ x1", rows).fit(), {}),
    r"term 'np.log\(w\)'": ("y ~ w", lambda rows: smf.ols("y ~ np.log(w)", rows).fit(), {}),
    "astype": ("y ~ k", lambda rows: smf.ols("y ~ C(k)", rows).fit(), {}),
    "only treatment coding": ("y ~ arm", lambda rows: smf.ols("y ~ C(arm, Sum)", rows).fit(), {}),
    "add_constant": ("y ~ x1", lambda rows: sm.OLS(rows.y, rows.x1).fit(), {}),
    "data were removed": ("y ~ x1", lambda rows: without_data(smf.ols("y ~ x1", rows).fit()), {}),
    "not its result": ("y ~ x1", lambda rows: smf.ols("y ~ x1", rows), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_result_that_is_not_of_this_model_is_refused_by_name(message, data):
    model, result_of, options = REFUSED[message]
    with pytest.raises(fiml.FimlError, match=message):
        quietly(fiml.from_estimates, model, data, result_of(data.dropna()), **options)
