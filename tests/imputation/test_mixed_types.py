"""Imputing categories and clusters, and pooling the models that have them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import fiml
from fiml.imputation.conditionals import CumulativeLogit
from tests.imputation.samples import SLOPES, mixed
from tests.support import assert_same, quietly
from tests.two_level.samples import CONTEXTUAL, INTERCEPT, SLOPE, clustered


@pytest.fixture
def small():
    return mixed(np.random.default_rng(0), 120)[1]


def test_shares_and_slopes_are_those_of_the_full_data():
    whole, holed = mixed(np.random.default_rng(0), 4000)
    imputations = fiml.impute(holed, m=8, seed=1)
    for name in "bok":
        true, seen, imputed = (
            frame[name].astype(object).value_counts(normalize=True) for frame in (whole, holed, pd.concat(imputations))
        )
        assert (imputed - true).abs().max() < 0.015 < (seen - true).abs().max()
    table = fiml.pool("y ~ x + b + o + k", imputations).table(rows=list(SLOPES))
    assert ((table["estimate"] - list(SLOPES.values())).abs() < 3 * table["se"]).all()
    assert list(imputations.diagnostics["variable"]) == ["b", "o", "k"]
    assert imputations.diagnostics["r_hat"].max() < 1.1


def test_the_draws_have_the_posteriors_centre_and_spread():
    """Against a likelihood that is written plainly, and maximized by SciPy."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    y = np.searchsorted([-1, 0, 1.5], x @ [1, -0.5] + rng.logistic(size=600))

    def deviance(point):
        below = special.expit(np.array([-np.inf, *point[:3], np.inf]) - (x @ point[3:])[:, None])
        return -np.log(np.diff(below)[np.arange(600), y]).sum()

    best = optimize.minimize(deviance, [-1, 0, 1.5, 1, -0.5]).x
    steps = 1e-3 * np.eye(5)
    hessian = [
        [deviance(best + a + b) - deviance(best + a) - deviance(best + b) + deviance(best) for a in steps]
        for b in steps
    ]
    model = CumulativeLogit(y, np.zeros(2), 800)
    for _ in range(2):
        model.draw(np.tile(x, (800, 1, 1)), np.zeros((800, 600)), rng)
    draws = np.hstack([model.thresholds, model.slopes])
    np.testing.assert_allclose(draws.mean(axis=0), best, atol=0.015)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(np.diag(np.linalg.inv(hessian))) * 1e-3, rtol=0.1)


TYPES = {
    "boolean": lambda codes: pd.array(codes > 1, "boolean"),
    "object booleans": lambda codes: (codes > 1).astype(object),
    "text": lambda codes: pd.array(np.array(["a", "b", "c", "d"])[codes], "string"),
    "category": lambda codes: pd.Categorical(codes, [3, 2, 1, 0, 9]),
    "ordered": lambda codes: pd.Categorical.from_codes(codes, ["low", "mid", "high", "top", "unused"], ordered=True),
}


@pytest.mark.parametrize("kind", TYPES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_types_observed_values_and_the_index_stay(kind, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=60), "v": TYPES[kind](rng.integers(0, 4, 60))}, rng.integers(0, 9, 60))
    data["v"] = data["v"].mask(rng.random(60) < 0.3)
    before, seen = data.copy(), data["v"].notna().to_numpy()
    frame = quietly(fiml.impute, data, m=1, seed=seed)[0]
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(frame[seen], data[seen])
    assert set(frame["v"]) == set(data["v"].dropna())


def test_numbers_stay_numbers_unless_they_are_named():
    data = fiml.datasets.load("bfi")[["A1", "A2", "education", "age"]][:400]
    assert fiml.impute(data, m=1, seed=1)[0]["education"].nunique() > 20
    frame = fiml.impute(data, m=1, seed=1, ordered="A1", categorical="education")[0]
    assert set(frame["education"]) == {1, 2, 3, 4, 5}
    assert set(frame["A1"]) == {1, 2, 3, 4, 5, 6}
    assert frame["A2"].nunique() > 6
    assert (frame.dtypes == data.dtypes).all()


def test_a_rare_category_and_a_perfect_prediction_do_no_harm():
    rng = np.random.default_rng(0)
    x, lost = rng.normal(size=200), np.arange(200) >= 140
    whole = pd.DataFrame(
        {
            "x": x,
            "sign": np.where(x > 0, "up", "down"),
            "rare": np.where(np.arange(200) == 5, "odd", rng.choice(["a", "b"], 200)),
        }
    )
    imputed = pd.concat(
        frame[lost] for frame in fiml.impute(whole.mask(np.outer(lost, [False, True, True])), m=20, seed=1)
    )
    assert (imputed["sign"] == np.where(imputed["x"] > 0, "up", "down")).mean() > 0.9
    assert 0 < (imputed["rare"] == "odd").mean() < 0.03


def test_identifiers_and_free_text_are_left_alone(small):
    data = small.assign(id=[f"p{row}" for row in small.index], row=np.arange(1, 121))
    data["remark"] = data["id"].mask(data.index % 3 == 0) + " said so"
    with pytest.warns(fiml.FimlWarning, match="'remark' has missing values, which stay missing"):
        imputations = fiml.impute(data, m=2, seed=1)
    pd.testing.assert_frame_equal(imputations[0][["id", "row", "remark"]], data[["id", "row", "remark"]])
    pd.testing.assert_frame_equal(imputations[1][list(small)], fiml.impute(small, m=2, seed=1)[1])
    assert {note.split("'")[1] for note in imputations.notes} == {"id", "row", "remark"}


def test_groups_keep_to_their_own_categories(small):
    data = small.assign(g=np.where(small["k"] == "c", "one", np.where(small.index % 2, "one", "two")))
    for frame in fiml.impute(data, m=4, seed=1, group="g"):
        assert set(frame["k"][data["g"] == "two"]) == {"a", "b"}


def test_ml_imputation_stays_with_numbers(small):
    data = small.assign(y=small["y"].mask(small.index % 4 == 0))
    with pytest.warns(fiml.FimlWarning, match='only by method="posterior"'):
        frame = fiml.impute(data, "ml", m=2, seed=1)[0]
    assert list(frame.isna().any()) == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordered": "k"}, "'k' in ordered= holds text with no order"),
        ({"ordered": "x"}, "'x' has 120 different values"),
        ({"categorical": "z"}, "'z' in categorical= is not a column"),
        ({"ordered": "o", "categorical": "o"}, "in both"),
        ({"ordered": "o", "method": "ml"}, 'needs method="posterior"'),
        ({"cluster": "k"}, "The cluster 'k' is missing in row"),
        ({"cluster": "x"}, "some with several rows"),
    ],
)
def test_bad_input_is_named(options, message, small):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.impute(small, **options)


def test_imputing_in_clusters_agrees_with_full_information():
    data = clustered(0, 150, holes=0.25)[["y", "m", "x", "w", "c"]]
    imputations = fiml.impute(data, m=24, seed=1, cluster="c")
    assert imputations[0].groupby("c")["w"].nunique().max() == 1
    pooled, fit = fiml.pool(CONTEXTUAL, imputations, cluster="c"), fiml.fit(CONTEXTUAL, data, cluster="c")
    assert pooled.n == fit.n
    for ours, theirs in ((pooled.table(), fit.table()), (pooled.icc(), fit.icc())):
        varies = theirs["se"] > 0
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.5 * theirs["se"])[varies].all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.25)


def test_a_binary_column_keeps_its_clustering():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(80), 10)
    whole = pd.DataFrame(
        {"b": pd.array(rng.logistic(size=800) < rng.normal(0, 2, 80)[cluster], "boolean"), "c": cluster}
    )
    frames = fiml.impute(whole.assign(b=whole["b"].mask(rng.random(800) < 0.4)), m=8, seed=1, cluster="c")
    true, *imputed = (frame.groupby("c")["b"].mean().var() for frame in (whole, *frames))
    assert np.mean(imputed) == pytest.approx(true, rel=0.1)


def test_pooling_two_levels_says_what_the_imputations_lack():
    data = clustered(holes=0.2)[["y", "x", "k", "w", "c"]]
    with pytest.raises(fiml.FimlError, match=r"varies within cluster.*Impute with cluster='c'"):
        fiml.pool(INTERCEPT, fiml.impute(data, m=3, seed=1), cluster="c")
    pooled = quietly(fiml.pool, SLOPE, fiml.impute(data, m=2, seed=1, cluster="c"), cluster="c")
    assert "no random slopes" in pooled.caveats[0]


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
def test_ordinal_fits_are_pooled_by_rubins_rules(estimator):
    data = fiml.datasets.load("bfi")[["N1", "N2", "N3", "N4"]][:500]
    imputations = fiml.impute(
        data.mask(np.random.default_rng(0).random(data.shape) < 0.2), m=3, seed=1, ordered=list(data)
    )
    model, options = "f =~ N1 + N2 + N3 + N4", {"ordered": True, "estimator": estimator}
    pooled, each = (
        fiml.pool(model, imputations, **options),
        [fiml.fit(model, frame, **options) for frame in imputations],
    )
    rows = [fit.table(rows=["f=~N2", "N3|t2"]) for fit in each]
    figures = fiml.pool(estimates=[row["estimate"] for row in rows], variances=[row["se"] ** 2 for row in rows]).table()
    np.testing.assert_allclose(
        pooled.table(rows=["f=~N2", "N3|t2"])[["estimate", "se"]], figures[["estimate", "se"]], rtol=1e-3
    )
    assert pooled.reliability()["estimate"][0] == pytest.approx(
        np.mean([fit.reliability()["estimate"][0] for fit in each]), abs=1e-3
    )


def test_copies_of_complete_clusters_pool_to_the_fit():
    data = clustered()
    assert_same(
        fiml.pool(SLOPE, [data, data], cluster="c").table(), fiml.fit(SLOPE, data, cluster="c").table(), rtol=1e-5
    )


def test_zero_padded_identifiers_stay_out(small):
    padded = fiml.impute(small.assign(id=[f"{row:04d}" for row in small.index]), m=1, seed=1)[0]
    pd.testing.assert_frame_equal(padded.drop(columns="id"), fiml.impute(small, m=1, seed=1)[0])


@pytest.mark.parametrize("group", [None, "g"])
def test_a_rare_level_does_not_cost_a_strong_predictor(group):
    rng = np.random.default_rng(0)
    k = np.append("other", rng.choice(["a", "b"], 599))
    data = pd.DataFrame({"k": k, "y": 2 * (k == "b") + rng.normal(size=600), "g": np.arange(600) % 2})
    data.loc[:240, "y"] = np.nan
    means = pd.concat(fiml.impute(data, m=4, seed=1, group=group)).groupby("k")["y"].mean()
    assert means["b"] - means["a"] == pytest.approx(2, abs=0.3)


def test_doubtful_columns_draw_a_warning(small):
    counts = small.assign(n=["<1", None, *map(str, np.arange(118) % 12)])
    with pytest.warns(fiml.FimlWarning, match="holds numbers but for '<1'"):
        fiml.impute(counts, m=1, seed=1)
    with pytest.warns(fiml.FimlWarning, match="'A' and 'a' differ only in letter case"):
        fiml.impute(small.assign(k=small["k"].mask(small.index == 0, "A")), m=1, seed=1)
    pairs = small[["x", "y"]].assign(y=small["y"].mask(small.index % 2 == 0), c=small.index // 2)
    with pytest.warns(fiml.FimlWarning, match="No cluster has two values of 'y'"):
        fiml.impute(pairs, m=1, seed=1, cluster="c")


def test_booleans_from_parquet_stay_booleans(small, tmp_path):
    small.astype({"b": object}).to_parquet(path := tmp_path / "small.parquet")
    assert fiml.impute(path, m=1, seed=1)[0]["b"].dtype == "boolean"


def test_items_that_were_imputed_as_numbers_cannot_be_pooled_as_ordinal():
    imputations = quietly(fiml.impute, fiml.datasets.load("bfi")[["N1", "N2", "N3"]][:400], m=2, seed=1)
    with pytest.raises(fiml.FimlError, match=r"other categories of 'N1'.*impute\(ordered=\)"):
        quietly(fiml.pool, "f =~ N1 + N2 + N3", imputations, ordered=True, estimator="wlsmv")
