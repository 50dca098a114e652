"""What follows a two-level fit: intervals, estimands, tests and simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from tests.support import INTERVALS, assert_same, quietly
from tests.two_level.samples import CONTEXTUAL, FACTOR, INTERCEPT, SLOPE, SLOPE_ON_FACTOR, WideRows, clustered

POPULATION = "level: 1\n y ~ rv('s')*x\nlevel: 2\n y ~ 0.4*w\n s ~ 0.5*1 + 0.2*w\n y ~~ 0.5*y\n s ~~ 0.3*s"


@pytest.fixture(scope="module")
def data():
    return clustered(0, 60, holes=0.15)


@pytest.fixture(scope="module")
def fit(data):
    return fiml.fit(CONTEXTUAL, data, cluster="c")


@pytest.fixture(scope="module")
def many_clusters():
    """A fit, three of its coefficients, and their plain and sandwich standard errors by `WideRows`.

    Along a column of the inverse information, the log-likelihood's curvature is that coefficient's variance, and each
    cluster's slope is its influence on the coefficient.
    """
    data = clustered(0, 200, holes=0.15)
    fit, names = fiml.fit(SLOPE, data, cluster="c"), ["y~k", "s~1.l2", "y~w.l2"]
    wide, theta, plain, sandwich = WideRows(fit, data), fit.params.to_numpy(), [], []

    def logliks(point):
        each = ((~np.isnan(values), values, mean, cov) for values, mean, cov in wide.moments(point))
        return np.array([stats.multivariate_normal.logpdf(y[s], mean[s], cov[s][:, s]) for s, y, mean, cov in each])

    top, step = logliks(theta).sum(), 1e-3
    for name in names:
        direction = fit.vcov[name].to_numpy() / fit.vcov.loc[name, name]
        above, below = logliks(theta + step * direction), logliks(theta - step * direction)
        variance = step**2 / (2 * top - above.sum() - below.sum())
        plain.append(np.sqrt(variance))
        sandwich.append(variance * np.linalg.norm(above - below) / (2 * step))
    return fit, names, np.array(plain), np.array(sandwich)


@pytest.mark.parametrize("interval", INTERVALS)
def test_every_interval_is_near_t_with_many_clusters(many_clusters, interval):
    """Limits at 90% would be 16% narrower."""
    fit, names, plain, sandwich = many_clusters
    options = {"bootstrap": {"seed": 1, "draws": 400}, "montecarlo": {"seed": 1}}.get(interval, {})
    table = quietly(fit.table, interval, rows=names, **options)
    se = sandwich if interval in ("jackknife", "bootstrap") else plain
    tolerance = {"z": 1e-4, "jackknife": 0.06, "bootstrap": 0.07}.get(interval, 0.025)
    ratios = (table["upper"] - table["lower"]) / (2 * stats.norm.ppf(0.975) * se)
    assert ratios.mean() == pytest.approx(1, abs=tolerance)
    np.testing.assert_allclose(ratios, 1, atol=2 * tolerance)
    centres = (table["upper"] + table["lower"]).to_numpy() / 2
    np.testing.assert_allclose((centres - fit.params[names]) / se, 0, atol=4 * tolerance)
    if interval == "jackknife":
        np.testing.assert_allclose(table["se"], sandwich, rtol=0.04)
    else:
        np.testing.assert_allclose(table["se"], plain, rtol=1e-4)
    assert list(table["level"]) == ["1", "2", "2"]


def test_the_jackknife_leaves_out_whole_clusters(data):
    few = data[data["c"] < 15]
    slopes = np.array(
        [quietly(fiml.fit, INTERCEPT, few[few["c"] != c], cluster="c").params["y~w.l2"] for c in range(15)]
    )
    table = fiml.fit(INTERCEPT, few, cluster="c").table("jackknife", rows="y~w")
    assert table["se"][0] == pytest.approx(np.sqrt(14 * slopes.var()), rel=1e-5)
    assert (table.attrs["unit"], table.attrs["units"]) == ("cluster", 15)


def test_the_parametric_bootstrap_gives_limits_and_a_test(data):
    fit = fiml.fit(FACTOR, data, cluster="c")
    ours, t = fit.table("bootstrap", resample="parametric", draws=150, seed=1, rows="a"), fit.table(rows="a")
    np.testing.assert_allclose(ours[["lower", "upper"]], t[["lower", "upper"]], atol=0.06)
    measures = fit.measures(["pvalue", "pvalue.bootstrap"], bootstrap=60, seed=1)
    assert measures["pvalue.bootstrap"] == pytest.approx(measures["pvalue"], abs=0.2)


def test_the_intraclass_correlation_is_the_share_between(fit):
    ours = fit.derive(lambda q: q.var("y", level=2) / (q.var("y", level=1) + q.var("y", level=2)))
    np.testing.assert_allclose(fit.icc(rows="y icc")[["estimate", "se", "fmi"]], ours[["estimate", "se", "fmi"]])
    with pytest.raises(fiml.FimlError, match="at which level 'y' is meant"):
        fit.derive(lambda q: q.var("y"))


def test_moments_with_a_random_slope_are_those_of_the_data():
    data = clustered(0, 1500, (8, 8))
    fit = fiml.fit(SLOPE_ON_FACTOR, data, cluster="c")
    moments = fit.moments(["m", "x"]).set_index(["lhs", "op", "rhs", "level"])["estimate"]
    within = data[["m", "x"]] - data.groupby("c")[["m", "x"]].transform("mean")
    assert moments["m", "~1", "", "1"] + moments["m", "~1", "", "2"] == pytest.approx(data["m"].mean(), abs=0.02)
    assert moments["m", "~~", "x", "1"] == pytest.approx(within.cov().iloc[0, 1] * 8 / 7, rel=0.05)
    assert fit.effects("x", "y")["estimate"].iloc[2] == pytest.approx(fit.derive(lambda q: q.mean("s"))["estimate"][0])
    one = fiml.fit("level: 1\n m ~ rv('s')*x\nlevel: 2\n m ~~ s", data, cluster="c")
    variance = one.moments("m", rows="m~~m.l1")["estimate"][0]
    assert variance == pytest.approx(within["m"].var() * 8 / 7, rel=0.02)
    assert one.icc()["estimate"][0] == pytest.approx(1 - variance / data["m"].var(), abs=0.01)


@pytest.mark.parametrize("name", ["slope", "factor", "chain"])
def test_origins_and_units_change_no_test(name, data):
    chain = "level: 1\n m ~ x\n y ~ m\nlevel: 2\n m ~ w\n y ~ m"
    model, rows = {
        "slope": (SLOPE, ["y~k", "s~w", "s~~s"]),
        "factor": (FACTOR, ["fw~x", "fb~w", "a"]),
        "chain": (chain, ["m~x", "y~m"]),
    }[name]
    moved = data.assign(x=data["x"] + 2000, y=data["y"] * 1e4, w=data["w"] / 100 - 50)
    first, second = (fiml.fit(model, frame, cluster="c") for frame in (data, moved))
    assert second.loglik == pytest.approx(WideRows(second, moved).loglik(second.params.to_numpy()), abs=1e-4)
    assert second.cluster_effects().mean()["y"] == pytest.approx(
        second.moments("y", rows="y~1.l2")["estimate"][0], rel=1e-3
    )
    first, second = first.table(rows=rows), second.table(rows=rows)
    np.testing.assert_allclose(first[["statistic", "fmi"]], second[["statistic", "fmi"]], rtol=1e-5, atol=1e-6)
    # Satterthwaite's df take a third derivative, which depends a little on the solver's coordinates.
    np.testing.assert_allclose(first["df"], second["df"], rtol=0.005)


def test_a_between_variance_may_be_negative():
    data = clustered(0, 30, (6, 6))
    data["y"] -= 0.9 * data.groupby("c")["y"].transform("mean")
    with pytest.warns(fiml.FimlWarning, match="'y ~~ y' is negative at level 2"):
        fit = fiml.fit(INTERCEPT, data, cluster="c")
    row = fit.table("rstar", rows="y~~y.l2").iloc[0]
    assert fit.converged
    assert row["lower"] < row["estimate"] < row["upper"] < 0


def test_without_a_maximum_level_2_is_kept_admissible():
    data = clustered(0, 12, (2, 20))
    data["y"] -= 0.9 * data.groupby("c")["y"].transform("mean")
    with pytest.warns(fiml.FimlWarning, match="kept admissible"):
        fit = fiml.fit("level: 1\n y ~~ y\nlevel: 2\n y ~~ y", data, cluster="c")
    assert fit.converged
    assert fit.loglik == pytest.approx(fiml.fit("y ~~ y", data).loglik, abs=1e-7)
    row = fit.table("rstar", rows="y~~y.l2").iloc[0]
    assert row["lower"] == pytest.approx(0, abs=1e-3)
    assert 0 < row["upper"] < 1
    assert "the profile is used instead" in row["note"]


def test_a_random_slope_is_compared_with_a_fixed_one(data):
    models = SLOPE, "level: 1\n y ~ x + k\nlevel: 2\n y ~ w", SLOPE + "\n s ~ 0*w\n s ~~ 0*s + 0*y"
    free, fixed, pinned = (fiml.fit(model.replace("y + s ~ w\n", "y ~ w\n"), data, cluster="c") for model in models)
    assert pinned.loglik == pytest.approx(fixed.loglik, abs=1e-7)
    row = fiml.compare(free, fixed).iloc[1]
    assert (row["df_diff"], row["chisq_diff"]) == (3, pytest.approx(2 * (free.loglik - fixed.loglik)))
    assert "no saturated model" in quietly(free.measures).attrs["reason"]


def test_comparisons_need_the_same_levels_and_clusters(fit, data):
    with pytest.raises(fiml.FimlError, match="only one has two levels"):
        fiml.compare(fit, fiml.fit("y ~ m + x + w", data))
    model = "level: 1\n y ~ {}x\nlevel: 2\n y ~~ y"
    with pytest.raises(fiml.FimlError, match="same clusters"):
        fiml.compare(
            *(
                fiml.fit(model.format(given), data.assign(c=data["c"] // k), cluster="c")
                for given, k in (("", 1), ("0*", 2))
            )
        )


def test_free_groups_are_separate_fits_and_can_be_tied(data):
    data = data.assign(g=np.where(data["c"] % 2, "odd", "even"))
    both = quietly(fiml.fit, SLOPE, data, cluster="c", group="g")
    apart = quietly(fiml.fit, SLOPE, data[data["g"] == "odd"], cluster="c")
    table = both.table()
    figures = ["estimate", "se", "fmi", "df", "lower"]
    np.testing.assert_allclose(table[table["group"] == "odd"][figures], apart.table()[figures], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(both.cluster_effects().loc["odd"], apart.cluster_effects(), atol=1e-5)
    assert list(both.icc()["group"]) == ["even", "odd"]
    model = FACTOR.replace("a*", "").replace("b*", "")
    ladder = quietly(fiml.invariance, model, data, "g", cluster="c")
    assert list(ladder["df_diff"][1:]) == [4, 2, 6]


def test_residuals_vanish_in_a_saturated_model_and_reliability_has_levels(data):
    fit = fiml.fit("level: 1\n f =~ y + m + v\nlevel: 2\n f =~ y + m + v", data, cluster="c")
    np.testing.assert_allclose(fit.residuals()["residual"], 0, atol=1e-4)
    table = fit.reliability()
    assert list(table["level"]) == ["1"] * 3 + ["2"] * 3
    np.testing.assert_allclose(table["estimate"][[1, 4]], table["estimate"][[0, 3]], atol=0.03)


def test_estimates_are_read_back_by_level_and_a_fit_is_pickled(fit, data):
    assert_same(fiml.from_estimates(CONTEXTUAL, data, fit.table(), cluster="c").table(rows="bb"), fit.table(rows="bb"))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).table(), fit.table())


def test_a_simulation_recovers_its_truth():
    options = {"missing": fiml.MCAR(0.1), "replications": 100, "seed": 1, "methods": "t"}
    table = fiml.simulate(POPULATION, 400, clusters=50, rows=["s~1", "s~w", "s~~s", "y~w"], **options)
    np.testing.assert_allclose(table["true"], [0.5, 0.2, 0.3, 0.4], atol=1e-6)
    assert (table["bias"].abs() < 0.04).all()
    assert (table["coverage"] > 0.85).all()
    assert list(table["level"]) == ["2"] * 4


def test_check_coverage_keeps_the_clusters_and_patterns(fit):
    table = fit.check_coverage(replications=30, rows=["bb", "y icc"], seed=1)
    assert list(table["method"][:3]) == ["z", "t", "rstar"]
    np.testing.assert_allclose(table["true"][::3], [fit.params["bb"], fit.icc()["estimate"][0]], atol=1e-6)
    assert table["sd"][0] == pytest.approx(fit.table(rows="bb")["se"][0], rel=0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, data: fit.modification_indices(),
        lambda fit, data: fit.score_test(),
        lambda fit, data: fit.check_coverage("mi_posterior"),
        lambda fit, data: fiml.fit(INTERCEPT, data, cluster="c", ordered="y"),
        lambda fit, data: fiml.fit(INTERCEPT, data, cluster="c", weights="u"),
        lambda fit, data: fiml.fit(INTERCEPT, data, cluster="c", auxiliary="u"),
        lambda fit, data: fiml.fit(INTERCEPT, data, cluster="c", se="satorra_bentler"),
    ],
)
def test_what_has_no_two_level_form_is_refused_by_name(call, fit, data):
    with pytest.raises(fiml.FimlError, match="two levels"):
        call(fit, data)


@pytest.mark.parametrize(
    ("population", "model", "size", "truth", "error"),
    [
        (
            "y ~ 0.5*x\nlevel: 2\n y ~~ 0.25*y",
            "y ~ rv('s')*x\nlevel: 2\n y ~~ s",
            10,
            {"s~1": 0.5, "s~~s": 0, "y~~s": 0},
            1e-6,
        ),
        ("y ~ rv('s')*x\n x ~ 2*1\nlevel: 2\n s ~~ 0.5*s\n y ~~ y", None, 4, {"s~~s": 0.5, "x~1": 2}, 1e-6),
        (
            "y ~ rv('s')*x\nlevel: 2\n s ~~ 0.5*s\n y ~~ 0.25*y",
            "y ~ x\nlevel: 2\n y ~~ y",
            5,
            {"y~~y.l1": 1.5, "y~~y.l2": 0.25},
            0.01,
        ),
        (
            "y ~ 0.2*x\nlevel: 2\n y ~ 1.5*x; x ~~ 0.5*x; y ~~ 0.2*y",
            "y ~ x\nlevel: 2\n y ~~ y",
            2,
            {"y~x": 0.504},
            0.005,
        ),
    ],
)
def test_true_values_of_another_model(population, model, size, truth, error):
    """The last is the mean of estimates from a thousand pairs."""
    options = {"model": model and f"level: 1\n{model}", "rows": list(truth), "replications": 2, "methods": "z"}
    table = quietly(fiml.simulate, f"level: 1\n{population}", 100 * size, clusters=100, seed=1, **options)
    np.testing.assert_allclose(table["true"], list(truth.values()), atol=error)


def test_a_name_means_the_level_that_has_it(data):
    fit = fiml.fit(SLOPE, data, cluster="c")
    names = {
        "s~1": "s~1.l2",
        "w~~w": "w~~w.l2",
        "y~1": "y~1.l2",
        "y~~y": "y~~y",
        "y~~y.g1.l2": "y~~y.l2",
        "y~k.l1": "y~k",
    }
    found = fit.derive(lambda q: {name: q[name] for name in names})
    np.testing.assert_allclose(found["estimate"], fit.params[list(names.values())])
    with pytest.raises(fiml.FimlError, match="is the random slope 's'"):
        fit.derive(lambda q: q["y~x"])


def test_a_factor_mean_stays_at_level_1_unless_level_2_has_it(data):
    waves = data.assign(m=data["m"] + 1, v=data["v"] + 2)
    model = "level: 1\n i =~ 1*y + 1*m + 1*v\n s =~ 0*y + 1*m + 2*v\nlevel: 2\n ib =~ 1*y + 1*m + 1*v"
    fit = quietly(fiml.fit, model, waves, cluster="c", growth=True)
    assert fit.identified
    assert fit.params["s~1"] == pytest.approx((waves["v"].mean() - waves["y"].mean()) / 2, abs=0.1)
    data = data.assign(g=data["c"] % 2)
    data[["y", "m", "v"]] += 3 * data[["g"]].to_numpy()
    model = "level: 1\n f =~ y + m + v\nlevel: 2\n y ~~ m + v\n m ~~ v"
    assert quietly(fiml.invariance, model, data, "g", cluster="c")["p_value"]["scalar"] > 0.01


def test_equal_regressions_tie_a_random_slopes_mean(data):
    options = {"cluster": "c", "group": "g", "group_equal": ["regressions", "lv.variances"]}
    table = quietly(fiml.fit, SLOPE, data.assign(g=data["c"] % 2), **options).table(rows=["s~1", "s~~s", "y~1.l2"])
    assert list(table.groupby(["lhs", "op"], sort=False)["estimate"].nunique()) == [1, 1, 2]


def test_skewed_disturbances_keep_the_moments_and_widen_a_variances_spread():
    options = {"clusters": 100, "replications": 150, "seed": 1, "methods": "z", "rows": ["s~~s", "y~~y.l1"]}
    normal, skewed = (fiml.simulate(POPULATION, 1500, disturbances=shape, **options) for shape in ("normal", "skewed"))
    assert (skewed["bias"].abs() < 0.03).all()
    assert (skewed["sd"] > 1.3 * normal["sd"]).all()


def test_the_bootstrap_of_few_clusters_is_marked(data):
    table = quietly(fiml.fit(INTERCEPT, data[data["c"] < 20], cluster="c").icc, interval="bootstrap", draws=100, seed=1)
    assert "resamples of so few clusters" in table["note"][0]
