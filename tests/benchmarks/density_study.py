"""The level of each interval for models that are written as a `DensityModel`.

python -m tests.benchmarks.density_study [PART ...] [--replications 1000]
"""

from collections import Counter
from functools import partial
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import gamma, norm, poisson

import fiml
from fiml.kinds.density.integral import own_rows
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import run_parts

METHODS = ("z", "t", "rstar from draws", "rstar from own rows")
OF_M = {"m0": 0, "mx": 0, "log_sd_m": 0}


def _of_m(p, row):
    return norm.logpdf(row["m"], p["m0"] + p["mx"] * row["x"], jnp.exp(p["log_sd_m"]))


def _eta(p, row):
    return p["a"] + p["bx"] * row["x"] + p["bm"] * row["m"]


def _logit(y, eta):
    return y * eta - jnp.logaddexp(0, eta)


def _regression(outcome, n):
    """A third of the predictor m is missing, more often where the outcome is high."""

    def draw(rng):
        x, u = rng.standard_normal((2, n))
        y = outcome(rng, x, m := 0.4 * x + 0.84**0.5 * u)
        return pd.DataFrame(
            {"x": x, "y": y, "m": np.where(rng.logistic(size=n) < (y - y.mean()) / y.std() - 0.8, np.nan, m)}
        )

    return draw


def product():
    def joint(p, row):
        return _of_m(p, row) + norm.logpdf(
            row["y"], _eta(p, row) + p["bxm"] * row["x"] * row["m"], jnp.exp(p["log_sd"])
        )

    model = fiml.DensityModel(
        joint, dict.fromkeys(["a", "bx", "bm", "bxm", "log_sd"], 0) | OF_M, {"y": "real", "m": "real"}, "x"
    )
    draw = _regression(lambda rng, x, m: 0.4 * (m + x * m) + 0.8 * rng.standard_normal(len(x)), 30)
    return model, draw, {"bx": 0, "bxm": 0.4, "log_sd": np.log(0.8)}


def logistic():
    start, ranges = {"a": 0, "bx": 0, "bm": 0} | OF_M, {"y": [0, 1], "m": "real"}
    model = fiml.DensityModel(lambda p, row: _of_m(p, row) + _logit(row["y"], _eta(p, row)), start, ranges, "x")
    return model, _regression(lambda rng, _, m: 1.0 * (rng.logistic(size=len(m)) < 0.8 * m), 60), {"bx": 0, "bm": 0.8}


def skewed():
    """A gamma outcome with a shape of 2."""

    def joint(p, row):
        shape = jnp.exp(p["log_shape"])
        return _of_m(p, row) + gamma.logpdf(row["y"], shape, scale=jnp.exp(_eta(p, row)) / shape)

    model = fiml.DensityModel(
        joint, {"a": 0, "bx": 0, "bm": 0, "log_shape": 0} | OF_M, {"y": "positive", "m": "real"}, "x"
    )
    draw = _regression(lambda rng, _, m: rng.gamma(2, np.exp(0.4 * m) / 2), 30)
    return model, draw, {"bx": 0, "bm": 0.4, "log_shape": np.log(2)}


def factor():
    """Five logistic items, with a tenth of the answers missing, in 100 rows. Four share a loading, and one has none."""
    items, loadings = list("abcde"), np.array([1.5, 1.5, 1.5, 1.5, 0])

    def joint(p, row):
        eta = jnp.array([p["common"]] * 4 + [p["last"]]) * row["f"] + p["d"]
        return norm.logpdf(row["f"]) + _logit(jnp.array([row[name] for name in items]), eta).sum()

    def draw(rng):
        answers = rng.logistic(size=(100, 5)) < loadings * rng.standard_normal((100, 1))
        return pd.DataFrame(np.where(rng.random((100, 5)) < 0.1, np.nan, answers), columns=items)

    model = fiml.DensityModel(
        joint, {"common": 1, "last": 1, "d": np.zeros(5)}, dict.fromkeys(items, (0, 1)), latent={"f": "real"}
    )
    return model, draw, {"common": 1.5, "last": 0}


def clusters(sd):
    """20 clusters, each a row of three counts that share a random intercept. Half of the clusters are treated."""

    def joint(p, row):
        rate = jnp.exp(p["a"] + p["b"] * row["arm"] + p["sd"] * row["u"])
        return norm.logpdf(row["u"]) + sum(poisson.logpmf(row[name], rate) for name in "cde")

    def draw(rng):
        counts = rng.poisson(np.exp(1 + sd * rng.standard_normal((20, 1))), (20, 3))
        return pd.DataFrame(counts, columns=list("cde")).assign(arm=np.arange(20) % 2)

    model = fiml.DensityModel(joint, {"a": 1, "b": 0, "sd": 0.5}, dict.fromkeys("cde", "count"), "arm", {"u": "real"})
    return model, draw, {"a": 1, "b": 0, "sd": sd}


def selection():
    """A third of the outcomes are missing, more often where they are high. z predicts only that."""

    def joint(p, row):
        gone = _logit(row["gone"], p["g0"] + p["gy"] * row["y"] + p["gz"] * row["z"])
        return gone + norm.logpdf(row["y"], p["a"] + p["b"] * row["x"], jnp.exp(p["log_sd"]))

    def draw(rng):
        x, z, error = rng.standard_normal((3, 100))
        gone = rng.logistic(size=100) < (y := 0.7 * x + error) + z - 1
        return pd.DataFrame({"x": x, "z": z, "y": np.where(gone, np.nan, y), "gone": gone})

    start = dict.fromkeys(["a", "b", "log_sd", "g0", "gy", "gz"], 0)
    return fiml.DensityModel(joint, start, {"y": "real", "gone": [0, 1]}, ["x", "z"]), draw, {"a": 0, "gy": 1}


def _table(fit, method, truth):
    """The tests are of the true values, since the way to a far-off null can be slow."""
    table = partial(fit.derive, lambda q: {name: q[name] for name in truth}, null=truth, progress=False)
    if not method.startswith("rstar from"):
        return table(interval=method)
    with mock.patch.object(own_rows, "are_better", lambda *_: method.endswith("own rows")):
        return table(interval="rstar")


def study(title, design, replications, methods=METHODS):
    """A limit that is missing counts as a miss."""
    (model, draw, truth), rng, covered, fitted = design(), np.random.default_rng(SEED), Counter(), 0
    for _ in range(replications):
        if not (fit := fiml.fit(model, draw(rng))).converged:
            continue
        fitted += 1
        for method in methods:
            for row in _table(fit, method, truth).itertuples():
                value = truth[row.lhs] * (np.sign(row.estimate) if row.lhs == "sd" else 1)  # its sign is arbitrary
                covered[row.lhs, method] += row.lower <= value <= row.upper
    for name, value in truth.items():
        figures = ", ".join(f"{method} {covered[name, method] / fitted:.1%}" for method in methods)
        print(f"{title} | {name} = {value:.2f} | {figures} | {fitted} of {replications} converged", flush=True)


DESIGNS = {
    "product": product,
    "logistic": logistic,
    "skewed": skewed,
    "factor": factor,
    "clusters": partial(clusters, 0.5),
    "clusters_at_the_edge": partial(clusters, 0.0),
    "selection": selection,
}


def as_chosen(replications):
    """r* with the rows that it chooses by itself, where values are missing given the outcome; and `auto`."""
    for name in ("product", "skewed"):
        study(name, DESIGNS[name], replications, ["rstar", "auto"])


def joint_tests(replications):
    """How often `wald` rejects two true hypotheses at 5%."""
    for name in ("product", "logistic"):
        (model, draw, truth), rng = DESIGNS[name](), np.random.default_rng(SEED)
        hypotheses = [f"{label} == {value}" for label, value in list(truth.items())[:2]]
        tests = pd.DataFrame([fiml.fit(model, draw(rng)).wald(hypotheses) for _ in range(replications)])
        print(name, (tests[["p_value", "p_value_f"]] < 0.05).mean().round(3).to_dict(), flush=True)


PARTS = {name: partial(study, name, design) for name, design in DESIGNS.items()}

if __name__ == "__main__":
    run_parts(__doc__, PARTS | {"as_chosen": as_chosen, "wald": joint_tests}, 1000)
