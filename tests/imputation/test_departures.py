"""Imputing with shifts and by a reference arm, and the long file that records them."""

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.cli import main
from fiml.programs.long_imputations import as_long
from tests.imputation.samples import MEANS, WAVES, drug_means, mixed, trial
from tests.support import assert_same
from tests.two_level.samples import clustered

BY_REFERENCE = {"group": "arm", "reference": "placebo", "waves": WAVES}


@pytest.fixture
def data():
    return trial(np.random.default_rng(0), 150)


def test_a_shift_moves_the_chosen_imputed_values_and_no_others(data):
    plain, shifted = (
        fiml.impute(data, m=2, seed=1, **options) for options in ({}, {"shift": {"y3": -2}, "where": {"arm": "drug"}})
    )
    moved = shifted[1][WAVES] - plain[1][WAVES]
    np.testing.assert_allclose(moved["y3"], -2 * (data["y3"].isna() & (data["arm"] == "drug")), atol=1e-12)
    assert not moved[WAVES[:3]].any(axis=None)
    assert "shifted where arm is drug: 'y3' by -2" in " ".join(str(fiml.pool("y3 ~ arm", shifted)).split())


def test_a_boolean_is_shifted_in_its_log_odds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "b": pd.array(rng.random(3000) < 0.5, "boolean")})
    data.loc[2000:, "b"] = pd.NA
    imputed = pd.concat(frame[2000:] for frame in fiml.impute(data, m=8, seed=1, shift={"b": np.log(3)}))
    assert imputed["b"].mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("strategy", ["jump", "copy", "increments"])
def test_each_strategy_gives_the_means_that_it_implies(strategy):
    data = trial(np.random.default_rng(1), 30_000, gaps=0)
    means = pd.concat(fiml.impute(data, m=2, seed=1, strategy=strategy, **BY_REFERENCE)).groupby("arm")[WAVES].mean()
    np.testing.assert_allclose(means.loc[list(MEANS)], [MEANS["placebo"], drug_means(strategy)], atol=0.05)


def test_gaps_and_the_reference_arm_are_missing_at_random(data):
    at_random, jumped = (
        fiml.impute(data, m=2, seed=1, group="arm")[1],
        fiml.impute(data, m=2, seed=1, **BY_REFERENCE)[1],
    )
    after = data[WAVES[::-1]].isna().cummin(axis=1)[WAVES].mul(data["arm"] == "drug", axis=0)
    pd.testing.assert_frame_equal(at_random[WAVES] != jumped[WAVES], after)


def test_covariates_may_be_categories_with_holes_and_rows_may_have_no_wave():
    rng = np.random.default_rng(0)
    data = trial(rng, 4000).assign(site=rng.choice(["a", "b"], 4000))
    data[WAVES] += 5 * (data[["site"]] == "b").to_numpy()
    data.loc[:999, WAVES], data.loc[3500:, "site"] = np.nan, None
    frame = pd.concat(frame[:1000] for frame in fiml.impute(data, m=4, seed=1, strategy="increments", **BY_REFERENCE))
    means = frame[frame["arm"] == "drug"].groupby("site")["y3"].mean()
    np.testing.assert_allclose(means, MEANS["placebo"][3] + np.array([0, 5]), atol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": {"x": 1}}, "'x' has no missing values"),
        ({"shift": {"y9": 1}}, "'y9' in shift= is not a column"),
        ({"shift": {"y3": "much"}}, "must be a finite number"),
        ({"shift": {"y3": 1}, "where": {"arm": "Drug"}}, "picks no row: 'arm' is never 'Drug'"),
        ({"shift": {"y3": 1}, "where": {"site": 1}}, "'site' in where= is not a column"),
        ({"shift": {"y3": 1}, "method": "ml"}, 'need method="posterior"'),
        ({"where": {"arm": "drug"}}, "there is none"),
        (BY_REFERENCE | {"reference": "sham"}, "reference arm 'sham' is not one of the groups"),
        (BY_REFERENCE | {"waves": ["y0", "y7"]}, "'y7' in waves= is not a column"),
        (BY_REFERENCE | {"strategy": "leap"}, "strategy='leap'"),
        (BY_REFERENCE | {"group": None}, "needs group="),
        (BY_REFERENCE | {"cluster": "x"}, "cannot go with cluster="),
        ({"waves": WAVES}, "need reference="),
    ],
)
def test_bad_input_is_named(options, message, data):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.impute(data, **options)


def test_the_long_file_records_what_was_assumed(data, tmp_path, capsys):
    data.to_csv(source := tmp_path / "trial.csv", index=False)
    long = tmp_path / "long.csv"
    flags = f"--group arm --reference placebo --strategy copy --waves {','.join(WAVES)} --shift y3=-1 --where arm=drug"
    assert main(["impute", str(source), "-m", "3", "--seed", "1", "-o", str(long), *flags.split()]) == 0
    assert "by copy reference" in capsys.readouterr().err
    options = {"strategy": "copy", "shift": {"y3": -1}, "where": {"arm": "drug"}, **BY_REFERENCE}
    from_file, direct = (fiml.pool("y3 ~ arm", one) for one in (long, fiml.impute(data, m=3, seed=1, **options)))
    assert from_file.notes == direct.notes != []
    assert_same(from_file.table(), direct.table())


def test_the_long_file_keeps_the_order_of_categories(tmp_path):
    imputations = fiml.impute(mixed(np.random.default_rng(0), 100)[1], m=3, seed=1)
    as_long(imputations, "posterior").to_csv(long := tmp_path / "long.csv", index=False)
    assert_same(*(fiml.pool("y ~ o + b + k", one).table() for one in (long, imputations)))


def test_plain_imputations_are_still_written_as_version_1(data):
    assert set(as_long(fiml.impute(data, m=2, seed=1), "posterior")[".fiml"]) == {"v1 posterior"}


def test_a_clusters_own_value_is_shifted_whole_or_not_at_all():
    data = clustered(holes=0.3)[["y", "w", "c"]].assign(odd=lambda frame: frame.index % 2)
    lacking = data["w"].isna()
    data.loc[lacking.idxmin(), "w"] = np.nan
    plain, shifted = (fiml.impute(data, m=1, seed=1, cluster="c", shift=shift)[0] for shift in (None, {"w": 2}))
    np.testing.assert_allclose(shifted["w"] - plain["w"], 2 * lacking, atol=1e-12)
    with pytest.raises(fiml.FimlError, match="only part of a cluster"):
        fiml.impute(data, cluster="c", shift={"w": 2}, where={"odd": 1})


def test_what_cannot_take_effect_is_refused(data):
    events = data.assign(event=pd.array((data["x"] > 0) & (data["arm"] != "drug"), "boolean")).mask(
        data.isna().assign(event=data["y3"].isna())
    )
    with pytest.raises(fiml.FimlError, match="'event' has one category in group 'drug'"):
        fiml.impute(events, group="arm", shift={"event": 2})
    with pytest.raises(fiml.FimlError, match="'y0' is constant"):
        fiml.impute(data.assign(y0=0.0), **BY_REFERENCE)
    with pytest.raises(fiml.FimlError, match="a set does not keep"):
        fiml.impute(data, **BY_REFERENCE | {"waves": set(WAVES)})
    with pytest.raises(fiml.FimlError, match="different assumptions"):
        fiml.pool("y3 ~ x", [*fiml.impute(data, m=1), *fiml.impute(data, m=1, shift={"y3": 1})])
