"""The report checks the residuals' shape at each level."""

import json

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.common.front import record_of
from fiml.kinds.two_level.residuals import level_residuals
from tests.two_level.samples import FACTOR, INTERCEPT, MODELS, WideRows, clustered, conditional, shaped

SLOPE = "level: 1\n y ~ rv('s')*x\nlevel: 2\n y + s ~ w"
FEW, MANY = np.tile([3, 8, 20], 5), np.tile([1, 4, 15, 30], 60)

pytestmark = pytest.mark.filterwarnings("ignore::fiml.FimlWarning")


def advice(data, model=INTERCEPT, interval="t", **options):
    fit = fiml.fit(model, data, cluster="c", **options)
    return " ".join(json.loads(fit.report("json", interval=interval))["advice"])


@pytest.mark.parametrize(
    ("sizes", "skewed", "options", "expected"),
    [
        (FEW, [], {}, '15 clusters are few: trust interval="auto" (--interval auto), which uses r*'),
        (FEW, ["within"], {}, "The level-1 residuals of 'y' are skewed: trust interval=\"auto\""),
        (FEW, ["within"], {"interval": "rstar"}, "jackknife"),
        (FEW, ["within"], {"se": "robust"}, "jackknife"),
        (MANY, ["between"], {}, "The level-2 residuals of 'y' are"),
    ],
)
def test_it_names_the_level_and_the_method(sizes, skewed, options, expected):
    assert expected in advice(shaped(1, sizes, skewed), **options)


def test_random_slopes_are_judged_and_so_is_leaving_them_out():
    assert "clusters' slopes of 'y' on 'x' are" in advice(shaped(2, MANY, ["slope"], 0.7), SLOPE)
    assert "jackknife" in advice(shaped(2, MANY, slope_sd=0.7))
    assert advice(shaped(2, MANY, slope_sd=0.7), SLOPE) == ""


def test_each_group_is_judged():
    parts = [shaped(1, MANY).assign(g="a"), shaped(2, MANY, ["within"]).assign(g="b", c=lambda frame: -1 - frame["c"])]
    assert "skewed" in advice(pd.concat(parts), group="g")


@pytest.mark.parametrize("sizes", [FEW, np.full(80, 2), MANY[:80]])
def test_false_alarms_are_rare_however_the_predictors_are_distributed(sizes):
    assert sum("jackknife" in advice(shaped(seed, sizes, ["x", "w"])) for seed in range(25)) <= 2


def test_the_robust_test_is_advised_only_with_enough_clusters():
    for clusters, advised in ((20, False), (300, True)):
        data = clustered(clusters=clusters).assign(m=lambda frame: np.exp(frame["m"] / 2))
        found = advice(data, FACTOR)
        assert "skewed" in found and ('se="robust"' in found) == advised


@pytest.mark.parametrize("model", ["contextual", "factor", "slope", "two slopes"])
def test_a_level_1_residual_is_the_wide_rows_standardized_one(model):
    """In a complete row, the last of the chain is the value less what all the cluster's other values predict."""
    data = clustered(3, clusters=25, sizes=(3, 6))
    fit = fiml.fit(MODELS[model], data, cluster="c")
    wide, solution = WideRows(fit, data), record_of(fit).solution
    within = next(level_residuals(solution))
    last, expected = next(p for p, name in enumerate(wide.of_rows) if repr(name) in within.subjects[-1]), []
    for values, mean, cov in wide.moments(solution.coordinates.theta(solution.point)[0]):
        for place in range(last, len(values) - len(wide.own), len(wide.of_rows))[1:]:
            center, spread = conditional(np.where(np.arange(len(values)) == place, np.nan, values), mean, cov)
            expected.append((values[place] - center[place]) / np.sqrt(spread[place, place]))
    np.testing.assert_allclose(within.values[:, -1], expected, atol=1e-6)


def test_level_2_residuals_are_the_standardized_means_of_clusters():
    data = shaped(4, FEW).dropna()
    fit = fiml.fit("level: 1\n y ~~ y\nlevel: 2\n y ~ w", data, cluster="c")
    within, slope, between, intercept = fit.table(rows=["y~~y.l1", "y~w", "y~~y.l2", "y~1.l2"])["estimate"]
    means, sizes = data.groupby("c").mean(), data.groupby("c").size()
    expected = (means["y"] - intercept - slope * means["w"]) / np.sqrt(between + within / sizes)
    np.testing.assert_allclose(list(level_residuals(record_of(fit).solution))[1].values[:, -1], expected, atol=1e-6)
