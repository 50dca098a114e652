"""Fits of every kind to save, and the comparison of a fit with its loaded twin."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import fiml
from tests.ordinal.samples import ONE, answers
from tests.support import MEDIATION, quietly
from tests.two_level.samples import SLOPE, clustered

load = fiml.datasets.load
TWO_FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6"
ITEMS = {"ordered": ["N1", "N2", "N3", "N4"]}


def line(p):
    sd_x, slope = jnp.exp(p["log_sd"][0]), p["slope"]
    cov = sd_x**2 * jnp.array([[1, slope], [slope, slope**2]]) + jnp.diag(jnp.array([0, jnp.exp(2 * p["log_sd"][1])]))
    return p["mean"], cov


LINE_START = {"mean": [2.0, 190.0], "log_sd": [0.0, 3.5], "slope": 20.0}
LINE = fiml.MomentModel(["age", "chl"], line, LINE_START)


def of_illness(p, row):
    eta = p["b"][0] + p["b"][1] * row["x"] + p["b"][2] * row["arm[placebo]"]
    return norm.logpdf(row["x"], p["mean"], jnp.exp(p["log_sd"])) + row["ill"] * eta - jnp.logaddexp(0, eta)


def illness_model(values):
    start = {"b": [0, 0, 0], "mean": 0, "log_sd": 0}
    return fiml.DensityModel(of_illness, start, {"x": "real", "ill": values}, given="arm")


ILLNESS = illness_model(["no", "yes"])


def illness():
    rng = np.random.default_rng(1)
    x, arm = rng.normal(size=60), rng.choice(["drug", "placebo"], 60)
    ill = np.where(x + rng.logistic(size=60) > 0, "yes", "no")
    return pd.DataFrame({"x": np.where(rng.random(60) < 0.3, np.nan, x), "ill": ill, "arm": arm})


def trial():
    data = load("beat_the_blues")
    return data.assign(site=np.arange(100) // 4, w=np.arange(100) % 4, patient=[f"P-{k:03}" for k in range(100)])


def statistics():
    data = load("holzinger_holes").dropna()
    columns = ["x1", "x2", "x3", "x4", "x9"]
    return {
        name: fiml.SummaryStatistics(part[columns].cov(), len(part), part[columns].mean())
        for name, part in data.groupby("school")
    }


def no_between_variance():
    """The clusters have nearly the same mean, so there is a maximum only if level 2 is held admissible."""
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=30), "cluster": np.minimum(np.arange(30) // 4, 5)})
    return frame.assign(y=frame.y - 0.9 * frame.groupby("cluster").y.transform("mean"))


def collinear():
    x = np.random.default_rng(0).normal(size=(30, 2))
    return pd.DataFrame({"x": x[:, 0], "y": np.where(np.arange(30) < 2, x[:, 1], np.nan)})


def away_from_the_maximum():
    estimates = fiml.fit(MEDIATION, load("nhanes")).params
    return fiml.from_estimates(MEDIATION, load("nhanes"), estimates.mask(estimates.index == "b", 5.0))


CASES = {
    "mediation": lambda: fiml.fit(MEDIATION, load("nhanes").set_axis([f"id{k}" for k in range(25)])),
    "groups": lambda: fiml.fit(
        TWO_FACTORS, load("holzinger_holes")[100:220], group="school", group_equal=iter(["loadings"]), std_lv=np.True_
    ),
    "products": lambda: fiml.fit("bdi3 ~ treatment + bdi0 + treatment:bdi0", trial(), auxiliary=["bdi2", "drug"]),
    "design": lambda: fiml.fit("bdi3 ~ bdi0", trial(), cluster="site", weights="w", na_values={"bdi3": [2, np.nan]}),
    "listwise": lambda: fiml.fit(MEDIATION, load("nhanes"), missing="listwise", se="satorra_bentler"),
    "constrained": lambda: fiml.fit("chl ~ a*age + b*bmi + upper(0)*hyp; a*b == 200", load("nhanes")),
    "statistics": lambda: fiml.fit("f =~ x1 + x2 + x3 + x4", statistics(), group_equal="loadings"),
    "no means": lambda: fiml.fit("y ~ x", fiml.SummaryStatistics([[1], [0.4, 1]], 100, names=["x", "y"], sds=[2, 3])),
    "unidentified": lambda: fiml.fit("f =~ bmi + chl", load("nhanes")),
    "unconverged": lambda: fiml.fit("y ~ x", collinear()),
    "given": away_from_the_maximum,
    "moments": lambda: fiml.fit(LINE, load("nhanes")),
    "ordinal": lambda: fiml.fit(ONE, answers(100), **ITEMS),
    "wlsmv": lambda: fiml.fit(ONE + "; f ~ x", answers(150), estimator="wlsmv", parameterization="theta", **ITEMS),
    "two levels": lambda: fiml.fit(SLOPE, clustered(clusters=25, holes=0.1), cluster="c"),
    "held admissible": lambda: fiml.fit("level: 1; y ~~ y; level: 2; y ~~ y", no_between_variance(), cluster="cluster"),
}
MODELS = {"moments": LINE, "density": ILLNESS}


def reloaded(fit, folder, model=None, **options):
    fit.save(folder / "study.fiml", **options)
    return quietly(fiml.load, folder / "study.fiml", model)


def outcome(call, fit):
    """What a call gives, or else the reason that it is refused."""
    try:
        return quietly(call, fit)
    except fiml.FimlError as error:
        return str(error)


def assert_identical(first, second):
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, check_exact=True)
    elif isinstance(first, pd.Series):
        pd.testing.assert_series_equal(first, second, check_exact=True)
    else:
        assert first == second
