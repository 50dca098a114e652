"""OpenMx and semopy on the workloads that they finish within a minute. semopy must be installed.

python -m tests.benchmarks.peers [WORKLOAD ...]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import fiml
from tests.benchmarks.workloads import WORKLOADS, in_fresh_process, in_r, save, timed

PATIENCE = 60


def semopy_fit(model, data):
    import semopy

    warnings.simplefilter("ignore")
    text, frame = Path(model).read_text(), pd.read_csv(data)
    lines = [line for line in text.splitlines() if not line.startswith("#")]

    def run():
        fitted = semopy.Model("\n".join(lines))
        fitted.fit(frame, obj="FIML")
        fitted.inspect()

    return {"seconds": timed(run)}


def attempt(function, *arguments):
    try:
        return function(*arguments, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return f"not finished in {PATIENCE} s"
    except subprocess.CalledProcessError:
        return "failed"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or WORKLOADS:
            paths = save(scratch, name, *WORKLOADS[name]())
            print(f"{name}: fiml's log-likelihood is {fiml.fit(*paths).loglik:.3f}")
            print("  OpenMx:", attempt(in_r, "openmx", *paths))
            print("  semopy:", attempt(in_fresh_process, semopy_fit, *paths), flush=True)
