"""fiml beside lavaan, in one run. Takes about 13 minutes, most of it lavaan's.

python -m tests.benchmarks.speed [PART ...]
"""

import sys
import tempfile
import warnings
from itertools import count
from pathlib import Path
from statistics import median

import pandas as pd

import fiml
from tests.benchmarks.workloads import MODELS, WORKLOADS, in_fresh_process, in_r, save, timed
from tests.support import MEDIATION, THREE_FACTORS

REPEATS = {"small": 31, "medium": 15, "survey": 5}  # of lavaan's fit; the others run once


def once_compiled(model, data):
    text, frame = Path(model).read_text(), pd.read_csv(data)
    loglik = fiml.fit(text, frame).loglik
    repeats, edits = max(5, int(3 / timed(lambda: fiml.fit(text, frame).table()))), count()
    # A comment makes the text new, so that its table is built again.
    first = timed(lambda: fiml.fit(f"{text}\n# {next(edits)}", frame).table(), repeats)
    return {"seconds": timed(lambda: fiml.fit(text, frame).table(), repeats), "first": first, "loglik": loglik}


def workload(name, folder):
    paths = save(folder, name, *WORKLOADS[name]())
    ours, theirs = in_fresh_process(once_compiled, *paths), in_r("fit", *paths, REPEATS.get(name, 1))
    gap = ours["loglik"] - theirs["loglik"]
    assert -1e-6 < gap < 1e-9 * abs(ours["loglik"]) + 1e-3, f"the log-likelihoods differ by {gap}"
    remark = f"first fit {ours['first']:.4f} s, peak {ours['peak_gb']:.2f} GB, log-likelihood higher by {gap:.1e}"
    report(name, ours["seconds"], theirs["seconds"], remark)


def report(name, ours, theirs, remark=""):
    print(f"{name:<30} fiml {ours:8.4f} s   lavaan {theirs:8.3f} s   ratio {theirs / ours:7.1f}   {remark}", flush=True)


def first_call_after(first, second):
    fiml.fit(*first).table()
    text, frame = Path(second[0]).read_text(), pd.read_csv(second[1])
    return {"seconds": timed(lambda: fiml.fit(text, frame).table())}


def editing(folder):
    airquality, holzinger = fiml.datasets.load("airquality"), fiml.datasets.load("holzinger_holes")
    survey, answers = WORKLOADS["survey"]()
    edits = {
        "small, another model": ("small", "Ozone ~ Wind + Temp\nTemp ~ Solar.R + Month", airquality),
        "small, other data": ("small", WORKLOADS["small"]()[0], airquality[:100]),
        "medium, another model": ("medium", THREE_FACTORS, holzinger),
        "survey, another model": ("survey", survey.rpartition("\n")[0] + "\nfN ~ fA + fC + fE", answers),
        "survey, other data": ("survey", survey, answers[:1500]),
    }
    for title, (name, model, frame) in edits.items():
        first, second = save(folder, name, *WORKLOADS[name]()), save(folder, "edited", model, frame)
        ours = in_fresh_process(first_call_after, list(map(str, first)), list(map(str, second)))
        report(title, ours["seconds"], in_r("fit", *second, 3)["seconds"])


def intervals(folder):
    paths = MODELS / "mediation.lav", fiml.datasets.path("nhanes")
    nhanes = fiml.datasets.load("nhanes")

    def table(interval):
        return fiml.fit(MEDIATION, nhanes).table(interval, seed=1)

    table("rstar"), table("bootstrap")
    report("r* for all rows, against 3 fits", timed(lambda: table("rstar"), 11), 3 * in_r("fit", *paths, 31)["seconds"])
    report("1,000 bootstrap refits", timed(lambda: table("bootstrap"), 7), in_r("bootstrap", *paths, 1000)["seconds"])


def survey_intervals(interval):
    """Each timing stands between two of a plain fit, since the machine's speed drifts."""
    model, frame = WORKLOADS["survey"]()

    def seconds(repeats=1, **options):
        return timed(lambda: fiml.fit(model, frame).table(**options), repeats)

    chosen = {"reduce_bias": True} if interval == "reduce_bias" else {"interval": interval}
    chosen |= {"draws": 300, "seed": 1} if interval == "bootstrap" else {}
    rounds = [(seconds(repeats=15), seconds(**chosen), seconds(repeats=15)) for _ in range(5)]
    return {"seconds": median(row[1] for row in rounds), "fits": median(2 * it / (a + b) for a, it, b in rounds)}


def refits(folder):
    titles = {
        "rstar": "r* for all rows",
        "bootstrap": "300 draws",
        "jackknife": "jackknife",
        "auto": "auto for all rows",
    }
    for interval, title in (titles | {"reduce_bias": "reduced bias"}).items():
        found = in_fresh_process(survey_intervals, interval)
        print(f"survey, {title:<22} {found['seconds']:.2f} s, {found['fits']:.0f} fits, peak {found['peak_gb']:.2f} GB")


def simulation(folder):
    def run(count):
        design = {"missing": fiml.Threshold("y", on="x", below=0), "methods": "t", "seed": 1, "progress": False}
        return fiml.simulate("y ~ 0.5*x; y ~~ 0.75*y", 25, replications=count, **design)

    run(2000)
    ours, theirs = timed(lambda: run(20_000), 3) / 20, in_r("replications", 200)["seconds"] * 5
    report("1,000 replications at n = 25", ours, theirs)


def measures(folder):
    model, frame = WORKLOADS["survey"]()
    theirs = in_r("measures", *save(folder, "survey", model, frame))
    assert abs(fiml.fit(model, frame).measures()["rmsea.robust"] - theirs["rmsea"]) < 1e-5
    report("survey, with all measures", timed(lambda: fiml.fit(model, frame).measures(), 7), theirs["seconds"])


PARTS = {"editing": editing, "intervals": intervals, "refits": refits, "simulation": simulation, "measures": measures}

if __name__ == "__main__":
    warnings.simplefilter("ignore", fiml.FimlWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or [*WORKLOADS, *PARTS]:
            workload(part, scratch) if part in WORKLOADS else PARTS[part](scratch)
