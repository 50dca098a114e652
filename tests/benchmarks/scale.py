"""Start-up time, growth with size, memory, and a search for hangs.

python -m tests.benchmarks.scale [PART ...]
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np

import fiml
from tests.benchmarks.workloads import WORKLOADS, in_fresh_process, save, simulated, timed


def startup(folder):
    def process(*command, cache="off"):
        environment = os.environ | {"FIML_CACHE": str(cache)}
        return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment))

    fit = Path(sys.executable).with_name("fiml"), "fit", *save(folder, "small", *WORKLOADS["small"]())
    caches = [Path(folder) / f"cache{number}" for number in range(7)]
    rounds = [
        [
            process(sys.executable, "-c", "import jax, pandas, scipy.special"),
            process(*fit, cache=own),
            process(*fit, cache=own),
        ]
        for own in caches
    ]
    imports, first, warm = map(median, zip(*rounds, strict=True))
    print(f"imports {imports:.2f} s; first run {first:.2f} s, {first / imports:.2f} times that")
    print(f"with a warm cache {warm:.2f} s, {warm / imports:.2f} times that")
    call = f"sem(readLines('{fit[2]}'), read.csv('{fit[3]}'), missing='ml', fixed.x=FALSE)"
    script = f"suppressMessages(library(lavaan)); summary({call})"
    print(f"lavaan's whole process: {median(process('Rscript', '-e', script) for _ in range(3)):.2f} s")


def fit_simulated(*shape):
    model, frame = simulated(*shape)
    fit = fiml.fit(model, frame)
    assert fit.converged
    return {"seconds": timed(lambda: fiml.fit(model, frame).table(), 3), "patterns": len(fit.missingness().patterns)}


def growth(folder):
    pairs = {
        "rows": [(100_000, 3, 4, 0.25, 12), (1_000_000, 3, 4, 0.25, 12)],
        "patterns": [(20_000, 6, 5, 0.15, 200), (20_000, 6, 5, 0.15, 2_000)],
        "rows and patterns": [(2_000, 6, 5, 0.15), (20_000, 6, 5, 0.15)],
    }
    for what, shapes in pairs.items():
        few, many = (in_fresh_process(fit_simulated, *shape) for shape in shapes)
        print(f"ten times the {what}: {many['seconds'] / few['seconds']:.1f} times the time; {few} to {many}")


def fit_150_variables():
    model, frame = simulated(1_000, 15, 10, 0.05)
    fits = []
    return {
        "seconds": timed(lambda: fits.append(fiml.fit(model, frame)) or fits[0].table()),
        "converged": fits[0].converged,
    }


def variables(folder):
    print("150 variables:", in_fresh_process(fit_150_variables))


def fit_file(model, path):
    fits = []
    seconds = timed(lambda: fits.append(fiml.fit(model, path)))
    return {"seconds": seconds, "n": fits[0].n, "table": fits[0].table()[["estimate", "se"]].to_numpy().tolist()}


def parquet(folder):
    import pyarrow as pa
    import pyarrow.parquet as pq

    model, frame = WORKLOADS["tall"]()
    rng, expected = np.random.default_rng(1), fiml.fit(model, frame).table()[["estimate", "se"]]
    for millions in (1, 20):
        path, table = Path(folder) / "tall.parquet", pa.Table.from_pandas(frame)
        with pq.ParquetWriter(path, table.schema) as writer:
            for part in range(millions):
                writer.write_table(table.take(rng.integers(len(frame), size=len(frame))) if part else table)
        found = in_fresh_process(fit_file, model, path)
        gap = np.abs(np.array(found.pop("table")) - expected).max(axis=None)
        print(f"Parquet: {found}", f"differs from the in-memory fit by {gap:.1e}" * (millions == 1))


def fit_survey(threads):
    model, frame = WORKLOADS["survey"]()
    with ThreadPoolExecutor(threads) as pool:
        logliks = set(pool.map(lambda _: fiml.fit(model, frame).loglik, range(threads**2)))
    assert np.ptp(list(logliks)) < 1e-6
    return {}


def hangs(folder):
    for threads, processes in ((1, 30), (4, 5)):
        for _ in range(processes):
            in_fresh_process(fit_survey, threads, timeout=120)
        print(f"no hang in {processes} fresh processes, each with {threads} fitting at once")


PARTS = {own.__name__: own for own in (startup, growth, variables, parquet, hangs)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](scratch)
            sys.stdout.flush()
