"""A square's profile limits are those of its root, squared, also where the root's interval spans 0."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import normal_frame

TWINS = """A1 =~ NA*p1 + c(a,a)*p1; A2 =~ NA*p2 + c(a,a)*p2; C =~ NA*p1 + c(k,k)*p1 + c(k,k)*p2
    A1 ~~ 1*A1; A2 ~~ 1*A2; C ~~ 1*C; A1 ~~ c(1,.5)*A2; C ~~ 0*A1 + 0*A2; p1 ~~ c(e,e)*p1; p2 ~~ c(e,e)*p2
    p1 + p2 ~ c(m,m)*1; h2 := a^2/(a^2 + k^2 + e); c2 := k^2; minus := -k^2"""
BY_VARIANCES = """p1 ~~ c(v,v)*p1 + c(mz,dz)*p2; p2 ~~ c(v,v)*p2; p1 + p2 ~ c(m,m)*1
    2*dz > mz; mz > dz; h2 := 2*(mz - dz)/v"""


def twins(correlations):
    """150 pairs of each kind, with exactly these correlations."""
    z = np.random.default_rng(3).standard_normal((150, 2))
    z = (z - z.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T, ddof=0))).T
    parts = [pd.DataFrame(z @ np.linalg.cholesky([[1, r], [r, 1]]).T, columns=["p1", "p2"]) for r in correlations]
    return pd.concat([parts[0].assign(kind="mz"), parts[1].assign(kind="dz")])


@pytest.mark.filterwarnings("ignore:The estimates lie on the bound")
@pytest.mark.parametrize("correlations", [(0.6, 0.35), (0.6, 0.27)], ids=["near 0", "at 0"])
def test_heritability_and_a_squared_path(correlations):
    data = twins(correlations)
    table = fiml.fit(TWINS, data, group="kind").table("profile", rows=["k", "h2", "c2", "minus"])
    path, h2, c2, minus = (table[table.label == name].iloc[0] for name in ("k", "h2", "c2", "minus"))
    assert [c2.lower, c2.upper, c2.p_value] == pytest.approx([0, path.upper**2, path.p_value], abs=2e-3)
    assert [minus.lower, minus.upper] == pytest.approx([-c2.upper, 0], abs=1e-4)
    bounded = fiml.fit(BY_VARIANCES, data, group="kind").table("profile", rows="h2").iloc[0]
    assert [h2.lower, h2.upper] == pytest.approx([bounded.lower, bounded.upper], abs=1e-3)


@pytest.mark.parametrize("interval", ["profile", "rstar"])
@pytest.mark.parametrize(
    ("formula", "function"), [("a^2", np.square), ("abs(a)", np.abs), ("exp(a^2)", lambda a: np.exp(a**2))]
)
def test_any_function_that_turns_at_zero(interval, formula, function):
    fit = fiml.fit(f"y ~ a*x; turned := {formula}", normal_frame("xy", 60, seed=1, correlation=0.05))
    slope, turned = (row for _, row in fit.table(interval, rows=["a", "turned"]).iterrows())
    assert slope.lower < 0 < slope.upper
    farthest = max(-slope.lower, slope.upper)
    assert [turned.lower, turned.upper] == pytest.approx([function(0), function(farthest)], abs=1e-4)
