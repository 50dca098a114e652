import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.cli import main
from fiml.intervals.methods import INTERVALS
from fiml.simulation.setup import build_design
from tests.benchmarks.paper_agreement import compared
from tests.support import named

PAPER = "y ~ 0.5*x; y ~~ 0.75*y"


def test_complete_data_give_the_textbook_figures():
    table = fiml.simulate("y ~ 0.4*1; y ~~ 2*y", 10, methods=["z"], replications=20_000, seed=1)
    mean, variance = table.iloc[0], table.iloc[1]
    critical = stats.norm.ppf(0.975) * np.sqrt(9 / 10)
    expected = {
        "bias": 0,
        "sd": np.sqrt(0.2),
        "rmse": np.sqrt(0.2),
        "coverage": 1 - 2 * stats.t.sf(critical, 9),
        "length": 2 * 1.959964 * np.sqrt(2) / 10 * stats.chi(9).mean(),
        "power": 1 - np.diff(stats.nct(9, 0.4 / np.sqrt(0.2)).cdf([-critical, critical]))[0],
    }
    for name, value in expected.items():
        assert mean[name] == pytest.approx(value, abs=3.5 * mean[f"{name}_mcse"]), name
    assert mean.sd_mcse == pytest.approx(mean.sd / np.sqrt(2 * 20_000), rel=0.05)
    assert (variance.true, variance.bias) == pytest.approx((2, -0.2), abs=0.02)


def test_the_result_does_not_depend_on_the_batch_size():
    options = {"missing": fiml.MCAR(0.15), "replications": 7, "seed": 1, "m": 8, "draws": 30}
    methods = [*INTERVALS, "mi_ml", "mi_posterior"]
    first, *others = (fiml.simulate(PAPER, 40, methods=methods, batch_size=size, **options) for size in (None, 1, 3))
    assert first.coverage.notna().all()
    for other in others:
        pd.testing.assert_frame_equal(first, other, rtol=1e-5)


def test_a_replication_is_what_fit_would_give():
    design, _ = build_design(PAPER, 25, fiml.Threshold("y", on="x", below=0), None, 5)
    fit = fiml.fit("y ~ x", pd.DataFrame(design.draw([0]).values[0][0], columns=["y", "x"]))
    table = fiml.simulate(
        PAPER, 25, missing=fiml.Threshold("y", on="x", below=0), methods="rstar", replications=1, seed=5
    )
    direct = named(fit.table("rstar")).loc[named(table).index]
    np.testing.assert_allclose(
        np.c_[table["mean"], table.length], np.c_[direct.estimate, direct.upper - direct.lower], atol=1e-5
    )


def drawn(missing, population="a ~ 0.5*b; c ~ 0.5*a", **options):
    design, _ = build_design(population, 100_000, missing, None, 1, **options)
    return pd.DataFrame(design.draw([0]).values[0][0], columns=design.population.variables)


def test_mechanisms():
    assert list(drawn(fiml.MCAR(0.3, ["a", "c"])).isna().mean()) == pytest.approx([0.3, 0.3, 0], abs=0.01)
    data = drawn([fiml.Threshold("a", on="b", above=1), fiml.Logistic("c", on={"b": 2}, intercept=-1)])
    assert (data.a.isna() == (data.b > 1)).all()
    assert data.c[data.b.between(0.45, 0.55)].isna().mean() == pytest.approx(0.5, abs=0.03)
    data = drawn(fiml.Dropout(["b", "a", "c"], rate=0.2))
    assert list(data[["b", "a", "c"]].isna().mean()) == pytest.approx([0, 0.2, 0.36], abs=0.01)
    assert data.c[data.a.isna()].isna().all()
    for rule in (lambda frame, rng: frame.assign(a=frame.a.where(frame.b < 0)), lambda frame, rng: {"a": frame.b >= 0}):
        data = drawn(rule)
        assert (data.a.isna() == (data.b >= 0)).all()
    skewed = drawn(None, "a ~~ a", skew=2).a
    assert (skewed.mean(), skewed.std(), skewed.skew()) == pytest.approx((0, 1, 2), abs=0.06)


def test_disturbances_keep_the_moments_and_the_regressions():
    population = "m ~ 0.5*x; y ~ 0.4*m; f =~ 1*a + 0.5*b; f ~ 0.5*y; a ~~ 0*a; y ~~ 0.3*b"
    shapes = {"m": "skewed", "y": "heavy", "f": stats.uniform(3, 9)}
    data, normal = drawn(None, population, disturbances=shapes), drawn(None, population)
    np.testing.assert_allclose(data.cov(), normal.cov(), atol=0.025)
    assert data.mean().abs().max() < 0.015

    def residual(outcome, predictor):
        return data[outcome] - np.polyval(np.polyfit(data[predictor], data[outcome], 1), data[predictor])

    assert (data.x.skew(), residual("m", "x").skew()) == pytest.approx((0, 2), abs=0.08)
    assert residual("a", "y").kurt() == pytest.approx(-1.2, abs=0.03)
    assert residual("y", "m").kurt() > 3
    assert np.polyfit(data.m, data.y, 2)[0] == pytest.approx(0, abs=0.01)


def test_a_fit_takes_disturbances_too(airquality):
    fit = fiml.fit("Ozone ~ Wind", airquality, auxiliary="Temp")
    options = {"rows": "Ozone ~~ Ozone", "replications": 300, "seed": 1}
    normal, skewed = (fit.check_coverage("t", disturbances=shape, **options).iloc[0] for shape in ("normal", "skewed"))
    assert skewed["mean"] == pytest.approx(normal["mean"], rel=0.05)
    assert skewed.coverage < 0.8 < 0.9 < normal.coverage


def test_the_default_model_frees_all_but_the_markers():
    population = "f =~ 2*a + 0.8*b + l*0.6*c; f ~ 0*x + 0.3*z; x ~~ 4*x + 0.5*z; twice := 2*l"
    truth = named(fiml.simulate(population, 50, methods="t", replications=2, seed=1)).true
    assert "f=~a" not in truth
    assert list(truth[["f=~b", "f~x", "x~~x", "x~~z", "twice"]]) == pytest.approx([0.8, 0, 4, 0.5, 1.2])
    groups = fiml.simulate(
        "y ~ c(0.2, 0.6)*x", {"boys": 30, "girls": 40}, methods="t", rows="y~x", replications=2, seed=1
    )
    assert groups.set_index("group").true.to_dict() == pytest.approx({"boys": 0.2, "girls": 0.6})


def test_a_difference_in_factor_means_is_set_free():
    options = {"group_equal": ["loadings", "intercepts"], "methods": "t", "replications": 2, "seed": 1}
    table = fiml.simulate("f =~ 1*a + 0.7*b + 0.7*c; f ~ c(0, 0.5)*1", [100, 100], rows="f~1", **options)
    assert table.set_index("group").true.to_dict() == pytest.approx({"2": 0.5})


def test_an_indirect_effect_of_two_null_paths_is_kept():
    table = fiml.simulate("m ~ a*0*x; y ~ b*0*m; ab := a*b", 30, methods="z", rows="ab", replications=200, seed=1)
    assert table.true[0] == 0
    assert table.power[0] < 0.02


def test_failures_are_counted():
    table = fiml.simulate(PAPER, 8, missing=fiml.MCAR(0.5, "y"), methods="t", replications=400, seed=1)
    assert table.failed[0] / 400 == pytest.approx(stats.binom.cdf(2, 8, 0.5), abs=0.05)


def test_check_coverage_uses_the_fits_own_patterns(nhanes):
    fit = fiml.fit("bmi ~ age", nhanes)
    table = fit.check_coverage(rows="bmi~~bmi", replications=1500, seed=1).set_index("method")
    assert table.true["z"] == pytest.approx(fit.params["bmi~~bmi"])
    assert table.bias["z"] == pytest.approx(-2 / 16 * table.true["z"], abs=3 * table.bias_mcse["z"])
    assert table.coverage["z"] < table.coverage["t"] < 0.93 < table.coverage["rstar"] < 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": "y ~ x"}, "no value for 'y~x'"),
        ({"missing": fiml.MCAR(0.2, "Y")}, "Did you mean 'y'"),
        ({"methods": "exact"}, "method='exact' is not known"),
        ({"model": "y ~ z"}, "population does not have"),
        ({"disturbances": "skewed", "skew": 1}, "Give one of them"),
        ({"disturbances": {"Y": "heavy"}}, "Did you mean 'y'"),
        ({"disturbances": "lognormal"}, "not 'lognormal'"),
        ({"disturbances": stats.cauchy()}, "that has a variance"),
        ({"population": "f =~ 1*a + 0.5*b + 0.5*c; a ~~ -0.1*a", "disturbances": "heavy"}, "negative variance"),
        ({"n": 1}, "n must be"),
        ({"levle": 0.9}, "Did you mean 'level'"),
    ],
)
def test_a_faulty_design_is_explained(options, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.simulate(**{"population": PAPER, "n": 20, "replications": 2} | options)


def test_a_small_run_of_the_papers_study(tmp_path, capsys):
    assert main(["paper", "--replications", "1000", "--output", str(tmp_path / "tables.csv")]) == 0
    assert re.findall(r"^Table (.)", capsys.readouterr().out, re.MULTILINE) == list("12345")
    cells = compared(pd.read_csv(tmp_path / "tables.csv")).query("not heavy_tailed")
    # With 1,000 replications in place of 8,000 to 160,000, chance adds about these standard errors.
    noise = cells.statistic.map({"coverage": 1.2, "length": 0.04}).fillna(0.025)
    assert len(cells) == 1236
    assert (cells.difference.abs() <= cells.tolerance + 3 * noise).all()
    assert (cells.difference.abs() <= cells.tolerance).mean() > 0.9
