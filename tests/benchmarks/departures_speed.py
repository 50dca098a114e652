"""Imputing bfi's items as ordered, beside mice; and a sensitivity curve, beside plain fits.

python -m tests.benchmarks.departures_speed [IMPUTATIONS_BY_MICE]

mice makes each imputation by a chain of its own, so its time is in proportion to their number. By default it makes 1,
which takes minutes.
"""

import sys
import warnings

import numpy as np

import fiml
from tests.benchmarks.workloads import WORKLOADS, in_r, timed

ITEMS, M = 25, 20

if __name__ == "__main__":
    warnings.simplefilter("ignore", fiml.FimlWarning)
    model, data = WORKLOADS["survey"]()
    fit, shifts = fiml.fit(model, data), np.linspace(-2, 2, 21)
    fit.sensitivity("A1", shifts)
    curve, plain = timed(lambda: fit.sensitivity("A1", shifts), 7), timed(lambda: fiml.fit(model, data).table(), 21)
    print(f"21 shifts: {curve:.3f} s, or {curve / plain:.1f} fits", flush=True)

    data, count = fiml.datasets.load("bfi"), int(sys.argv[1]) if sys.argv[1:] else 1
    ours = timed(lambda: fiml.impute(data, m=M, seed=1, ordered=list(data.columns[:ITEMS])))
    theirs = in_r("mice_time", fiml.datasets.path("bfi"), ITEMS, count)["seconds"]
    print(f"fiml {ours:.1f} s for {M}; mice {theirs:.0f} s for {count}; ratio for {M}, {theirs * M / count / ours:.0f}")
