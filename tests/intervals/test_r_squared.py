"""R-squared, the standardized residual variance and joint Wald tests, against the exact results of regression."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fiml
from fiml.intervals.multiple_correlation import normal_score
from tests.support import INTERVALS, THREE_FACTORS, few_draws, named, normal_frame, quietly

LIMITS = ["lower", "upper"]
REGRESSION = "y ~ b1*a + b2*b + b3*c"
LATENT = f"{THREE_FACTORS}; speed ~ visual + textual"


def exact_cdf(r_squared, truth, n, k):
    j = np.arange(int(stats.nbinom.isf(1e-14, (n - 1) / 2, 1 - truth)) + 5)
    return stats.nbinom.pmf(j, (n - 1) / 2, 1 - truth) @ special.betainc(k / 2 + j, (n - k - 1) / 2, r_squared)


def f_test(data, kept=()):
    """Of y on a, b and c, against y on those that are kept."""
    rows = data.dropna().assign(one=1.0)
    full, less = (np.linalg.lstsq(rows[["one", *columns]], rows.y)[1][0] for columns in ("abc", kept))
    return stats.f.sf((less - full) / (3 - len(kept)) / (full / (len(rows) - 4)), 3 - len(kept), len(rows) - 4)


@given(st.integers(12, 3000), st.integers(1, 6), st.floats(0.001, 0.97), st.floats(-3, 3))
def test_the_distribution_equals_the_whole_series(n, k, truth, distance):
    r_squared = max(np.tanh(np.arctanh(np.sqrt(truth)) + distance / np.sqrt(n)) ** 2, 1e-6)
    score = normal_score(*np.array([[r_squared / (1 - r_squared)], [truth / (1 - truth)], [n], [k]]))
    assert special.ndtr(score[0]) == pytest.approx(exact_cdf(r_squared, truth, n, k), abs=2e-5)


@pytest.mark.parametrize(("n", "correlation"), [(20, 0.8), (60, 0.5), (50_000, 0.3)])
def test_a_complete_regression_gets_the_exact_limits(n, correlation):
    row = fiml.fit(REGRESSION, normal_frame("abcy", n, 1, correlation)).r_squared().iloc[0]
    assert [exact_cdf(row.estimate, limit, n, 3) for limit in row[LIMITS]] == pytest.approx([0.975, 0.025], abs=2e-5)


def test_the_tests_are_the_f_test_on_the_rows_that_have_the_outcome():
    data = normal_frame("abcy", 50, 2, correlation=0.2).assign(y=lambda frame: frame.y.where(frame.a > -0.3))
    fit = fiml.fit(REGRESSION, data)
    assert fit.r_squared().p_value[0] == pytest.approx(f_test(data), rel=1e-6)
    complete = fiml.fit(REGRESSION, data.dropna())
    assert complete.wald("b1 == 0; b2 == 0").p_value_f == pytest.approx(f_test(data, kept="c"), rel=1e-6)
    assert "Rely on p_value_f" in repr(complete.wald("b1 == 0; b2 == 0"))
    assert "approximate" not in repr(fiml.fit(REGRESSION, normal_frame("abcy", 2000, 2)).wald("b1 == b2"))


@pytest.mark.parametrize("interval", ["t", "jackknife"])
@pytest.mark.parametrize("se", ["observed", "robust"])
def test_the_p_value_is_where_the_lower_limit_leaves_zero(holzinger, interval, se):
    fit = quietly(fiml.fit, LATENT, holzinger[:110], se=se)
    options = {"rows": "speed r2 speed", "interval": interval}
    p_value = fit.r_squared(**options).p_value[0]
    lower = [fit.r_squared(level=1 - p_value * factor, **options).lower[0] for factor in (0.99, 1.01)]
    assert lower[0] == 0 < lower[1] < 0.01


def test_a_tiny_r_squared_has_an_interval_that_is_not():
    data = normal_frame("abcy", 60, 2, correlation=0)
    data["y"] -= 0.98 * data[[*"abc"]] @ np.linalg.lstsq(data[[*"abc"]].assign(one=1), data.y)[0][:3]
    row = fiml.fit(REGRESSION, data).r_squared().iloc[0]
    assert row.lower == 0 and row.estimate < 1e-4 and row.upper > 0.02


@pytest.mark.parametrize("interval", ["t", "z", "jackknife"])
def test_a_standardized_residual_variance_is_one_less_r_squared(holzinger, interval):
    fit = fiml.fit(LATENT, holzinger)
    shares = fit.r_squared(interval=interval)
    residuals = fit.table(interval, standardized=True, rows=[f"{name} ~~ {name}" for name in shares.lhs])
    np.testing.assert_allclose(shares[LIMITS], 1 - residuals[LIMITS[::-1]], atol=1e-9)
    implied = fit.regression("speed", ["visual", "textual"], standardized=True, rows="speed~~speed", interval=interval)
    np.testing.assert_allclose(implied[LIMITS].iloc[0], residuals[LIMITS].iloc[-1], atol=0.005)


def test_limits_depend_on_neither_the_factors_scaling_nor_the_other_groups(holzinger):
    marker, unit = (fiml.fit(LATENT, holzinger, std_lv=std_lv).r_squared() for std_lv in (False, True))
    np.testing.assert_allclose(marker[[*LIMITS, "p_value"]], unit[[*LIMITS, "p_value"]], rtol=1e-4)
    both = quietly(fiml.fit, LATENT, holzinger, group="school").r_squared()
    name = both.group.iloc[-1]
    alone = quietly(fiml.fit, LATENT, holzinger[holzinger.school == name]).r_squared()
    np.testing.assert_allclose(both[both.group == name][LIMITS], alone[LIMITS], atol=1e-5)


def test_pooled_limits_are_near_the_fits(airquality):
    model = "Ozone ~ Solar.R + Wind; Solar.R ~ Month"
    fit = fiml.fit(model, airquality, auxiliary=["Temp", "Day"]).r_squared()
    for method in ("posterior", "ml"):
        pooled = fiml.pool(model, fiml.impute(airquality, method, m=100, seed=1)).r_squared()
        np.testing.assert_allclose(pooled[LIMITS], fit[LIMITS], atol=0.02)
        assert pooled.p_value[1] == pytest.approx(fit.p_value[1], abs=0.06)


@pytest.mark.parametrize("interval", INTERVALS)
def test_no_method_excludes_zero_against_the_joint_test(interval):
    data = normal_frame("abcy", 60, 5, correlation=0.17)
    assert 0.05 < f_test(data) < 0.3
    assert fiml.fit(REGRESSION, data).r_squared(interval=interval, **few_draws(interval, 200)).lower[0] == 0


def test_a_residual_that_covaries_with_a_predictor_may_leave_less_than_nothing():
    z, u, e = normal_frame("zue", 400, 1, correlation=0).to_numpy().T
    row = named(fiml.fit("x ~ z; y ~ x; x ~~ y", {"z": z, "x": z + u, "y": 0.5 * z - 1.5 * u + e}).r_squared()).iloc[1]
    assert row.upper < 0
    assert [row.lower, row.upper] == pytest.approx(row.estimate + np.array([-2, 2]) * row.se, abs=0.4 * row.se)


@pytest.mark.parametrize(
    ("population", "options"),
    [
        ("y ~ 0*a + 0*b + 0*c + 0*d + 0*e", {"se": "robust", "disturbances": "heavy"}),
        ("y =~ 1*a + 1*b + 1*c; f =~ 1*d + 1*e + 1*g; y ~ 0*f + 0*x", {}),
        ("y =~ 1*a + 1*b + 1*c; f =~ 1*d + 1*e + 1*g; y ~ 0.6*f + 0*x", {}),
        ("f =~ 1*a + 1*b + 1*c + 1*y; y ~~ 0*y", {}),
    ],
)
def test_coverage_at_both_ends_and_between(population, options):
    options |= {"standardized": True, "rows": "y ~~ y", "methods": "t", "replications": 800, "seed": 1, "tests": False}
    assert (
        0.925
        < fiml.simulate(population, 100, missing=fiml.MCAR(0.2, "y" if "se" in options else "a"), **options).coverage[0]
        < 0.975
    )


@pytest.mark.parametrize("slope", [0.001, 0.03, 0.5])
def test_a_fixed_slope_gets_about_the_profiles_limits(slope):
    fit = fiml.fit(f"y ~ {slope}*x", normal_frame("xy", 80, 1))
    np.testing.assert_allclose(fit.r_squared()[LIMITS], fit.r_squared(interval="profile")[LIMITS], rtol=0.06)


def test_with_three_clusters_the_limits_still_follow_the_p_value():
    for seed in range(15):
        data = normal_frame("abcy", 90, seed).assign(id=np.arange(90) % 3)
        row = quietly(fiml.fit, "y ~ a + b", data, cluster="id").r_squared(interval="jackknife").iloc[0]
        assert (row.lower > 0) == (row.p_value < 0.05)


def test_fewer_complete_df_widen_the_limits():
    fit = fiml.fit(REGRESSION, normal_frame("abcy", 80, 1))
    usual, few = fit.r_squared().iloc[0], fit.r_squared(df_complete=5).iloc[0]
    assert few.lower < usual.lower - 0.03 and few.upper > usual.upper + 0.03 and few.p_value > usual.p_value
