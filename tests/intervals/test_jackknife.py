"""Jackknife intervals, against refits made one at a time."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.cli import main
from fiml.simulation.setup import build_design
from tests.support import FIGURES, MEDIATION, assert_same, named, normal_frame, quietly

LIMITS = ["lower", "upper"]
FACTOR = "f =~ x4 + a*x5 + b*x6; ratio := a / b"


def by_hand(model, data, units, name, logged=False, **options):
    """The standard error, df and limits of one row."""
    fit = fiml.fit(model, data, **options)
    row = named(fit.table()).loc[name]
    refits = [quietly(fiml.fit, model, data[units != unit], **options) for unit in np.unique(units)]
    values, n = np.array([named(refit.table()).estimate[name] for refit in refits]), len(refits)
    if logged:
        c = max(
            row.estimate,
            np.sqrt(np.linalg.inv(fit.information("complete")).diagonal() * fit.n / 2)[fit.params.index.get_loc(name)],
        )
        values = np.log(values - row.estimate + c)
    d = values - values.mean()
    se = np.sqrt((n - 1) / n * (d**2).sum())
    df = max(min(row.df, 2 * (d**2).sum() ** 2 / ((d**4).sum() - (d**2).sum() ** 2 / n)), 3)
    half = stats.t.ppf([0.025, 0.975], df) * se
    if not logged:
        return [se, df, *(row.estimate + half)]
    centre = np.log(c) - np.clip((n - 1) * (values.mean() - np.log(c)), -se, se)
    return [c * se, df, *(np.exp(centre + half) + row.estimate - c)]


@pytest.mark.parametrize(("name", "logged"), [("f=~x5", False), ("ratio", False), ("x5~~x5", True)])
@pytest.mark.parametrize("cluster", [None, "class"])
def test_it_equals_refitting_one_at_a_time(holzinger, name, logged, cluster):
    data = holzinger[:45].assign(**{"class": np.arange(45) % 21})
    expected = by_hand(FACTOR, data, data[cluster] if cluster else data.index, name, logged, cluster=cluster)
    table = fiml.fit(FACTOR, data, cluster=cluster).table("jackknife")
    assert list(named(table).loc[name, ["se", "df", *LIMITS]]) == pytest.approx(expected, rel=1e-4)
    assert (table.attrs["unit"], table.attrs["refits"]) == (("cluster", 21) if cluster else ("row", 45))


def test_a_mean_has_its_textbook_standard_error():
    values = np.random.default_rng(0).exponential(size=30)
    assert fiml.fit("y ~ 1", {"y": values}).table("jackknife").se[0] == pytest.approx(stats.sem(values))


def test_groups_are_strata():
    data = normal_frame("xy", 60, 1, missing=0.1).assign(g=np.arange(60) % 3 == 0)
    both = fiml.fit("y ~ c(a, b)*x; gap := a - b", data, group="g").table("jackknife")
    alone = [fiml.fit("y ~ x", data[data.g == group]).table("jackknife") for group in (True, False)]
    assert_same(both[both.group == "True"].assign(group=""), alone[0], rtol=1e-5)
    assert both.se.iloc[-1] == pytest.approx(np.hypot(alone[0].se[0], alone[1].se[0]))


def test_a_cluster_that_spans_groups_is_left_out_of_all():
    data = normal_frame("xy", 80, 1).assign(g=np.arange(80) % 2, id=np.arange(80) // 4)
    model, options = "y ~ c(a, b)*x; gap := a - b", {"group": "g", "cluster": "id"}
    row = fiml.fit(model, data, **options).table("jackknife").iloc[-1]
    assert list(row[["se", "df", *LIMITS]]) == pytest.approx(by_hand(model, data, data.id, "gap", **options), rel=1e-5)


@pytest.mark.parametrize("standardized", [False, True])
def test_p_values_agree_with_the_limits(holzinger, standardized):
    fit = quietly(fiml.fit, "f =~ x4 + a*x5 + b*x6 + x1; x5 ~~ x1; d := a - b", holzinger[:60])
    for name in ("x1 ~~ x5", "d", "x5 ~~ x5", "f =~ x1"):
        row = fit.table("jackknife", standardized=standardized, rows=name).iloc[0]
        level = 1 - row.p_value * (1 + 1e-6)
        limits = fit.table("jackknife", standardized=standardized, rows=name, level=level)[LIMITS]
        assert 0 < limits.abs().min(axis=None) < 1e-4 * row.se


def test_a_failed_refit_is_counted_and_named():
    data = normal_frame("xy", 30, 1).assign(rare=np.arange(30) == 17, id=[f"site {row // 3}" for row in range(30)])
    with pytest.warns(fiml.FimlWarning, match=r"1 of 30 jackknife refits did not converge.*row 18 \(index 117\)"):
        table = fiml.fit("y ~ x + rare", data.set_axis(range(100, 130))).table("jackknife")
    assert table.attrs["failed"] == 1
    assert table.note.str.contains("may be too short").all() and table[LIMITS].notna().all(axis=None)
    with pytest.warns(fiml.FimlWarning, match="without cluster 'site 5'"):
        quietly(fiml.fit, "y ~ x + rare", data, cluster="id").table("jackknife")


@pytest.mark.parametrize("n", [5_000, 60_000])
def test_many_rows_take_few_refits(n):
    data = (normal_frame("xy", n, 1) ** 2).sort_values("y")
    table = fiml.fit("y ~ x", data).table("jackknife")
    design = np.c_[np.ones(n), data.x]
    bread = np.linalg.inv(design.T @ design)
    deleted = (data.y - design @ bread @ design.T.dot(data.y)) / (1 - (design @ bread * design).sum(axis=1))
    assert table.se[0] == pytest.approx(np.linalg.norm(design @ bread[1] * deleted), rel=0.002 if n < 20_000 else 0.02)
    assert table.attrs["refits"] <= 500
    assert table.attrs["unit"] == ("row" if n < 20_000 else "block of rows")


def test_bounds_and_unidentified_parts_are_respected(nhanes, holzinger):
    row = quietly(fiml.fit, "bmi ~ a*age; a > 0", nhanes).table("jackknife").iloc[0]
    assert row.note == "at a bound" and np.isnan(row.lower)
    loose = named(quietly(fiml.fit, "f =~ NA*x1 + x2 + x3", holzinger).table("jackknife"))
    proper = named(fiml.fit("f =~ x1 + x2 + x3", holzinger).table("jackknife"))
    assert loose.lower[["f=~x1", "f~~f"]].isna().all()
    np.testing.assert_allclose(loose.loc[["x2~1"], FIGURES], proper.loc[["x2~1"], FIGURES], rtol=1e-3)


def test_it_needs_rows_and_a_single_data_set(nhanes):
    with pytest.raises(fiml.FimlError, match="needs the data's rows"):
        fiml.fit("chl ~ bmi", fiml.SummaryStatistics(nhanes.cov(), 25)).table("jackknife")
    with pytest.raises(fiml.FimlError, match="t and z intervals only"):
        fiml.pool("chl ~ bmi", fiml.impute(nhanes, m=3, seed=1, variables=["chl", "bmi"])).table("jackknife")


def test_an_executor_and_rounded_estimates_give_the_same_limits(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    with ThreadPoolExecutor(2) as executor:
        assert_same(fit.table("jackknife", executor=executor), fit.table("jackknife"))
    rounded = fiml.from_estimates(MEDIATION, nhanes, fit.params.round(2))
    assert_same(rounded.table("jackknife"), fit.table("jackknife"), LIMITS, rtol=1e-4)


def test_a_simulation_makes_the_intervals_that_a_fit_would():
    population, missing = "y ~ 0.5*x", fiml.MCAR(0.3)
    values = build_design(population, 40, missing, None, 2)[0].draw([0]).values[0][0]
    assert np.isnan(values).all(axis=1).any()
    direct = named(fiml.fit("y ~ x", pd.DataFrame(values * [1.25**0.5, 1], columns=["y", "x"])).table("jackknife"))
    table = named(fiml.simulate(population, 40, missing=missing, methods="jackknife", replications=1, seed=2))
    np.testing.assert_allclose(table.length, (direct.upper - direct.lower)[table.index], rtol=1e-5)


def test_it_holds_on_skewed_data_where_t_does_not():
    options = {"disturbances": "skewed", "rows": "y ~~ y", "replications": 600, "seed": 1}
    table = fiml.simulate("y ~ 0.5*x", 40, methods=["t", "jackknife"], **options)
    assert table.coverage[0] < 0.8 and 0.91 < table.coverage[1] < 0.98


def test_the_command_line_and_the_report_name_it(capsys):
    assert main(["fit", MEDIATION, "nhanes", "--interval", "jackknife", "--format", "json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["interval"]["refits"] == 25
    assert "jackknife intervals (leaving out each of 25 rows)" in report["methods"]
    assert "observed information" not in report["methods"]


def test_two_clusters_have_one_degree_of_freedom():
    data = normal_frame("xy", 60, 1).assign(id=np.arange(60) % 2)
    row = quietly(fiml.fit, "y ~ 1", data, cluster="id").table("jackknife").iloc[0]
    assert row.p_value == pytest.approx(stats.ttest_1samp(data.groupby("id").y.mean(), 0).pvalue)
