"""Profile, r*, bootstrap and Monte Carlo intervals, and the estimands that they take."""

import contextlib
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fiml
from tests.benchmarks.scenarios import twins
from tests.support import INTERVALS, MEDIATION, assert_same, few_draws, named, normal_frame, quietly

LIMITS = ["lower", "upper"]
# From an independent prototype of the method, on nhanes.
PROTOTYPE = {
    "profile": [(-4.8265, -0.1114), (3.4576, 10.2672), (304.92, 1437.77), (-37.4482, -0.7575)],
    "rstar": [(-5.0292, 0.1034), (2.7193, 10.7508), (373.69, 2219.25), (-40.0664, 0.7539)],
}


@pytest.fixture(scope="module")
def mediation():
    return fiml.fit(MEDIATION, fiml.datasets.load("nhanes"))


@pytest.mark.parametrize("interval", PROTOTYPE)
def test_the_prototypes_limits(mediation, interval):
    table, expected = (
        mediation.table(interval, rows=["a", "b", "chl ~~ chl", "indirect"]),
        np.array(PROTOTYPE[interval]),
    )
    assert (np.abs(table[LIMITS] - expected) / np.diff(expected) < 1e-4).all(axis=None)


@pytest.mark.parametrize("n", [12, 25, 60])
def test_rstar_is_nearly_exact_in_a_complete_regression(n):
    data = normal_frame("xy", n, n)
    table, line = named(fiml.fit("y ~ x", data).table("rstar")), stats.linregress(data.x, data.y)
    half = (table.upper - table.lower)["y~x"] / 2
    assert half == pytest.approx(stats.t.ppf(0.975, n - 2) * line.stderr, rel=0.01)
    assert table.p_value["y~x"] == pytest.approx(line.pvalue, rel=0.1)
    exact = n * table.estimate["y~~y"] / stats.chi2.ppf([0.975, 0.025], n - 2)
    np.testing.assert_allclose(table.loc[["y~~y"], LIMITS].iloc[0], exact, rtol=0.025)


def test_a_profile_limit_is_where_a_refit_loses_half_the_quantile(holzinger):
    model = "f =~ NA*x4 + a*x4 + b*x5 + c*x6; f ~ x2; a + b + c == 3; ratio := b / c"
    fit = fiml.fit(model, holzinger)
    for row in fit.table("profile", rows=["a", "ratio"]).itertuples():
        for limit in (row.lower, row.upper):
            refit = fiml.fit(f"{model}; {row.label} == {limit!r}", holzinger)
            assert 2 * (fit.loglik - refit.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_rstar_does_not_depend_on_the_scaling(holzinger):
    data, rows = holzinger[:70], ["f =~ x4", "f =~ x5", "x6 ~~ x6"]
    models = [
        ("f =~ x4 + x5 + x6 + x1", False),
        ("f =~ x4 + x5 + x6 + x1", True),
        ("f =~ NA*x4 + a*x4 + b*x5 + x6 + x1; a^2 + b^2 == 2", False),
    ]
    tables = [
        fiml.fit(model, data, std_lv=std_lv).table("rstar", standardized=True, rows=rows) for model, std_lv in models
    ]
    for table in tables[1:]:
        assert_same(table, tables[0], LIMITS, rtol=1e-5)


def test_rstar_of_a_variance_and_of_its_log_agree(mediation):
    expected = mediation.table("rstar", rows="chl~~chl")[LIMITS]
    for log in (np.log, jnp.log):
        logged = mediation.derive(lambda q, log=log: {"log": log(q["chl ~~ chl"])}, interval="rstar")
        np.testing.assert_allclose(np.exp(logged[LIMITS]), expected, rtol=1e-5)


@pytest.mark.parametrize("interval", ["t", "z", "profile", "rstar"])
@pytest.mark.parametrize("standardized", [False, True])
def test_p_values_agree_with_their_intervals(holzinger, interval, standardized):
    fit = quietly(fiml.fit, "f =~ x4 + a*x5 + b*x6 + x1; x5 ~~ x1; d := a - b", holzinger[:60])
    for row in fit.table(interval, standardized=standardized, rows=["x1 ~~ x5", "d", "x5 ~~ x5"]).itertuples():
        name = row.label or row.lhs + row.op + row.rhs
        limits = fit.table(interval, standardized=standardized, rows=name, level=1 - row.p_value)[LIMITS]
        assert limits.abs().min(axis=None) < 1e-4 * row.se


@pytest.mark.parametrize("level", [0.02, 0.1, 0.2, 0.3])
def test_rstar_is_smooth_where_its_formula_is_zero_over_zero(level):
    data = normal_frame("xy", 25, 0)
    table = fiml.fit("y ~ x", data).table("rstar", rows="y ~~ y", level=level)
    exact = 25 * table.estimate[0] / stats.chi2.ppf([(1 + level) / 2, (1 - level) / 2], 23)
    np.testing.assert_allclose(table[LIMITS].iloc[0], exact, rtol=0.005)


def test_a_ratio_whose_denominator_may_be_zero_has_an_infinite_limit():
    data = normal_frame("xz", 30, 4, correlation=0).apply(lambda column: column - column.mean()) + np.array([2, 0.15])
    fit = fiml.fit("x ~ a*1; z ~ b*1; x ~~ z; ratio := a / b", data)
    assert 0.1 < fit.table(rows="b").p_value[0] < 0.9
    for interval in ("profile", "rstar"):
        row = fit.table(interval, rows="ratio").iloc[0]
        assert (row.upper, row.note) == (np.inf, "upper limit is infinite")
        # As in Fieller's interval, the finite limit is where x - ratio * z has a mean that just differs from 0.
        contrast = fiml.fit("d ~ 1", {"d": data.x - row.lower * data.z}).table(interval)
        assert contrast.p_value[0] == pytest.approx(0.05, abs=0.005)


def test_limits_at_bounds_are_flagged(nhanes):
    row = fiml.fit("bmi ~ upper(-1)*age", nhanes).table("rstar").iloc[0]
    assert (row.upper, row.note, row.p_value) == (pytest.approx(-1), "upper limit is at a bound", 0)
    on_bound = quietly(fiml.fit, "bmi ~ a*age; a > 0", nhanes)
    row = on_bound.table("profile").iloc[0]
    assert row.lower == 0
    assert 2 * (on_bound.loglik - fiml.fit(f"bmi ~ {row.upper}*age", nhanes).loglik) == pytest.approx(3.84146, abs=1e-3)
    assert "r* is not defined" in on_bound.table("rstar").note[0]


def twin_fit(dizygotic):
    pairs = {"mz": 0.6, "dz": dizygotic}
    data = {name: fiml.SummaryStatistics([[1], [r, 1]], 150, [0, 0], names=["t1", "t2"]) for name, r in pairs.items()}
    return fiml.fit(f"{twins(150, 0.7, 0.3).model}; h2 := a^2 / (a^2 + c^2 + e^2); c2 := c^2", data, std_lv=True)


@pytest.mark.parametrize("dizygotic", [0.27, 0.3, 0.301, 0.35])
def test_rstar_stays_near_the_profile_where_a_path_and_its_negative_fit_alike(dizygotic):
    fit = twin_fit(dizygotic)
    plain, modified = (fit.table(method, rows=["c", "a", "e", "h2"]) for method in ("profile", "rstar"))
    np.testing.assert_allclose(modified[[*LIMITS, "p_value"]], plain[[*LIMITS, "p_value"]], atol=0.015)
    assert modified.upper[0] == pytest.approx(-modified.lower[0], abs=1e-3) and modified.upper[0] > 0.47
    assert "sign is not identified" in modified.note[0]
    assert "the profile is used instead" in modified.note.iloc[-1]


def test_t_says_where_it_cannot_follow_a_twin_path():
    table = twin_fit(0.27).table(rows=["c", "c2", "e"]).drop_duplicates("label")
    assert list(table.note) == [
        "approximate: its sign is not identified",
        'no limits: its gradient is 0 at the estimates. Try interval="profile"',
        "",
    ]
    assert table[LIMITS].iloc[1].isna().all()


@pytest.mark.parametrize(("interval", "se"), [("jackknife", "observed"), ("t", "robust"), ("montecarlo", "robust")])
def test_a_twin_path_at_zero_never_gets_a_tiny_interval(interval, se):
    pairs = [normal_frame(["t1", "t2"], 150, 1, correlation).assign(g=correlation) for correlation in (0.7, 0.1)]
    fit = fiml.fit(f"{twins(150, 0.7, 0.3).model}; c2 := c^2", pd.concat(pairs), group="g", std_lv=True, se=se)
    table = fit.table(interval, rows="c")
    assert abs(table.estimate[0]) < 1e-6
    assert table[LIMITS].isna().all(axis=None) and table.note.str.contains("no limits").all()


@pytest.mark.parametrize("interval", INTERVALS)
def test_a_gradient_of_zero_is_no_constant_but_a_constraint_makes_one(nhanes, interval):
    level = fiml.fit("y ~ a*1; square := a^2", {"y": [-2.0, -1, 0, 1, 2] * 4}).table(
        interval, rows="square", **few_draws(interval, 50)
    )
    assert not level.upper[0] < 0.01
    fixed = fiml.fit(f"{MEDIATION}; indirect == -10", nhanes).table(
        interval, rows="indirect", **few_draws(interval, 50)
    )
    assert [*fixed[LIMITS].iloc[0], fixed.note[0]] == [pytest.approx(-10), pytest.approx(-10), ""]


def test_a_large_but_sound_correction_is_kept():
    names = [f"x{place}" for place in range(14)]
    fit = fiml.fit(f"y ~ {' + '.join(names)}", normal_frame([*names, "y"], 30, 1))
    modified, plain = (fit.table(method, rows="y~~y") for method in ("rstar", "profile"))
    exact = 30 * plain.estimate[0] / stats.chi2.ppf([0.975, 0.025], 15)
    assert modified.note[0] == ""
    assert ((modified[LIMITS] - exact).abs() < (plain[LIMITS] - exact).abs() / 4).all(axis=None)


def test_r_squared_stops_at_zero(mediation):
    shares, residuals = (
        mediation.r_squared(interval="rstar"),
        mediation.table("rstar", standardized=True, rows=["bmi~~bmi", "chl~~chl"]),
    )
    assert mediation.r_squared(interval="montecarlo", seed=1).p_value.isna().all()
    assert (shares.lower[0], shares.note[0]) == (0, "lower limit is at a bound")
    np.testing.assert_allclose(shares[LIMITS], 1 - residuals[LIMITS[::-1]], atol=1e-5)


def test_wald_intervals_of_correlations_stay_inside():
    fit = fiml.fit("x ~~ y", normal_frame("xy", 8, 1, correlation=0.97))
    row = fit.table("z", standardized=True).iloc[0]
    assert [row.lower, row.upper] == pytest.approx(
        np.tanh(np.arctanh(row.estimate) + stats.norm.ppf([0.025, 0.975]) / np.sqrt(8))
    )


@pytest.mark.parametrize("interval", ["t", "rstar"])
def test_effects_need_no_labels(mediation, interval):
    effects = mediation.effects("age", "chl", interval=interval)
    assert list(effects.op) == ["direct", "indirect", "total"]
    columns = ["estimate", "se", "fmi", "df", *LIMITS]
    np.testing.assert_allclose(
        effects[columns], mediation.table(interval, rows=["c", "indirect", "total"])[columns], rtol=1e-5
    )
    assert len(mediation.effects()) == 9


def test_total_effects_go_round_a_feedback_loop(airquality):
    fit = fiml.fit("Ozone ~ a*Temp + w*Wind; Temp ~ b*Ozone + Month; total := w / (1 - a*b)", airquality)
    np.testing.assert_allclose(
        *(
            table[["estimate", "se", *LIMITS]].iloc[-1].astype(float)
            for table in (fit.effects("Wind", "Ozone", interval="rstar"), fit.table("rstar", rows="total"))
        ),
        rtol=1e-5,
    )


@pytest.mark.parametrize("interval", ["t", "rstar"])
@pytest.mark.parametrize("standardized", [False, True])
def test_a_reverse_regression_equals_fitting_it(mediation, nhanes, interval, standardized):
    implied = mediation.regression("age", on=["chl", "bmi"], interval=interval, standardized=standardized)
    direct = fiml.fit("age ~ chl + bmi", nhanes).table(interval, standardized=standardized).query("lhs == 'age'")
    assert_same(implied, direct, ["estimate", "se", "fmi", "df", *LIMITS], rtol=1e-4)


def test_derive_explains_what_it_cannot_take(mediation):
    with pytest.raises(fiml.FimlError, match="Did you mean 'indirect'"):
        mediation.derive(lambda q: {"x": q["indirekt"]})
    with pytest.raises(fiml.FimlError, match=r"jnp\.where"):
        mediation.derive(lambda q: {"x": q["a"] if q["a"] > 0 else 0.0})
    with pytest.raises(fiml.FimlError, match="level must lie"):
        mediation.table(level=95)


@pytest.mark.parametrize("bca", [False, True])
def test_the_bootstrap_agrees_with_scipys(bca):
    values = np.random.default_rng(0).gamma(3, size=60)
    ours = fiml.fit("y ~ 1", {"y": values}).table("bootstrap", bca=bca, draws=20_000, seed=1, level=0.8)
    for row, statistic in zip(ours.itertuples(), (np.mean, np.var), strict=True):
        options = {"method": "BCa" if bca else "percentile", "n_resamples": 50_000, "confidence_level": 0.8, "rng": 2}
        theirs = stats.bootstrap([values], statistic, **options).confidence_interval
        assert [row.lower, row.upper] == pytest.approx(list(theirs), abs=0.06 * row.se)


def test_the_parametric_bootstrap_keeps_the_patterns():
    data = normal_frame("xy", 30, 1).assign(y=lambda frame: frame.y.where(frame.index < 12))
    row = fiml.fit("y ~ x", data).table("bootstrap", resample="parametric", draws=10_000, seed=1, rows="y~~y").iloc[0]
    assert [row.lower, row.upper] == pytest.approx(row.estimate * stats.chi2.ppf([0.025, 0.975], 10) / 12, rel=0.04)


def test_failed_refits_are_counted_and_seeds_repeat(capsys):
    data = normal_frame("xy", 20, 1).assign(y=lambda frame: frame.y.where(frame.index < 5))
    fit = fiml.fit("y ~ x", data)
    with pytest.warns(fiml.FimlWarning, match="of 200 bootstrap refits did not converge"):
        table = fit.table("bootstrap", draws=200, seed=3, progress=True)
    assert 0 < table.attrs["failed"] < 100
    assert "Bootstrap" in capsys.readouterr().err
    assert table.equals(quietly(fit.table, "bootstrap", draws=200, seed=3))
    assert not table.equals(quietly(fit.table, "bootstrap", draws=200, seed=4))


def test_whole_clusters_are_resampled():
    data = normal_frame("xy", 40, 1).reset_index()
    single = fiml.fit("y ~ x", data).table("bootstrap", seed=1, draws=200)
    assert_same(
        fiml.fit("y ~ x", data.loc[data.index.repeat(5)], cluster="index").table("bootstrap", seed=1, draws=200),
        single,
        LIMITS,
        rtol=1e-3,
    )


def test_monte_carlo_limits_are_quantiles_of_the_product(mediation):
    row = mediation.table("montecarlo", rows="indirect", seed=1, draws=200_000).iloc[0]
    draws = np.random.default_rng(2).multivariate_normal(
        mediation.params[["a", "b"]], mediation.vcov.loc[["a", "b"], ["a", "b"]], 200_000
    )
    assert [row.lower, row.upper] == pytest.approx(np.quantile(draws.prod(axis=1), [0.025, 0.975]), abs=0.3)


def test_the_bootstrap_p_value_agrees_with_an_exact_test():
    data = normal_frame("xy", 12, 3, correlation=0.3)
    measures = fiml.fit("x ~~ 0*y", data).measures(bootstrap=4000, seed=1)
    assert measures["pvalue.bootstrap"] == pytest.approx(stats.pearsonr(data.x, data.y).pvalue, abs=0.02)


FEATURES = {
    "groups": ("f =~ x4 + a*x5 + x6", {"group": "school", "group_equal": ["loadings", "intercepts"]}),
    "auxiliary": ("f =~ x4 + a*x5 + x6", {"auxiliary": ["x1", "school"]}),
    "constraints": ("f =~ x4 + a*x5 + b*x6; a * b == 1.12; b > 0", {}),
    "robust": ("f =~ x4 + a*x5 + x6", {"se": "robust"}),
}


@functools.cache
def loading_by_scipy(feature):
    """The estimate of `a`, and its plain and sandwich standard errors, from a likelihood written out here."""
    data = fiml.datasets.load("holzinger_holes")
    second = (data.school != "Pasteur").to_numpy()
    values = data.assign(school=1.0 * second)[["x4", "x5", "x6", "x1", "school"]].to_numpy()
    values = values if feature == "auxiliary" else values[:, :3]
    kinds = np.column_stack([~np.isnan(values), second & (feature == "groups")])
    patterns = [((kinds == kind).all(axis=1), kind[:-1], kind[-1]) for kind in np.unique(kinds, axis=0)]
    # a, three intercepts, the factor's variance and three residual variances; then b, and the feature's own.
    start = [1, *np.nanmean(values[:, :3], axis=0), 1, 0.4, 0.4, 0.4] + [1] * (feature != "constraints")
    start += {"groups": [0, 1, 0.4, 0.4, 0.4], "auxiliary": [5, 0.5, 0, 0, 0, 1, 0, 0, 0, 0, 0.25]}.get(feature, [])

    def moments(theta, in_second):
        loadings = np.array([1, theta[0], 1.12 / theta[0] if feature == "constraints" else theta[8]])
        factor_mean, variances = (theta[9], theta[10:]) if in_second else (0, theta[4:8])
        mean, cov = theta[1:4] + factor_mean * loadings, variances[0] * np.outer(loadings, loadings)
        cov += np.diag(variances[1:])
        if feature == "auxiliary":
            mean, cov = np.append(mean, theta[9:11]), np.pad(cov, (0, 2))
            cov[3, :4] = cov[:4, 3] = theta[11:15]
            cov[4] = cov[:, 4] = theta[15:]
        return mean, cov

    def logliks(theta):
        found = np.zeros(len(values))
        for rows, seen, in_second in patterns:
            mean, cov = moments(theta, in_second)
            gaps, cov = (values[rows] - mean)[:, seen], cov[seen][:, seen]
            found[rows] = -(np.linalg.slogdet(cov)[1] + (gaps @ np.linalg.inv(cov) * gaps).sum(axis=1)) / 2
        return found

    def slopes(function, theta):
        return np.array([function(theta + step) - function(theta - step) for step in 1e-4 * np.eye(len(theta))]) / 2e-4

    theta = optimize.minimize(lambda theta: -logliks(theta).mean(), start, options={"gtol": 1e-6}).x
    cov = np.linalg.inv(-slopes(lambda point: slopes(logliks, point).sum(axis=1), theta))
    return theta[0], np.sqrt(cov[0, 0]), np.linalg.norm(cov[0] @ slopes(logliks, theta))


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("feature", FEATURES)
def test_every_method_works_with_every_feature_or_says_why_not(holzinger, feature, interval):
    """Limits at 90% would be 16% narrower."""
    model, options = FEATURES[feature]
    fit, robust = fiml.fit(model, holzinger, **options), feature == "robust"
    if robust and interval in ("profile", "rstar"):
        with pytest.raises(fiml.FimlError, match="no sound meaning with robust"):
            fit.table(interval)
        return
    resample = "rows" if robust else "parametric"  # whichever makes the same assumptions as the Wald interval
    keywords = {"bootstrap": {"seed": 1, "draws": 1500, "resample": resample}, "montecarlo": {"seed": 1}}
    row = fit.table(interval, rows="a", **keywords.get(interval, {})).iloc[0]
    estimate, plain, sandwich = loading_by_scipy(feature)
    se = sandwich if robust or interval == "jackknife" else plain
    tolerance = {"z": 1e-3, "jackknife": 0.08, "bootstrap": 0.08}.get(interval, 0.03)
    assert row.estimate == pytest.approx(estimate, abs=1e-4)
    assert row.se == pytest.approx(se, rel=0.04 if interval == "jackknife" else 1e-3)
    assert row.upper - row.lower == pytest.approx(2 * stats.norm.ppf(0.975) * se, rel=tolerance)
    # The methods that follow the estimate's skewness move the centre.
    shift = {"profile": 0.15, "rstar": 0.15, "bootstrap": 0.35}.get(interval, 0.05)
    assert (row.lower + row.upper) / 2 == pytest.approx(estimate, abs=shift * se)


def test_tables_do_not_share_a_header(mediation):
    first, second = (mediation.table(level=level) for level in (0.9, 0.8))
    with contextlib.suppress(ValueError):  # pandas 3 forbids it
        first.columns.array[0] = "mine"
    assert second.columns[0] == "lhs"
