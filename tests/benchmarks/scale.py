"""Start-up time, growth with size, memory, and a search for hangs.

python -m tests.benchmarks.scale [PART ...]
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import fiml
from tests.benchmarks.workloads import WORKLOADS, in_fresh_process, save, simulated, timed


def startup(folder):
    """Python may keep its bytecode, as it does for an installed package."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path(folder) / "bytecode")}
    model, data = save(folder, "small", *WORKLOADS["small"]())
    call = f"sem(readLines('{model}'), read.csv('{data}'), missing='ml', fixed.x=FALSE)"
    commands = {
        "fiml fit": (Path(sys.executable).with_name("fiml"), "fit", model, data),
        "R and lavaan": ("Rscript", "-e", f"suppressMessages(library(lavaan)); summary({call})"),
        "importing pandas and scipy.special": (sys.executable, "-c", "import pandas, scipy.special"),
        "importing those and jax": (sys.executable, "-c", "import jax, pandas, scipy.special"),
    }
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, env=environment)
    rounds = [[timed(partial(run, command)) for command in commands.values()] for _ in range(8)]
    for title, times in zip(commands, zip(*rounds[1:], strict=True), strict=True):
        print(f"{title}: {median(times):.2f} s")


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


def variables(folder):
    wide, wider = (in_fresh_process(fit_simulated, 1_000, *shape, 0.05) for shape in ((10, 6), (15, 10)))
    print(f"150 variables: {wider}, which is {wider['seconds'] / wide['seconds']:.1f} times the wide workload")


def heavy_tasks(name):
    fit = fiml.fit(*WORKLOADS[name]())
    (
        fit.report(),
        fit.table("jackknife"),
        fit.table("bootstrap", draws=20),
        fit.table("rstar", rows=fit.params.index[:3]),
    )
    return {}


def memory(folder):
    for name in WORKLOADS:
        print(
            f"{name}, with its report and three kinds of refit: {in_fresh_process(heavy_tasks, name)['peak_gb']:.2f} GB"
        )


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


def differentiate_survey(threads):
    import jax

    def hessians(_):
        with jax.enable_x64(True):
            fit = fiml.fit(*WORKLOADS["survey"](), derivatives="autodiff")
            found = jax.vmap(jax.hessian(fit.likelihood()))(np.stack([fit.params] * 2))
        np.testing.assert_allclose(-found[1], fit.information(), atol=1e-3)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(hessians, range(threads)))
    return {}


def hangs(folder):
    for threads, processes in ((1, 10), (4, 3)):
        peak = max(in_fresh_process(differentiate_survey, threads, timeout=240)["peak_gb"] for _ in range(processes))
        print(f"no hang in {processes} fresh processes, each with {threads} at once; peak {peak:.2f} GB")


PARTS = {part.__name__: part for part in (startup, growth, variables, memory, parquet, hangs)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](scratch)
            sys.stdout.flush()
