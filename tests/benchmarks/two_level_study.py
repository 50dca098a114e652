"""Two-level models: the level of intervals and tests with few clusters of unequal size, and fmi.

python -m tests.benchmarks.two_level_study [PART ...] [--replications 4000]
"""

from unittest import mock

import numpy as np

import fiml
from fiml.kinds.two_level.likelihood.evaluation import TwoLevelEvaluation
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import run_parts

COUNTS = (12, 30)
HOLES = fiml.Logistic("y", {"x": 1.0}, -1.2)  # a quarter of the outcomes, at random given x
INTERCEPT = "level: 1\n y ~ 0.5*x\n y ~~ 1*y\nlevel: 2\n y ~ {w}*w\n y ~~ {variance}*y"
SLOPE = (
    "level: 1\n y ~ rv('s')*x\n y ~~ 1*y\n"
    "level: 2\n y ~ 0.4*w\n s ~ 0.5*1 + 0.2*w\n y ~~ 0.25*y\n s ~~ {variance}*s + 0*y"
)
FACTOR = (
    "level: 1\n fw =~ 1*y + 0.8*y2 + 0.8*y3 + 0.8*y4\n fw ~ 0.5*x\n"
    "level: 2\n fb =~ 1*y + 0.8*y2 + 0.8*y3 + 0.8*y4\n fb ~~ 0.5*fb\n"
    + "".join(f" {item} ~~ 0.2*{item}\n" for item in ("y", "y2", "y3", "y4"))
)
OF_INTERCEPT = ["y~x", "y~w", "y~~y.l2", "y icc"]
OF_SLOPE = ["s~1", "y~w", "s~w", "y~~y.l2", "s~~s", "y icc"]


def sizes(count):
    return np.linspace(3, 20, count).round().astype(int)


def _study(title, population, rows, replications, counts=COUNTS, methods=("z", "t", "rstar"), **options):
    for count in counts:
        options |= {"rows": rows, "methods": methods, "replications": replications, "seed": SEED, "progress": False}
        table = fiml.simulate(population, clusters=sizes(count), missing=HOLES, **options)
        lost = f"{table['failed'].max()} failed, {table['inadmissible'].max()} inadmissible"
        print(f"{title}, {count} clusters, {replications:,} replications: {lost}. {table.attrs.get('note', '')}")
        for name, part in table.groupby(["lhs", "op", "rhs"], sort=False):
            figures = (f"{row.method} {row.coverage:.1%} ({row.no_interval} without)" for row in part.itertuples())
            print(f"  {' '.join(name)} | {', '.join(figures)}", flush=True)


def intercept(replications):
    _study("Random intercept", INTERCEPT.format(w=0.4, variance=0.25), OF_INTERCEPT, replications)


def slope(replications):
    _study("Random slope", SLOPE.format(variance=0.15), OF_SLOPE, replications)


def nulls(replications):
    """A between slope of 0 and variances of 0, which is the edge of their range."""
    _study("Nothing between", INTERCEPT.format(w=0, variance=0), OF_INTERCEPT, replications // 2)
    _study("No slope variance", SLOPE.format(variance=0), ["s~1", "s~~s"], replications // 4)


def r_star_from_clusters(replications):
    """r* with its two covariances from the sample's own clusters, where that from their expectation falls short."""
    design = SLOPE.format(variance=0), ["s~1", "s~~s"], replications // 4, (12,)
    _study("No slope variance, by the expectation", *design, methods=["profile", "rstar"])
    with mock.patch.object(TwoLevelEvaluation, "truth_derivatives", lambda *_: None):
        _study("No slope variance, from the clusters", *design, methods=["rstar"])


def other_methods(replications):
    population, methods = INTERCEPT.format(w=0.4, variance=0.25), ["profile", "jackknife", "bootstrap"]
    _study("Normal", population, OF_INTERCEPT, replications // 4, methods=methods, draws=199)


def skewed(replications):
    """Exponential residuals, at both levels."""
    options = {"methods": ["t", "rstar", "jackknife"], "disturbances": {"y": "skewed"}}
    _study("Skewed", INTERCEPT.format(w=0.4, variance=0.25), OF_INTERCEPT, replications // 4, **options)


def skewed_tests_of_fit(replications):
    options = {"counts": (100,), "methods": "z", "disturbances": dict.fromkeys(("y", "y2", "y3", "y4"), "skewed")}
    for errors in ("observed", "robust"):
        _study(f"One factor, skewed, {errors}", FACTOR, "fb=~y2", replications // 4, se=errors, **options)


def tests_of_fit(replications):
    _study("One factor", FACTOR, "fb=~y2", replications // 4, counts=(12, 30, 100), methods=["z", "t"])


def lost_information(replications):
    """fmi beside the share of an estimate's variance that the holes add."""
    population, options = INTERCEPT.format(w=0.4, variance=0.25), {"clusters": sizes(100), "seed": SEED}
    options |= {"rows": OF_INTERCEPT[:3], "methods": "z", "replications": replications, "progress": False}
    whole, holed = (fiml.simulate(population, missing=missing, **options) for missing in (None, HOLES))
    rng, cluster = np.random.default_rng(SEED), np.repeat(np.arange(3000), np.tile(sizes(100), 30))
    x, w = rng.normal(size=len(cluster)), rng.normal(size=3000)
    y = 0.5 * x + (0.4 * w + rng.normal(0, 0.5, 3000))[cluster] + rng.normal(size=len(x))
    y[rng.logistic(size=len(x)) < x - 1.2] = np.nan
    fit = fiml.fit("level: 1\n y ~ x\nlevel: 2\n y ~ w", {"y": y, "x": x, "w": w[cluster], "c": cluster}, cluster="c")
    figures = {"fmi": fit.table(rows=OF_INTERCEPT[:3])["fmi"], "simulated": 1 - (whole["sd"] / holed["sd"]) ** 2}
    print(whole[["lhs", "op", "rhs"]].assign(**figures).round(3), flush=True)


PARTS = {
    part.__name__: part
    for part in (
        intercept,
        slope,
        nulls,
        r_star_from_clusters,
        other_methods,
        skewed,
        tests_of_fit,
        skewed_tests_of_fit,
        lost_information,
    )
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, 4000)
