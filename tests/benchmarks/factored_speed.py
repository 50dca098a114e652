"""Logistic and moderated models beside other programs, in one run; and their growth in rows.

python -m tests.benchmarks.factored_speed [peers [RSCRIPT_WITH_MIRT]] [growth]

Debian and conda-forge have neither modsem nor mdmb. So lavaan's fit of `survey` is the yardstick: on one machine,
modsem took 2.0 times as long as that on its model here, and mdmb 0.4 times on its own, at our log-likelihoods.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

import fiml
from tests.benchmarks.workloads import HERE, WORKLOADS, in_fresh_process, in_r, save, timed

YARDSTICKS = {"latent product": ("modsem", 2.0), "logistic product": ("mdmb", 0.4)}
# How many of 1,000 candidates gave each pattern of answers to five items of the LSAT (Bock and Lieberman, 1970).
LSAT = "3 6 2 11 1 1 3 4 1 8 0 16 0 3 2 15 10 29 14 81 3 28 15 80 16 56 21 173 11 61 28 298"
ITEMS = [f"q{number}" for number in range(1, 6)]


def lsat():
    patterns = np.indices([2] * 5).reshape(5, -1).T
    return pd.DataFrame(patterns.repeat(list(map(int, LSAT.split())), axis=0), columns=ITEMS)


CASES = {
    "latent product": lambda: (
        "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; x9 ~ visual + textual + visual:textual",
        fiml.datasets.load("holzinger_holes"),
        {},
    ),
    "logistic product": lambda: (
        "survived ~ age + sex + class + age:sex",
        fiml.datasets.load("titanic"),
        {"family": {"survived": "binomial"}},
    ),
    "two-parameter logistic": lambda: (
        "ability =~ " + " + ".join(ITEMS),
        lsat(),
        {"family": dict.fromkeys(ITEMS, "binomial"), "std_lv": True},
    ),
}


def of_case(name):
    """Each time includes the table, with its fmi and df."""
    model, data, options = CASES[name]()

    def run():
        return fiml.fit(model, data, **options).table()

    return {"first": timed(run), "seconds": timed(run, 11), "loglik": fiml.fit(model, data, **options).loglik}


def peers(rscript="Rscript"):
    with tempfile.TemporaryDirectory() as folder:
        yardstick = in_r("fit", *save(folder, "survey", *WORKLOADS["survey"]()), 3)["seconds"]
        command = [rscript, HERE / "mirt.R", save(folder, "lsat", "", lsat())[1]]
        mirt = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    print(f"lavaan on survey: {yardstick:.2f} s; mirt's log-likelihood: {mirt['loglik']:.4f}")
    for name in CASES:
        ours, (peer, times) = in_fresh_process(of_case, name), YARDSTICKS.get(name, ("mirt", None))
        theirs = times * yardstick if times else mirt["seconds"]
        print(
            f"{name}: first {ours['first']:.1f} s, then {ours['seconds']:.3f} s at {ours['loglik']:.4f}; "
            f"{peer} {theirs:.3f} s, which is {theirs / ours['seconds']:.1f} times as long"
        )


def ten_predictors(n):
    """A logistic outcome and ten correlated normal predictors, each of which is missing in 15% of the rows."""
    rng, names = np.random.default_rng(0), [f"x{number}" for number in range(10)]
    x = rng.standard_normal((n, 10)) + 0.6 * rng.standard_normal((n, 1))
    data = pd.DataFrame(x, columns=names).mask(rng.random((n, 10)) < 0.15)
    data["y"] = rng.logistic(size=n) < x @ np.linspace(-0.4, 0.5, 10)

    def run():
        fit = fiml.fit("y ~ " + " + ".join(names), data, family={"y": "binomial"})
        assert fit.converged
        return fit.table()

    return {"first": timed(run), "seconds": timed(run)}


def growth():
    for n in (1_000, 10_000, 100_000):
        print(f"{n:,} rows:", {name: round(value, 2) for name, value in in_fresh_process(ten_predictors, n).items()})


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["peers", "growth"]
    if "peers" in chosen:
        peers(*(word for word in chosen if word not in ("peers", "growth")))
    if "growth" in chosen:
        growth()
