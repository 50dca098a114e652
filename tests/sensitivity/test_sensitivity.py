"""Shifts of the missing values, against arithmetic and against shifted imputations."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.cli import main
from tests.imputation.samples import trial
from tests.support import assert_same, few_draws, quietly
from tests.two_level.samples import INTERCEPT, SLOPE, clustered

MODEL, DRUG = "y3 ~ effect*arm + x", {"arm": "drug"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return trial(rng, 200).assign(w=rng.uniform(0.5, 2, 200), c=np.arange(200) // 5, g=np.arange(200) // 100)


@pytest.fixture(scope="module")
def fit(data):
    return fiml.fit(MODEL, data, auxiliary=["y1", "y2"])


@pytest.mark.parametrize(
    "options", [{}, {"auxiliary": "y2"}, {"group": "g"}, {"se": "robust"}, {"cluster": "c"}, {"weights": "w"}]
)
@pytest.mark.parametrize("standardized", [False, True])
def test_no_shift_gives_the_fits_own_table(options, standardized, data):
    fit = fiml.fit(MODEL, data, **options)
    curve, table = fit.sensitivity("y3", [-1, 0], standardized=standardized), fit.table(standardized=standardized)
    assert list(curve.columns) == ["shift", *table.columns]
    assert_same(curve[curve["shift"] == 0], table, rtol=1e-5, atol=1e-6)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), shift=st.floats(-5, 5))
def test_a_difference_of_means_moves_by_the_shift_times_the_share_missing(seed, shift):
    """By groups, the rows that lack the outcome are wholly empty, and count all the same."""
    data = trial(np.random.default_rng(seed), 60)
    share = data["y3"][data["arm"] == "drug"].isna().mean()
    for model, options in (("y3 ~ a*arm; d := -a", {}), ("y3 ~ c(a, b)*1; d := b - a", {"group": "arm"})):
        curve = fiml.fit(model, data, **options).sensitivity("y3", [0, shift], where=DRUG, rows="d")
        assert np.diff(curve["estimate"])[0] == pytest.approx(shift * share, abs=1e-6)


def test_rows_that_where_cannot_judge_are_counted(data):
    unknown = (data.index < 30) & (data["arm"] == "drug")
    holed = data.assign(site=np.where(data.index < 30, np.nan, 1))
    with pytest.warns(fiml.FimlWarning, match=f"leaves out {unknown.sum()} rows with no value of 'site'"):
        curve = fiml.fit("y3 ~ a*arm", holed).sensitivity("y3", [0, 1], where=DRUG | {"site": 1}, rows="y3~1")
    moved = (data["y3"].isna() & ~unknown)[data["arm"] == "drug"]
    assert np.diff(curve["estimate"])[0] == pytest.approx(moved.mean())


def test_errors_keep_the_share_of_missing_information(data):
    """With the mean alone, the completed variance is the observed one plus that of the shifts."""
    row = fiml.fit("y3 ~ 1; x ~~ 0*y3", data).sensitivity("y3", [2], rows="y3~1").iloc[0]
    share, variance = data["y3"].isna().mean(), data["y3"].var(ddof=0)
    assert row["fmi"] == pytest.approx(share)
    assert row["se"] == pytest.approx(np.sqrt((variance + 4 * share * (1 - share)) / 200 / (1 - share)))


def test_several_shifts_agree_with_shifted_imputations(data):
    columns = data[["y1", "y2", "y3", "x", "arm"]]
    curve = fiml.fit("y3 ~ y2 + y1 + x + arm", columns).sensitivity({"y3": 1, "y2": 0.5}, [-2], where=DRUG)
    imputations = fiml.impute(columns, "posterior", 400, seed=1, shift={"y3": -2, "y2": -1}, where=DRUG)
    pooled = fiml.pool("y3 ~ y2 + y1 + x + arm", imputations).table()
    np.testing.assert_allclose(curve["estimate"][:4], pooled["estimate"][:4], atol=0.03)


def test_the_tipping_point_puts_a_limit_at_0(fit, data):
    curve = fit.sensitivity("y3", [0, -3, -6], where=DRUG, rows="effect")
    (point,) = curve.attrs["sensitivity"]["tipping_points"]
    there = fit.sensitivity("y3", [point["shift"]], where=DRUG, rows="effect")
    assert there[point["limit"]][0] == pytest.approx(0, abs=1e-8)
    assert there["p_value"][0] == pytest.approx(0.05)
    assert point["shift_in_sds"] == pytest.approx(point["shift"] / fit.derive(lambda q: q.sd("y3"))["estimate"][0])
    assert f"a shift of {point['shift']:.4g}" in " ".join(repr(curve).split())
    assert "no tipping point in that range" in fit.sensitivity("y3", [0, 1], where=DRUG, rows="effect").attrs["note"]


def test_a_wide_range_finds_the_same_tipping_point(fit):
    curves = (fit.sensitivity("y3", [0, far], where=DRUG, rows="effect") for far in (-6, -1000))
    near, wide = (curve.attrs["sensitivity"]["tipping_points"][0]["shift"] for curve in curves)
    assert wide == pytest.approx(near, rel=1e-6)


def test_where_reads_columns_outside_the_model(data, tmp_path):
    data.assign(late=data["c"] > 19).to_csv(path := tmp_path / "trial.csv", index=False)
    fit = fiml.fit("y3 ~ x", path)
    wheres = {"g": 1}, {"g": "1.0"}, {"late": True}, {"c": range(20, 40)}
    for where in wheres[1:]:
        assert_same(*(fit.sensitivity("y3", [1], where=one) for one in (where, wheres[0])))
    assert fit.sensitivity("y3", [1], where=wheres[0]).attrs["sensitivity"]["values"] == data["y3"][100:].isna().sum()
    data.sort_values("x").to_csv(path, index=False)
    with pytest.raises(fiml.FimlError, match="have changed since the fit"):
        fit.sensitivity("y3", where=wheres[0])
    with pytest.raises(fiml.FimlError, match="pickled fit"):
        pickle.loads(pickle.dumps(fit)).sensitivity("y3", where=wheres[0])


def test_two_levels_are_shifted_too():
    data = clustered(0, 60, holes=0.2)
    fit = fiml.fit(SLOPE, data, cluster="c")
    assert_same(fit.sensitivity(["y", "w"], [0]), fit.table(), rtol=1e-5, atol=1e-6)
    equal = clustered(0, 60, (5, 5), holes=0.2)
    curve = fiml.fit("level: 1\n y ~~ y\n x ~~ 0*y\nlevel: 2\n y ~~ y", equal, cluster="c").sensitivity(
        "y", [0, 3], rows="y~1.l2"
    )
    assert np.diff(curve["estimate"])[0] == pytest.approx(3 * equal["y"].isna().mean())
    with pytest.raises(fiml.FimlError, match="only in whole clusters"):
        fiml.fit(INTERCEPT, data.assign(odd=data.index % 2), cluster="c").sensitivity("w", where={"odd": 1})


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["x"], {}, "'x' has no missing values"),
        (["y9"], {}, "'y9' is not an observed variable"),
        (["arm"], {}, "'arm' is categorical"),
        (["y3"], {"where": {"arm": "sham"}}, "picks no row: 'arm' is never 'sham'"),
        (["y3"], {"where": {"g": 0, "c": 39}}, "picks no row: there is none where g is 0 and c is 39"),
        (["y3"], {"where": "drug"}, "where must map columns"),
        (["y3", [np.nan]], {}, "finite numbers"),
        (["y3"], {"interval": "exact"}, "The choices are"),
    ],
)
def test_bad_input_is_named(arguments, options, message, fit):
    with pytest.raises(fiml.FimlError, match=message):
        fit.sensitivity(*arguments, **options)


def test_fits_that_cannot_be_shifted_are_refused(data):
    cases = {
        "listwise": fiml.fit(MODEL, data, missing="listwise"),
        "ordinal": fiml.fit("y3 ~ x", data.assign(y3=np.sign(data["y3"])), ordered="y3", estimator="wlsmv"),
        "part of 'y3:x'": quietly(fiml.fit, "y0 ~ y3 + x + y3:x", data),
    }
    for message, fit in cases.items():
        with pytest.raises(fiml.FimlError, match=message):
            fit.sensitivity("y3")


def test_the_report_and_the_plot_show_the_tipping_point(fit):
    curve = fit.sensitivity("y3", where=DRUG, rows="effect")
    assert len(curve) == 21
    content = json.loads(fit.report("json", sensitivity=curve))
    assert "information-anchored" in content["methods"]
    assert len(content["sensitivity"]["table"]) == 21
    for format in ("text", "markdown", "html", "latex"):
        assert "tipping point" in " ".join(fit.report(format, sensitivity=curve).split())
    with pytest.raises(fiml.FimlError, match="no place for sensitivity="):
        fit.report("csv", sensitivity=curve)
    (axes,) = fiml.plot.sensitivity(curve).axes
    assert list(axes.lines[-1].get_xdata()) == [
        point["shift"] for point in curve.attrs["sensitivity"]["tipping_points"]
    ]


def test_the_command(fit, data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "trial.csv", index=False)
    words = ["sensitivity", MODEL, str(path), "--auxiliary", "y1,y2", "--shift", "y3", "--shifts", "-6,-3,0"]
    words += ["--where", "arm=drug", "--rows", "effect"]
    assert main(words) == 0
    assert "The tipping point of" in capsys.readouterr().out
    assert main([*words, "-o", str(tmp_path / "curve.csv")]) == 0
    ours = fit.sensitivity("y3", [-6, -3, 0], where=DRUG, rows="effect")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "curve.csv")[["shift", "lower"]], ours[["shift", "lower"]])


@pytest.mark.parametrize("interval", ["rstar", "profile", "jackknife", "bootstrap", "montecarlo"])
def test_the_fits_own_interval_is_carried_to_every_shift(interval):
    fit = fiml.fit("bdi3 ~ effect*treatment + bdi0", fiml.datasets.load("beat_the_blues"))
    rows, keywords = ["effect", "bdi3 ~~ bdi3"], few_draws(interval, 200)

    def curve(shifts, method=interval, options=keywords):
        return fit.sensitivity("bdi3", shifts, where={"treatment": "TAU"}, rows=rows, interval=method, **options)

    found, by_t = curve([0, 1e-6, -6, 6]), curve([0, 1e-6, -6, 6], "t", {})
    assert_same(found[:2], fit.table(interval, rows=rows, **keywords))
    assert_same(found[2:4], found[:2], ["estimate", "se", "df", "lower", "upper"], rtol=1e-4)
    assert found.p_value[2] == pytest.approx(found.p_value[0], rel=1e-4)
    offsets = ((found.upper - by_t.upper) / by_t.se).to_numpy().reshape(4, 2)
    np.testing.assert_allclose(offsets, offsets[[0] * 4], atol=1e-8)
    tipping = found.attrs["sensitivity"]["tipping_points"][0]
    there = curve([tipping["shift"]]).iloc[0]
    assert [there[tipping["limit"]], there.p_value] == pytest.approx([0, 0.05], abs=1e-6)


def test_shifts_in_batches_and_a_clusters_value_counted_once(monkeypatch):
    data = clustered().assign(w=lambda frame: frame.w.mask(frame.c < 4))
    fit = fiml.fit("level: 1\n y ~ x\nlevel: 2\n y ~ w", data, cluster="c")
    whole = fit.sensitivity("w", np.linspace(-1, 1, 7))
    monkeypatch.setattr("fiml.sensitivity.anchored.batch_size_for", lambda cells: 2)
    pd.testing.assert_frame_equal(fit.sensitivity("w", np.linspace(-1, 1, 7)), whole)
    assert whole.attrs["sensitivity"]["values"] == 4
