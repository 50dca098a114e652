"""The report says which interval to trust, and is silent where the one that it shows will do."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.assessment.normality import _shape
from fiml.cli import main
from fiml.intervals.cautions import variance_coverage
from tests.support import MEDIATION, named, normal_frame

AUTO = 'trust interval="auto" (--interval auto), which uses'


def regression_data(n, errors=None, seed=0):
    rng = np.random.default_rng(seed)
    x, treated = rng.exponential(size=n), rng.random(n) < 0.2
    noise = rng.normal(size=n) if errors is None else errors(rng, x)
    y = np.where(rng.random(n) < 0.4 * (x > 1), np.nan, x + treated + noise)
    return pd.DataFrame(
        {"x": x, "treated": treated, "y": y, "id": np.arange(n) // 5, "w": rng.lognormal(0, 0.6, n), "one": 1}
    )


def skewed(rng, x):
    return rng.exponential(size=len(x))


def advice(data, interval="t", model="y ~ x + treated", **options):
    return " ".join(json.loads(fiml.fit(model, data, **options).report("json", interval=interval))["advice"])


@pytest.mark.parametrize(
    ("n", "errors", "options", "expected"),
    [
        (30, None, {}, 'interval="auto" (--interval auto), which uses r*'),
        (30, None, {"interval": "z"}, "uses r*"),
        (30, None, {"se": "robust"}, f"small for this model: {AUTO} the jackknife"),
        (100, skewed, {}, f"'y' are skewed: {AUTO} the jackknife"),
        (100, skewed, {"interval": "rstar"}, "jackknife"),
        (3000, skewed, {}, "jackknife"),
        (600, lambda rng, x: rng.standard_t(5, len(x)), {}, "jackknife"),
        (600, lambda rng, x: rng.uniform(size=len(x)), {}, "far from bell-shaped"),
        (600, lambda rng, x: rng.uniform(-1, 1, len(x)) * np.where(x > 2, 2.2, 1), {}, "vary in spread"),
        (100, None, {"cluster": "id"}, f"20 clusters are few: {AUTO} the jackknife"),
        (300, None, {"weights": "w"}, "The weights leave an effective sample size of"),
        (600, skewed, {"model": "y ~ x + 0*treated"}, 'se="robust"'),
        (600, None, {"model": "y ~ a*x + b*treated; ratio := a / (b - 1)"}, f"marked as approximate: {AUTO} r*"),
    ],
)
def test_it_names_the_method_that_holds(n, errors, options, expected):
    assert expected in advice(regression_data(n, errors), **options)


@pytest.mark.parametrize(
    ("n", "errors", "options"),
    [
        (600, None, {}),
        (600, None, {"cluster": "id"}),
        (300, None, {"weights": "one"}),
        (2000, None, {"weights": "w"}),
        (30, None, {"interval": "rstar"}),
        (100, skewed, {"interval": "jackknife"}),
        (30, None, {"interval": "auto"}),
        (100, skewed, {"interval": "auto"}),
        (3000, skewed, {"se": "robust"}),
    ],
)
def test_it_is_silent_where_the_method_will_do(n, errors, options):
    assert advice(regression_data(n, errors), **options) == ""


def test_false_alarms_are_rare_however_the_predictors_are_distributed():
    assert np.mean(["jackknife" in advice(regression_data(60, seed=seed)) for seed in range(150)]) < 0.05


def test_groups_and_summary_statistics_get_advice():
    data = pd.concat([regression_data(400).assign(g="a"), regression_data(400, skewed, 1).assign(g="b")])
    assert "skewed" in advice(data, group="g")
    assert "uses r*" in advice(fiml.SummaryStatistics(data[["x", "y"]].cov(), 20), model="y ~ x")


def test_every_format_carries_it(nhanes, capsys):
    fit = fiml.fit(MEDIATION, nhanes)
    for format in ("text", "markdown", "html", "latex"):
        assert "interval auto" in fit.report(format)
    assert main(["fit", MEDIATION, "nhanes", "--format", "csv"]) == 0
    out, err = capsys.readouterr()
    assert "--interval auto" in err and out == fit.report("csv") + "\n"


def test_rows_say_when_they_are_approximate(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    assert set(named(fit.table()).query("note.str.startswith('approximate')").index) == {
        "bmi~~bmi",
        "chl~~chl",
        "indirect",
    }
    assert "far from linear" in fit.effects("age", "chl").note[1]
    assert not fit.table("rstar").note.any()
    null = fiml.fit("m ~ a*x; y ~ b*m; ab := a*b", normal_frame("xmy", 200, 1, correlation=0))
    assert "conservative" in null.table("rstar", rows="ab").note[0]
    assert not fiml.fit(MEDIATION, pd.concat([nhanes] * 20)).table().note.any()


def test_the_predicted_coverage_of_a_variance_is_the_simulated_one():
    table = fiml.simulate("y ~ 1*a + 1*b + 1*c", 30, methods="t", rows="y~~y", replications=3000, seed=1)
    assert variance_coverage(np.array(30), np.array(4)) == pytest.approx(table.coverage[0], abs=0.015)


def test_the_test_of_shape_is_near_shapiro_and_wilks():
    values = np.random.default_rng(3).gamma(4, size=80)
    assert np.log(_shape(values)[0]) == pytest.approx(np.log(stats.shapiro(values).pvalue), rel=0.25)
