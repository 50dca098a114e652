"""The six speed workloads, and what the benchmarks share."""

import argparse
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import fiml

HERE = Path(__file__).parent
MODELS = HERE.parent.parent / "models"


def simulated(rows, factors, each, share_missing, masks=None):
    """A factor model and its data. With `masks`, rows share that many patterns; otherwise each draws its own."""
    rng, count = np.random.default_rng(0), factors * each
    latent = rng.multivariate_normal(np.zeros(factors), np.full((factors, factors), 0.3) + 0.7 * np.eye(factors), rows)
    loadings = rng.uniform(0.6, 0.9, count)
    data = latent[:, np.arange(count) // each] * loadings + (3 + 0.7 * rng.standard_normal((rows, count)))
    holes = rng.random((masks or rows, count)) < share_missing
    if masks:
        holes = holes[rng.integers(masks, size=rows)]
    lines = [f"f{f + 1} =~ " + " + ".join(f"y{f * each + i + 1}" for i in range(each)) for f in range(factors)]
    return "\n".join(lines), pd.DataFrame(data, columns=[f"y{i + 1}" for i in range(count)]).mask(holes).round(4)


def _survey():
    lines = [f"f{trait} =~ " + " + ".join(f"{trait}{i}" for i in range(1, 6)) for trait in "ACENO"]
    return "\n".join(lines), fiml.datasets.load("bfi")


WORKLOADS = {
    "small": lambda: ("Ozone ~ Solar.R + Wind + Temp", fiml.datasets.load("airquality")),
    "medium": lambda: ((MODELS / "sem.lav").read_text(), fiml.datasets.load("democracy_holes")),
    "survey": _survey,
    "patterns": lambda: simulated(2_000, 6, 5, 0.15),
    "wide": lambda: simulated(1_000, 10, 6, 0.05),
    "tall": lambda: simulated(1_000_000, 3, 4, 0.25, masks=12),
}


def save(folder, name, model, frame):
    """The paths of the model and the data."""
    paths = Path(folder) / f"{name}.lav", Path(folder) / f"{name}.csv"
    paths[0].write_text(model + "\n")
    frame.to_csv(paths[1], index=False)
    return paths


def timed(function, repeats=1):
    """The median time in seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return median(times)


def in_r(task, *arguments, timeout=None):
    command = ["Rscript", HERE / "peers.R", task, *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True, timeout=timeout).stdout)


def in_fresh_process(function, *arguments, timeout=None):
    """Calls a benchmark's function. The dict that it returns gains the process's peak memory in GB."""
    module = Path(sys.modules[function.__module__].__file__).stem
    code = (
        f"import json, re; from tests.benchmarks.{module} import {function.__name__} as f\n"
        f"result = f(*{[str(argument) if isinstance(argument, Path) else argument for argument in arguments]!r})\n"
        "peak = int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) * 1024 / 1e9\n"
        "print(json.dumps(result | {'peak_gb': peak}))"
    )
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True, timeout=timeout)
    return json.loads(done.stdout.splitlines()[-1])


def run_parts(description, parts, replications):
    """A study's command line. Each part is a function of the number of replications."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=replications)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fiml.FimlWarning)
    for name in arguments.parts:
        parts[name](arguments.replications)
