"""The ordinal likelihood against SciPy's normal integrals, finite differences and identities."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fiml
from tests.ordinal.samples import CUTS, ITEMS, ONE, answers
from tests.support import assert_same, named, quietly

MODELS = {
    "one factor": (ONE, {}),
    "a residual covariance": (f"{ONE}; N1 ~~ N2", {}),
    "a missing predictor": (f"{ONE}; f ~ x", {}),
    "a continuous indicator": (f"{ONE} + x", {"parameterization": "theta"}),
    "an ordinal mediator": ("N1 ~ x; N2 ~ N1 + x", {}),
    "a cross-loading": ("f =~ N1 + N2 + N3; h =~ N4 + 0.3*N3; h ~~ 0.6*h; f ~~ 0.4*h", {}),
    "a higher order": ("f =~ N1 + 1*N2; h =~ N3 + 1*N4; top =~ f + 1*h; f ~~ 0.05*f; h ~~ 0.05*h", {}),
    "growth": (
        "i =~ 1*N1 + 1*N2 + 1*N3 + 1*N4; s =~ 0*N1 + 1*N2 + 2*N3 + 3*N4; s ~~ 0.02*s; i ~ 0*1;"
        "N1 + N2 + N3 + N4 | a*t1 + b*t2",
        {"growth": True, "parameterization": "theta"},
    ),
    "groups": (ONE, {"group": "g", "group_equal": ["loadings", "thresholds"]}),
}


def fit_of(model, data, **options):
    return fiml.fit(model, data, ordered=[name for name in ITEMS if name in model], **options)


def by_scipy(fit, row, group):
    """The density of what is continuous, times the conditional probability of the box."""
    moments, table = (part[part["group"] == group] for part in (fit.moments(), fit.table()))
    mean = moments[moments["op"] == "~1"].set_index("lhs")["estimate"]
    upper = moments[moments["op"] == "~~"].pivot_table("estimate", "lhs", "rhs")
    cov, seen = upper.fillna(upper.T), row[mean.index].dropna()
    items, density = seen.index.drop("x", errors="ignore"), 0.0
    centre, spread = mean[items], cov.loc[items, items]
    if "x" in seen:
        density, slope = stats.norm.logpdf(seen["x"], mean["x"], cov.x["x"] ** 0.5), cov.x[items] / cov.x["x"]
        centre, spread = centre + slope * (seen["x"] - mean["x"]), spread - np.outer(slope, slope) * cov.x["x"]
    if not len(items):
        return density
    cuts = {name: [-40, *table["estimate"][(table["lhs"] == name) & (table["op"] == "|")], 40] for name in items}
    lower, upper = ([cuts[name][int(seen[name]) + side] for name in items] for side in (0, 1))
    normal = stats.multivariate_normal(centre, spread, seed=1, abseps=1e-7, releps=1e-7, maxpts=200_000)
    return density + np.log(normal.cdf(upper, lower_limit=lower))


@pytest.mark.parametrize(("model", "options"), MODELS.values(), ids=list(MODELS))
def test_each_rows_likelihood_is_scipys_integral(model, options):
    data = answers()
    fit = fit_of(model, data, **options)
    expected = [by_scipy(fit, row, f"{row.g:.0f}" if "group" in options else "") for _, row in data[:12].iterrows()]
    np.testing.assert_allclose(fit.row_loglik()[:12], expected, atol=3e-4)
    assert fit.row_loglik().sum() == pytest.approx(fit.loglik)
    assert np.abs(fit.row_scores().sum() * np.sqrt(np.diag(fit.vcov))).max() < 1e-3


@pytest.mark.parametrize("kind", ["observed", "complete"])
def test_the_information_is_the_jax_likelihoods_curvature(kind):
    fit = fit_of(f"{ONE}; f ~ x", answers())
    loglik, at = jax.jit(fit.likelihood(kind)), fit.params.to_numpy()
    with jax.enable_x64(True):
        assert (float(loglik(at)) == pytest.approx(fit.loglik)) == (kind == "observed")
        for step in np.random.default_rng(0).standard_normal((3, len(at))) * 1e-4:
            bend = float(2 * loglik(at) - loglik(at + step) - loglik(at - step))
            assert bend == pytest.approx(step @ fit.information(kind).to_numpy() @ step, rel=1e-4)


def test_autodiff_gives_the_closed_forms_table():
    plain, traced = (fit_of("N1 ~ x", answers(missing=0), derivatives=how).table() for how in ("auto", "autodiff"))
    assert_same(plain, traced)


def test_fmi_is_zero_on_complete_data():
    assert fit_of(ONE, answers(missing=0)).table()["fmi"].max() == 0


def test_an_unrelated_items_fmi_is_its_share_missing():
    data = answers(missing=0)
    data.loc[:119, "N4"] = np.nan
    table = named(fit_of("f =~ N1 + N2 + N3 + 0*N4", data).table())
    np.testing.assert_allclose(table.loc[["N4|t1", "N4|t2"], "fmi"], 0.4, atol=0.01)
    assert table.loc["N1|t1", "fmi"] < 1e-9


def test_full_information_is_unbiased_where_wlsmv_is_not():
    data = answers(20_000, missing=0)
    data.loc[(data["N1"] == 2) & (data["g"] == 0), ITEMS[2:]] = np.nan
    errors = {}
    for estimator in ("ml", "wlsmv"):
        table = fit_of(ONE, data, std_lv=True, estimator=estimator).table()[:12]
        errors[estimator] = ((table["estimate"] - [*[0.7] * 4, *CUTS * 4]) / table["se"]).abs().max()
    assert errors["ml"] < 3 < 8 < errors["wlsmv"]


@settings(max_examples=6)
@given(st.integers(0, 1000), st.permutations(ITEMS))
def test_the_fit_is_the_same_however_it_is_written(seed, order):
    data = answers(seed=seed)
    recoded = data.assign(N2=data["N2"] ** 2 * 10 - 3).sample(frac=1, random_state=seed)
    first = fit_of(ONE, data)
    second = fit_of("f =~ " + " + ".join(order), recoded, parameterization="theta", std_lv=True)
    assert first.loglik == pytest.approx(second.loglik, abs=1e-5)
    tables = (fit.table(standardized=True).query("op in ('=~', '|')") for fit in (first, second))
    assert_same(*tables, ["estimate", "se"], atol=1e-5)


def test_whole_weights_repeat_rows():
    data = answers()
    weighted, repeated = fit_of(ONE, data, weights="w"), fit_of(ONE, data.loc[data.index.repeat(data["w"])])
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)


def test_cluster_errors_are_the_sandwich_of_summed_scores():
    data = answers()
    plain, totals = (fit := fit_of(ONE, data)).vcov, fit.row_scores().groupby(data["cluster"]).sum()
    expected = plain @ totals.T @ totals @ plain * len(totals) / (len(totals) - 1)
    np.testing.assert_allclose(fit_of(ONE, data, cluster="cluster").vcov, expected, atol=1e-9)


def test_a_perfect_item_stops_at_the_edge_and_says_so():
    data = answers(missing=0)
    with pytest.warns(fiml.FimlWarning, match="edge of what is admissible"):
        fit = fit_of(ONE, data.assign(N1=data[ITEMS[1:]].median(axis=1)), std_lv=True)
    assert 'trust interval="auto"' in fit.report(measures=False)
    row = fit.table("profile", rows="f=~N1").iloc[0]
    assert 0.9 < row["lower"] < row["upper"] == pytest.approx(0.999, abs=1e-4)


def test_a_model_beyond_reach_is_refused_with_its_dimensions():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (500, 30))).add_prefix("y")
    model = "; ".join(f"f{k} =~ y{3 * k} + y{3 * k + 1} + y{3 * k + 2}" for k in range(10))
    with pytest.raises(fiml.FimlError, match=r"10 dimensions.*WLSMV"):
        quietly(fiml.fit, model, data, ordered=True)
