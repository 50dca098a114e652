"""`interval="auto"` gives each row the method that it needs, and exactly that method's figures."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.cli import main
from fiml.common import limits
from fiml.common.front import record_of
from fiml.estimands.estimand import parameters, select
from fiml.information.estimates import estimate
from fiml.information.influence import SamplingUnits
from fiml.information.residuals import skewness_score
from fiml.intervals import methods
from fiml.intervals.doubts import Sandwich
from fiml.intervals.records import Limits
from tests.ordinal.samples import ITEMS, ONE, answers
from tests.support import FIGURES, MEDIATION, named, normal_frame, quietly
from tests.two_level.samples import INTERCEPT, clustered

PATHS = "m ~ a*x; y ~ b*m + x; ab := a*b"


def regression(n, errors, seed=2):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = np.where(rng.random(n) < 0.3 * (x > 0), np.nan, 0.5 * x + errors(rng, x))
    return pd.DataFrame({"x": x, "y": y, "id": np.arange(n) // 4, "w": rng.lognormal(0, 0.5, n), "g": np.arange(n) % 2})


def normal(rng, x):
    return rng.normal(size=len(x))


def unequal(rng, x):
    return x * rng.normal(size=len(x))


def skewed(rng, x):
    return rng.exponential(size=len(x))


def uniform(rng, x):
    return rng.uniform(size=len(x))


def assert_each_row_is_its_method(tabulate):
    table = quietly(tabulate, interval="auto")
    for method, rows in table.groupby("interval"):
        own = quietly(tabulate, interval=method)
        assert list(table.columns) == [*own.columns, "interval"]
        np.testing.assert_allclose(rows[FIGURES], own.loc[rows.index, FIGURES], rtol=1e-5, atol=1e-7)
        assert rows["note"].tolist() == own["note"][rows.index].tolist()
    return table


@pytest.mark.parametrize(
    ("n", "errors", "options", "slope", "variance"),
    [
        (30, normal, {}, "rstar", "rstar"),
        (5000, normal, {}, "t", "t"),
        (40, skewed, {}, "rstar", "jackknife"),
        (5000, skewed, {}, "t", "jackknife"),
        (5000, uniform, {}, "t", "jackknife"),
        (200, unequal, {}, "jackknife", "jackknife"),
        (60, normal, {"se": "robust"}, "jackknife", "jackknife"),
        (5000, normal, {"se": "robust"}, "t", "t"),
        (100, normal, {"cluster": "id"}, "jackknife", "jackknife"),
        (100, normal, {"weights": "w"}, "jackknife", "jackknife"),
    ],
)
def test_the_choice_follows_the_data(n, errors, options, slope, variance):
    fits = [fiml.fit("y ~ x", regression(n, errors, seed), **options) for seed in range(7)]
    chosen = pd.DataFrame([fit.table("auto", rows=["y~x", "y~~y"]).interval for fit in fits])
    assert ((chosen == [slope, variance]).sum() >= 5).all()  # by design, about one in ten is a false alarm
    assert_each_row_is_its_method(fits[0].table)


def test_where_t_will_do_nothing_is_refitted(monkeypatch):
    fit = fiml.fit(PATHS, normal_frame("xmy", 4000, 1, missing=0.1))
    by_rstar = fit.table("rstar")
    for name in ("rstar", "profile", "jackknife"):
        monkeypatch.setitem(methods.INTERVALS, name, None)
    table = fit.table("auto")
    assert (np.abs(table[["lower", "upper"]] - by_rstar[["lower", "upper"]]).max(axis=1) < 0.15 * table.se).all()


def test_a_curved_estimand_gets_r_star_however_many_the_rows():
    data = normal_frame("xmy", 4000, 1, correlation=0.03)
    table = fiml.fit(f"{PATHS}; ratio := a / b; square := a^2", data).table("auto", rows=["a", "ab", "ratio", "square"])
    assert table.interval.tolist() == ["t", "rstar", "rstar", "rstar"]


def test_a_row_does_not_depend_on_the_others_or_on_chance(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    whole, alone = named(fit.table("auto")), named(fit.table("auto", rows=["age ~~ age", "indirect"]))
    pd.testing.assert_frame_equal(alone, whole.loc[alone.index], rtol=1e-6)
    assert named(fit.table("auto")).equals(whole)


def test_a_variance_takes_a_long_jackknife_interval_only_on_strong_evidence():
    data = regression(14, lambda rng, x: stats.norm.ppf((np.argsort(x) + 0.5) / len(x)))
    data = data.assign(y=data.y.fillna(0))

    def row(outlier, interval="auto", **options):
        fit = fiml.fit("y ~ x", data.assign(y=data.y + outlier * (data.index == 0)))
        return fit.table(interval, rows="y ~~ y", **options).iloc[0]

    assert row(5).interval == "rstar" and row(5, "jackknife").upper > 5 * row(5).upper
    assert row(5, level=0.5)[["interval", "p_value"]].equals(row(5)[["interval", "p_value"]])
    many = regression(200, skewed)
    assert fiml.fit("y ~ x", many).table("auto", rows="y ~~ y").interval[0] == "jackknife"


def test_every_table_has_it():
    data = normal_frame(["a", "b", "c", "y"], 60, 2, missing=0.1).assign(y=lambda frame: np.exp(frame.y))
    fit = fiml.fit("f =~ a + b + c; y ~ f", data)
    for tabulate in (
        lambda **options: fit.table(standardized=True, **options),
        fit.moments,
        lambda **options: fit.regression("y", "a", **options),
        lambda **options: fit.effects("f", "y", **options),
        fit.r_squared,
        fit.reliability,
        lambda **options: fit.derive(lambda q: q.sd("y") / q.sd("a"), null=2, scale="log", **options),
        lambda **options: fit.sensitivity("y", [0, 1], rows=["y ~ f", "y ~~ y", "a ~ 1"], **options),
    ):
        assert set(assert_each_row_is_its_method(tabulate).interval) - {"t"}


def test_two_levels_groups_and_ordinal_items():
    levels = fiml.fit(INTERCEPT, clustered(clusters=15, holes=0.1), cluster="c")
    assert "rstar" in set(assert_each_row_is_its_method(levels.table).interval)
    assert_each_row_is_its_method(levels.icc)
    both = pd.concat([regression(80, normal).assign(g=0), regression(80, unequal).assign(g=1)])
    table = named(assert_each_row_is_its_method(fiml.fit("y ~ x", both, group="g").table))
    assert table.interval["y~x@0"] != "jackknife" == table.interval["y~x@1"]
    for estimator, expected in (("ml", {"profile", "rstar"}), ("wlsmv", {"jackknife"})):
        fit = quietly(fiml.fit, ONE, answers(60, seed=2), ordered=ITEMS, estimator=estimator)
        row = quietly(fit.table, "auto", rows="f =~ N2").iloc[0]
        assert row.interval in expected and row.lower < row.estimate < row.upper


def test_without_rows_there_is_no_jackknife(monkeypatch):
    data = regression(40, skewed).dropna()
    summary = fiml.fit("y ~ x", fiml.SummaryStatistics(data[["x", "y"]].cov(), len(data)))
    table = assert_each_row_is_its_method(summary.table)
    assert named(table).interval["y~~y"] == "rstar" and not table.attrs["rows_checked"]
    assert "assumptions were not checked" in " ".join(summary.report(interval="auto").split())
    monkeypatch.setattr(limits, "RELOADED_CELLS", 10)
    too_large = fiml.fit("y ~ x", dd.from_pandas(data, npartitions=2)).table("auto")
    assert named(too_large).interval["y~~y"] == "rstar" and not too_large.attrs["rows_checked"]


def test_an_estimate_at_a_bound_gets_the_profile():
    table = named(assert_each_row_is_its_method(quietly(fiml.fit, "y ~ upper(0)*x", regression(40, normal)).table))
    assert table.interval["y~x"] == "profile" and table.lower["y~x"] < table.upper["y~x"] == 0


def test_the_next_method_stands_in_where_one_finds_no_limit(nhanes, monkeypatch):
    fit = fiml.fit(MEDIATION, nhanes)
    for failing, instead in (("rstar", "jackknife"), ("jackknife", "t")):
        monkeypatch.setitem(methods.INTERVALS, failing, lambda _, estimates, __: Limits.missing(estimates))
        row, own = (fit.table(method, rows="b").iloc[0] for method in ("auto", instead))
        assert row.interval == instead and row[FIGURES].tolist() == own[FIGURES].tolist()
        assert "r* would be better, but found no limit" in row.note


def test_given_estimates_and_pooled_analyses(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    given = fiml.from_estimates(MEDIATION, nhanes, fit.params.round(3).to_dict()).table("auto")
    np.testing.assert_allclose(given[["lower", "upper"]], fit.table("auto")[["lower", "upper"]], rtol=1e-4)
    pooled = fiml.pool(MEDIATION, fiml.impute(nhanes[["age", "bmi", "chl"]], m=5, seed=1))
    assert set(assert_each_row_is_its_method(pooled.table).interval) == {"t"}


def test_every_report_names_the_methods(nhanes, capsys):
    fit = fiml.fit(MEDIATION, nhanes)
    for format, cell in (("text", "1.008  jackknife"), ("markdown", "| jackknife |"), ("latex", "& jackknife \\\\")):
        assert cell in fit.report(format, interval="auto")
    assert "<td>r*</td>" in fit.report("html", interval="auto")
    report = json.loads(fit.report("json", interval="auto"))
    assert "r* for 10 rows, the jackknife for 1 row" in report["methods"] and "Skovgaard" in report["methods"]
    assert main(["fit", MEDIATION, "nhanes", "--interval", "auto", "--format", "csv"]) == 0
    assert capsys.readouterr().out.splitlines()[0].endswith("upper,note,interval")
    panels = fiml.plot.forest(fit, ["t", "auto"], rows=["b", "age ~~ age"]).axes
    assert [panel.texts[-1].get_text() for panel in panels] == ["r*", "jackknife"]


def test_leverage_is_that_of_least_squares():
    data = regression(50, unequal).dropna()
    solution = record_of(fiml.fit("y ~ x", data)).solution
    slope = estimate(solution, select(parameters(solution.table), "y ~ x", solution.table.blocks))
    sandwich, shares = Sandwich.of(SamplingUnits.of(solution), slope), (data.x - data.x.mean()) ** 2
    shares /= shares.sum()
    squares = (data.y - np.polyval(np.polyfit(data.x, data.y, 1), data.x)) ** 2
    assert sandwich.ratio[0, 0] == pytest.approx(shares @ squares / squares.mean() * (1 - 1 / len(data)))
    assert sandwich.rows_by_leverage()[0, 0] == pytest.approx(3 / (shares**2).sum())


def test_the_score_of_skewness_is_standard_normal():
    scores = [skewness_score(values) for values in np.random.default_rng(0).normal(size=(3000, 15))]
    assert stats.kstest(scores, "norm").pvalue > 0.01


def test_it_keeps_the_level_that_r_star_loses_and_costs_little_length():
    def study(**options):
        design = {"rows": ["y~m", "y~~y"], "methods": ["rstar", "auto"], "replications": 500, "seed": 1}
        table = fiml.simulate("m ~ 0.5*x; y ~ 0.4*m + 0.2*x", 40, missing=fiml.MCAR(0.2, "y"), **design, **options)
        return table[table.method == "rstar"].reset_index(), table[table.method == "auto"].reset_index()

    by_rstar, by_auto = study()
    assert by_auto.coverage.between(0.93, 0.975).all() and (by_auto.length / by_rstar.length).mean() < 1.1
    by_rstar, by_auto = study(disturbances="skewed")
    assert by_rstar.coverage[1] < 0.82 and by_auto.coverage.min() > 0.9
