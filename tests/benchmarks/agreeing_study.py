"""The level of pooled 95% intervals after imputing with model=, matching= or weights=.

python -m tests.benchmarks.agreeing_study [REPLICATIONS [DESIGN ...]]

The design `large` is one sample of 50,000 rows, and prints how many standard errors the estimates lie from the truth.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import fiml
from tests.imputation.samples import moderated, skewed, stratified

PRODUCT = "y ~ x + w + x:w"
LOGISTIC = {"family": {"y": "binomial"}}


class Design(NamedTuple):
    sample: Callable  # of a generator, n and the slope
    n: int
    model: str
    imputing: dict
    pooling: dict
    slopes: tuple = (0.0, 0.4)  # of the model's last term


DESIGNS = {
    "product": Design(moderated, 100, PRODUCT, {"model": PRODUCT}, {}),
    "product_small": Design(moderated, 30, PRODUCT, {"model": PRODUCT}, {}),
    "product_ml": Design(moderated, 100, PRODUCT, {"model": PRODUCT, "method": "ml", "m": 50}, {"products": "exact"}),
    "product_ignored": Design(moderated, 100, PRODUCT, {}, {}),
    "logistic": Design(partial(moderated, logistic=True), 150, PRODUCT, {"model": PRODUCT, **LOGISTIC}, LOGISTIC),
    "matching": Design(skewed, 100, "y ~ z + x", {"matching": "y"}, {}),
    "weights": Design(stratified, 300, "y ~ x", {"weights": "weight"}, {"weights": "weight"}),
    "weights_ignored": Design(stratified, 300, "y ~ x", {"variables": ["x", "y"]}, {"weights": "weight"}),
}


def pooled(design, data, seed):
    frames = fiml.impute(data, seed=seed, **{"m": 10} | design.imputing)
    return fiml.pool(design.model, frames, **design.pooling).table()


def study(design, slope, replications):
    found, term = [], design.model.split()[-1]
    for seed in range(replications):
        data = design.sample(np.random.default_rng([seed, round(10 * slope)]), design.n, slope)
        try:
            found.append(
                pooled(design, data, seed).query("lhs == 'y' and op == '~' and rhs == @term", local_dict={"term": term})
            )
        except fiml.FimlError:
            continue
    rows = pd.concat(found)
    covered = (rows.lower <= slope) & (slope <= rows.upper)
    return (
        f"mean {rows.estimate.mean():.3f}, coverage {100 * covered.mean():.1f}, SD {rows.estimate.std():.3f}, "
        f"root mean squared se {(rows.se**2).mean() ** 0.5:.3f}, failed {replications - len(rows)} of {replications}"
    )


def large():
    data = moderated(np.random.default_rng(2016), 50_000)
    for name in ("product", "product_ml", "product_ignored"):
        rows = pooled(DESIGNS[name], data, 1).query("lhs == 'y' and op == '~'")
        print(name, rows.estimate.round(3).tolist(), ((rows.estimate - 0.4) / rows.se).round(1).tolist(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fiml.FimlWarning)
    for name in sys.argv[2:] or [*DESIGNS, "large"]:
        if name == "large":
            large()
            continue
        for slope in DESIGNS[name].slopes:
            print(
                f"{name}, {slope}:", study(DESIGNS[name], slope, int(sys.argv[1]) if sys.argv[1:] else 500), flush=True
            )
