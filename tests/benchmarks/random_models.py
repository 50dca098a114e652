"""Random identified models beside lavaan: is our log-likelihood ever the lower?

python -m tests.benchmarks.random_models [COUNT]
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

import fiml
from tests.benchmarks.workloads import in_r, save
from tests.random_models import random_case
from tests.support import quietly

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cases, ours = [], []
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 300):
            model, frame, options = random_case(seed)
            fit = quietly(fiml.fit, model, frame, **options)
            ours.append({"converged": fit.converged, "loglik": fit.loglik, "admissible": fit.admissible})
            paths = save(scratch, seed, model, frame)
            fitter = "growth" if options.get("growth") else "sem"
            cases.append(
                {"model": str(paths[0]), "data": str(paths[1]), "group": options.get("group"), "fitter": fitter}
            )
        (Path(scratch) / "cases.json").write_text(json.dumps(cases))
        both = pd.DataFrame(ours).join(pd.DataFrame(in_r("many", Path(scratch) / "cases.json")).add_suffix("_lavaan"))
    gap = both.loglik - both.loglik_lavaan
    both["ours_is"] = pd.cut(gap, [-float("inf"), -1e-4, 1e-3, float("inf")], labels=["lower", "the same", "higher"])
    print(both.groupby(["converged", "converged_lavaan", "ours_is"], observed=True, dropna=False).size().to_string())
    print(f"{(both.converged & ~both.admissible).sum()} of ours converged but are not admissible")
    print(both.assign(gap=gap)[(gap < -1e-4) | ~both.converged].to_string())
