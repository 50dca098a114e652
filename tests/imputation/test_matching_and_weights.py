"""Predictive mean matching, and imputation under sampling weights."""

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.imputation.matching import matched
from fiml.programs.long_imputations import as_long
from tests.imputation.samples import skewed, stratified, trial


def test_donors_are_the_five_nearest_and_all_that_are_tied_with_them():
    rng, values = np.random.default_rng(0), np.arange(30.0)
    for wanted, nearest in ((-5, range(5)), (10.4, range(8, 13)), (10.6, range(9, 14)), (99, range(25, 30))):
        assert set(matched(values, values, np.full(5000, wanted), rng)) == set(nearest)
    assert set(matched(values, values // 10, np.ones(50_000), rng)) == set(range(10, 20))


def test_matching_copies_observed_values_and_undoes_the_bias_of_the_observed_mean():
    data = skewed(np.random.default_rng(1), 4000, slope=1)
    frames = fiml.impute(data, m=8, seed=1, matching="y")
    assert all(frame.y.isin(data.y.dropna()).all() for frame in frames)
    (mean,) = fiml.pool("y ~ 1", frames).table(rows="y ~ 1").itertuples()
    assert abs(mean.estimate - 2) < 3 * mean.se < 2 - data.y.mean()


def test_matching_on_categories_alone_has_the_variance_of_the_observed_mean():
    """With equal chances for the donors, the standard error would be 13% too small."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": np.append(rng.exponential(size=100), [np.nan] * 100), "arm": ["a", "b"] * 100})
    means = [frame.y.agg(["mean", "sem"]) for frame in fiml.impute(data, m=300, seed=1, matching="y")]
    pooled = fiml.pool(estimates=[one["mean"] for one in means], variances=[one["sem"] ** 2 for one in means])
    assert pooled.table().se[0] == pytest.approx(data.y.sem(), rel=0.06)


def test_weighted_imputations_describe_the_population():
    data = stratified(np.random.default_rng(3), 8000)
    frames, truth = fiml.impute(data, m=8, seed=1, weights="weight", variables=["x", "y"]), [0.4, 0.5, 2.125]
    assert frames[0].weight.equals(data.weight)

    def errors(frames):
        table = fiml.pool("y ~ a*x + b*1; y ~~ c*y", frames, weights="weight").table().set_index("label")
        return ((table.estimate[list("abc")] - truth) / table.se[list("abc")]).abs()

    assert errors(frames).max() < 3
    assert errors(as_long(frames, "posterior")).max() < 3
    assert errors(fiml.impute(data, m=8, seed=1))["a"] > 3  # the weight as one more column is not enough


def test_both_go_with_groups_clusters_categories_and_shifts():
    rng = np.random.default_rng(4)
    data = stratified(rng, 240).assign(school=np.arange(240) // 8, arm=np.arange(240) // 120)
    data["size"] = np.where(data.school % 7 == 0, np.nan, rng.normal(size=30)[data.school])
    data["likes"] = pd.Series(rng.random(240) < 0.5, dtype="boolean").mask(rng.random(240) < 0.2)
    data.loc[data.y.isna().idxmax(), "weight"] = 0
    options = {"m": 2, "seed": 1, "weights": "weight", "matching": ["y", "size"], "group": "arm", "cluster": "school"}
    plain, shifted = fiml.impute(data, **options)[0], fiml.impute(data, shift={"y": 1}, where={"arm": 1}, **options)[0]
    assert plain.notna().all(axis=None) and (plain.groupby("school")["size"].nunique() == 1).all()
    assert all(part.y.isin(data.y[data.arm == arm]).all() for arm, part in plain.groupby("arm"))
    np.testing.assert_allclose(shifted.y - plain.y, data.y.isna() & (data.arm == 1), atol=1e-12)


ARMS = {"group": "arm", "reference": "placebo", "waves": ["y0", "y1", "y2", "y3"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matching": "y1", "method": "ml"}, 'matching= needs method="posterior"'),
        ({"weights": "w", "method": "ml"}, 'weights= needs method="posterior"'),
        ({"matching": "y1", **ARMS}, "both matching= and waves="),
        ({"weights": "w", **ARMS}, "reference= cannot go with weights="),
        ({"matching": "arm"}, "Leave it out of matching="),
        ({"matching": "Y1"}, "in matching= is not a column"),
        ({"matching": True}, "names of columns"),
        ({"weights": "x"}, "'x' is negative in row"),
        ({"weights": "holed"}, "'holed' is missing in row 4"),
        ({"weights": "w", "matching": "w"}, "defines the weights"),
        ({"weights": [1, 2]}, "name of one column"),
    ],
)
def test_what_is_refused(options, message):
    data = trial(np.random.default_rng(5), 60).assign(w=1.0 + np.arange(60) % 3)
    with pytest.raises(fiml.FimlError, match=message):
        fiml.impute(data.assign(holed=(1 + data.x**2).mask(data.index == 3)), **options)
