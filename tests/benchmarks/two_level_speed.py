"""Two-level models beside lavaan and lme4, in one run; and how time and memory grow. Takes about 3 minutes.

python -m tests.benchmarks.two_level_speed
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fiml
from tests.benchmarks.workloads import in_fresh_process, in_r, timed

FACTOR = "level: 1\n fw =~ y1 + y2 + y3\n fw ~ x1\nlevel: 2\n fb =~ y1 + y2 + y3\n fb ~ w1"
CONTEXTUAL = "level: 1\n math ~ ses + female\nlevel: 2\n math ~ ses + academic\n ses ~ academic + catholic"
CROSS_LEVEL = "level: 1\n math ~ rv('s')*minority + ses + female\nlevel: 2\n math + s ~ catholic"
FORMULA = "math ~ minority * catholic + ses + female + (minority | school)"
ITEMS = " + ".join(f"y{j}" for j in range(1, 7))
SIX_ITEMS = f"level: 1\n fw =~ {ITEMS}\n fw ~ x\nlevel: 2\n fb =~ {ITEMS}\n fb ~ w"


def _timed(model, frame, cluster, repeats):
    warnings.simplefilter("ignore", fiml.FimlWarning)
    fit = fiml.fit(model, frame, cluster=cluster)
    assert fit.converged
    seconds = timed(lambda: fiml.fit(model, frame, cluster=cluster).table(), repeats)
    return {"seconds": seconds, "loglik": fit.loglik, "ses": float(fit.params.get("math~ses", 0))}


def from_file(model, data, cluster):
    return _timed(model, pd.read_csv(data), cluster, 21)


def made_up(clusters, size):
    """Six items, each missing in a tenth of the rows."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    x, w = rng.normal(size=len(cluster)), rng.normal(size=clusters)
    common = (0.5 * w + rng.normal(0, 0.6, clusters))[cluster] + 0.5 * x + rng.normal(size=len(x))
    items = common[:, None] + rng.normal(0, 0.4, (clusters, 6))[cluster] + rng.normal(size=(len(x), 6))
    frame = pd.DataFrame(items, columns=ITEMS.split(" + ")).mask(rng.random(items.shape) < 0.1)
    return _timed(SIX_ITEMS, frame.assign(x=x, w=w[cluster], c=cluster), "c", 3)


def _report(name, ours, peer, theirs, figure):
    times = f"fiml {ours['seconds']:.3f} s, {peer} {theirs['seconds']:.3f} s"
    figures = f"{figure} {ours[figure]:.4f} and {theirs[figure]:.4f}"
    print(f"{name}: {times}, ratio {theirs['seconds'] / ours['seconds']:.3g}; {figures}", flush=True)


def main(folder):
    in_r("two_level_data", folder)
    cases = {
        "factor": (FACTOR, folder / "factor.csv", "cluster"),
        "contextual": (CONTEXTUAL, fiml.datasets.path("math_holes"), "school"),
    }
    for name, (model, data, cluster) in cases.items():
        (path := folder / f"{name}.lav").write_text(model + "\n")
        ours, lavaan = in_fresh_process(from_file, model, data, cluster), in_r("two_level", path, data, cluster, 3)
        _report(name, ours, "lavaan", lavaan, "loglik")
    data = folder / "cross_level.csv"
    ours, lme4 = in_fresh_process(from_file, CROSS_LEVEL, data, "school"), in_r("lme4", FORMULA, data, 21)
    _report("cross-level", ours, "lme4", lme4, "ses")
    for clusters, size in ((200, 5), (2000, 5), (200, 50), (2000, 50), (200, 500)):
        found = in_fresh_process(made_up, clusters, size)
        print(f"{clusters:,} clusters of {size}: {found['seconds']:.2f} s, peak {found['peak_gb']:.2f} GB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
