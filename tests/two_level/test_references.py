"""Against lavaan, lme4 and lmerTest, and against the exact results for balanced designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from tests.support import REFERENCE, assert_same, quietly, stored
from tests.two_level.samples import INTERCEPT, clustered

STORED = stored("two_level")
KEYS = ["lhs", "op", "rhs", "group", "level"]
SLEEP = "level: 1\n Reaction ~ {}Days\nlevel: 2\n Reaction ~~ {}"
MIXED = {
    "intercept": ("level: 1\n y1 ~ x\nlevel: 2\n y1 ~ w", ["y1~1.l2", "y1~x", "y1~w"]),
    "few": ("level: 1\n y1 ~ x\nlevel: 2\n y1 ~ w", ["y1~1.l2", "y1~x", "y1~w"]),
    "slope": ("level: 1\n y1 ~ rv('s')*x\nlevel: 2\n y1 + s ~ w", ["y1~1.l2", "s~1", "y1~w", "s~w"]),
    "sleep": (SLEEP.format("rv('s')*", "s"), ["Reaction~1.l2", "s~1"]),
    "sleep_intercept": (SLEEP.format("", "Reaction"), ["Reaction~1.l2", "Reaction~Days"]),
}


def mixed_fit(name):
    if name.startswith("sleep"):
        return fiml.fit(MIXED[name][0], fiml.datasets.load("reaction_times"), cluster="Subject")
    data = pd.read_csv(REFERENCE / "two_level.csv")
    return fiml.fit(MIXED[name][0], data[data["c"] <= 12] if name == "few" else data, cluster="c")


@pytest.mark.parametrize("name", STORED["lavaan"])
def test_agrees_with_lavaan(name):
    case = STORED["lavaan"][name]
    fit = quietly(fiml.fit, case["model"], REFERENCE / "two_level.csv", **case["options"])
    ours = fit.table().assign(std=fit.table(standardized=True)["estimate"])
    both = pd.DataFrame(case["parameters"]).astype({"level": str}).merge(ours, on=KEYS, suffixes=("_lavaan", ""))
    assert len(both) == len(ours) == len(case["parameters"])
    np.testing.assert_allclose(both[["estimate", "std"]], both[["est", "std.all"]], atol=5e-4)
    np.testing.assert_allclose(both["se"], both["se_lavaan"], rtol=5e-3 if name == "robust" else 1e-3)
    np.testing.assert_allclose(fit.measures(case["measures"]), list(case["measures"].values()), atol=1e-3)


@pytest.mark.parametrize("name", MIXED)
def test_coefficients_and_their_df_agree_with_lmertest(name):
    table = mixed_fit(name).table(rows=MIXED[name][1], df_rule="effective_n")
    np.testing.assert_allclose(table["estimate"], STORED["lme4"][name]["estimate"], atol=1e-5)
    np.testing.assert_allclose(table["df"], STORED["lme4"][name]["df"], rtol=0.04)


def test_cluster_effects_agree_with_lme4():
    case, effects = STORED["lme4"]["sleep"], mixed_fit("sleep").cluster_effects()
    assert list(effects.index) == case["clusters"]
    np.testing.assert_allclose(effects[["Reaction", "s"]] - case["estimate"], case["effects"], atol=1e-3)
    np.testing.assert_allclose(effects[["Reaction_se", "s_se"]], case["effects_se"], rtol=1e-4)


@pytest.fixture
def balanced():
    data = clustered(1, 12, (5, 5))
    return data.assign(x=data["x"] - data.groupby("c")["x"].transform("mean"))


def test_a_balanced_design_has_the_exact_df(balanced):
    rows = ["y~x", "y~~y.l1", "y~w", "y~1.l2", "y~~y.l2"]
    table = fiml.fit(INTERCEPT, balanced, cluster="c").table(rows=rows, df_rule="effective_n")
    np.testing.assert_allclose(table["df"], [60 - 12 - 1] * 2 + [12 - 2] * 3, rtol=1e-6)


def test_a_between_slope_is_the_regression_of_the_cluster_means(balanced):
    ours = fiml.fit("level: 1\n y ~~ y\nlevel: 2\n y ~ w", balanced, cluster="c")
    means = fiml.fit("y ~ w", balanced.groupby("c").mean())
    for interval in ("t", "rstar", "profile"):
        assert_same(
            ours.table(interval, rows="y~w").drop(columns="level"), means.table(interval, rows="y~w"), rtol=1e-4
        )


def test_rstar_is_near_the_exact_interval_for_the_intraclass_correlation(balanced):
    row = fiml.fit("level: 1\n y ~~ y\nlevel: 2\n y ~~ y", balanced, cluster="c").icc(interval="rstar").iloc[0]
    by_cluster = balanced.groupby("c")["y"]
    ratios = 5 * by_cluster.mean().var() / by_cluster.var().mean() / stats.f.ppf([0.975, 0.025], 11, 48)
    np.testing.assert_allclose([row["lower"], row["upper"]], (ratios - 1) / (ratios + 4), atol=0.003)
