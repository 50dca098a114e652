"""Ordinal models beside OpenMx and lavaan, in one run. Takes about 8 minutes.

python -m tests.benchmarks.ordinal_speed
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fiml
from fiml.common.front import record_of
from fiml.likelihood.quasi_newton import approach
from tests.benchmarks.workloads import WORKLOADS, in_fresh_process, in_r, save, timed

ITEMS = ["A1", "A2", "A3", "A4", "A5"]
FINER_DIGITS = 6.0


def _read(model, data):
    warnings.simplefilter("ignore", fiml.FimlWarning)
    return Path(model).read_text(), pd.read_csv(data)


def one_factor(model, data):
    text, frame = _read(model, data)

    def fit():
        return fiml.fit(text, frame, ordered=True, std_lv=True, parameterization="theta")

    fit().table()
    return {"seconds": timed(lambda: fit().table(), 31), "loglik": fit().loglik}


def least_squares(model, data):
    """With the scaled test, which lavaan's fit includes."""
    text, frame = _read(model, data)

    def run():
        fit = fiml.fit(text, frame, ordered=True, estimator="wlsmv")
        fit.table()
        return fit.measures()["chisq.scaled"]

    return {"chisq": run(), "seconds": timed(run, 7)}


def full_information(model, data):
    text, frame = _read(model, data)
    fiml.fit(text, frame, ordered=True, estimator="wlsmv").table()
    fits = []
    seconds = timed(lambda: fits.append(fiml.fit(text, frame, ordered=True)) or fits[0].table())
    return {"seconds": seconds, "params": fits[0].params.tolist(), "se": np.sqrt(np.diag(fits[0].vcov)).tolist()}


def on_a_finer_rule(model, data):
    """The whole way to that rule's own maximum."""
    solution = record_of(fiml.fit(*_read(model, data), ordered=True)).solution
    finer = solution.likelihood.on(FINER_DIGITS)
    point = approach(finer, solution.point, solution.nearby_cov, solution.constraints, 1e-7).point
    points = [max(max(grid.points) for grid, _ in one.grids()) for one in (solution.likelihood, finer)]
    return {"params": solution.coordinates.theta(point)[0].tolist(), "points": points}


def report(name, ours, peer, theirs, remark):
    times = f"fiml {ours['seconds']:.3f} s, {peer} {theirs['seconds']:.2f} s"
    print(f"{name}: {times}, ratio {theirs['seconds'] / ours['seconds']:.3g}; {remark}", flush=True)


def main(folder):
    model, frame = WORKLOADS["survey"]()
    few, whole = save(folder, "few", "f =~ " + " + ".join(ITEMS), frame[ITEMS][:500]), save(folder, "all", model, frame)
    ours, openmx = in_fresh_process(one_factor, *few), in_r("openmx_ordinal", few[1])
    report("One factor", ours, "OpenMx", openmx, f"log-likelihoods {ours['loglik']:.3f} and {openmx['loglik']:.3f}")
    ours, lavaan = in_fresh_process(least_squares, *whole), in_r("wlsmv", *whole, 5)
    report("WLSMV", ours, "lavaan", lavaan, f"scaled chi-squares {ours['chisq']:.2f} and {lavaan['chisq']:.2f}")
    ours = in_fresh_process(full_information, *whole)
    report("Full information", ours, "lavaan's WLSMV", lavaan, f"peak {ours['peak_gb']:.2f} GB")
    finer = in_fresh_process(on_a_finer_rule, *whole)
    gap = np.abs(np.subtract(ours["params"], finer["params"]) / ours["se"]).max()
    print("With at most {} and {} points an axis,".format(*finer["points"]), f"estimates differ by {gap:.4f} SEs.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
