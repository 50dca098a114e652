"""The level and the length of interval="auto" beside the methods that it chooses from, and the level of scale=.

python -m tests.benchmarks.auto_study [PART ...] [--replications 2000]

Each line gives the per cent of the converged fits whose 95% interval holds the truth; a missing limit is a miss. Then
come auto's choices, and its mean length over that of the likelihood's method or else the jackknife, where finite.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

import fiml
from fiml.estimands import implied
from fiml.information.estimates import estimate
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Options
from fiml.simulation.setup import build_design
from tests.benchmarks import ordinal_study, two_level_study
from tests.benchmarks.level_study import estimands_of, with_squares
from tests.benchmarks.scenarios import SEED, Scenario, factors, growth, mediation, regression, twins
from tests.benchmarks.workloads import run_parts

MECHANISMS = {"MCAR": fiml.MCAR(0.5, "y"), "MXN": fiml.Threshold("y", on="x", below=0)}
SKEWED = {"shape": "skewed"}


@dataclass(frozen=True)
class Built:
    """A design that `Scenario` cannot describe."""

    design: object
    exact: object

    def solutions(self, replications, size):
        for first in range(0, replications, size):
            solution = self.design.draw(range(first, min(first + size, replications))).solution
            yield solution.take(np.flatnonzero(solution.maximum.converged))


def bivariate(n, mechanism):
    """The paper's design, with its nine estimands."""
    scenario = Scenario("y ~ 0.5*x; y ~~ 0.75*y", n, MECHANISMS[mechanism])
    table = scenario.exact.table
    moments = [one for one in implied.moments(table, ["y", "x"], None, False) if "y" in (one.lhs, one.rhs)]
    regressions = [one for y, x in ("yx", "xy") for one in implied.regression(table, y, [x], None, False)]
    return scenario, [*moments, *regressions]


def study(title, scenario, rows, replications):
    estimands = estimands_of(scenario, rows)[0] if isinstance(rows[0], str) else rows
    truth, ends, chosen = estimate(scenario.exact, estimands).estimate[0].round(5), defaultdict(list), []
    for solution in scenario.solutions(replications, size=100):
        estimates, best = estimate(solution, estimands), uncertainty_of(solution).best_likelihood_interval
        for method in filter(None, ("t", best, "jackknife", "auto")):
            limits = INTERVALS[method](solution, estimates, Options(method, p_values=False, progress=False))
            ends[method].append(np.stack([limits.lower, limits.upper], axis=2))
        chosen.append(limits.method)
    ends, chosen = {method: np.concatenate(parts) for method, parts in ends.items()}, np.concatenate(chosen)
    for place, one in enumerate(estimands):
        own = {method: figures[:, place].T for method, figures in ends.items()}
        held = {name: (lower <= truth[place]) & (truth[place] <= upper) for name, (lower, upper) in own.items()}
        cells = [f"{name} {100 * flags.mean():.1f}" for name, flags in held.items()]
        shares = [f"{name} {count / len(chosen):.0%}" for name, count in Counter(chosen[:, place]).most_common()]
        lengths = np.array([np.diff(own[name], axis=0)[0] for name in ("auto", best or "jackknife")])
        ratio = np.divide(*lengths[:, np.isfinite(lengths).all(axis=0)].mean(axis=1))
        name = rows[place] if isinstance(rows[0], str) else one.name
        print(f"{title} ({len(chosen)}) | {name} | {', '.join(cells)} | {', '.join(shares)} | {ratio:.2f}", flush=True)


def paper(replications):
    for mechanism in MECHANISMS:
        study(f"{mechanism} 25", *bivariate(25, mechanism), replications)


def normal(replications):
    study("mediation 30", mediation(30), ["b", "ab", "y~~y"], replications)
    study("mediation 30, a = 0", mediation(30, a=0), ["a", "ab"], replications)
    study("mediation 300", mediation(300), ["b", "ab", "y~~y"], replications)
    study("12 predictors 60", regression(60, [0.5] + [0] * 11), ["b0", "y~~y"], replications // 4)
    study("skewed predictor 40", regression(40, [0.5, 0.3], shape={"x0": "skewed"}), ["b0"], replications)
    study("one factor 60", factors(60, 1, 4), ["f0=~v2", "f0~~f0", "v2~~v2"], replications)
    study("growth 30, no slope variance", growth(30, 0), ["s~~s"], replications)
    study("R-squared of 0, 100", regression(100, [0] * 3), ["r2 y"], replications // 2)
    study("twins 100", with_squares(twins(100, 0.7, 0.35)), ["c2", "h2"], replications // 2)


def not_normal(replications):
    study("skewed mediation 30", mediation(30, **SKEWED), ["b", "ab", "y~~y"], replications)
    study("skewed outcome 30", regression(30, [0.5, 0.3], shape={"y": "skewed"}), ["y~~y"], replications)
    study("skewed mediation 300", mediation(300, **SKEWED), ["b", "ab", "y~~y"], replications // 2)
    study("unequal 40", regression(40, [0.5, 0.3], unequal=True), ["b0", "y~~y"], replications)
    study("unequal 200, slope 0", regression(200, [0, 0.3], unequal=True), ["b0", "y~~y"], replications // 2)
    study("heavy factor 60", factors(60, 1, 4, shape="heavy"), ["f0=~v2", "f0~~f0", "v2~~v2"], replications)


def robust(replications):
    study("15 clusters", regression(120, [0.5, 0], cluster_size=8), ["b0", "y~~y"], replications // 2)
    study("300 clusters", regression(600, [0.5, 0], cluster_size=2), ["b0", "y~~y"], replications // 2)


def two_levels(replications):
    for title, count, variance, shapes in (
        ("12 clusters", 12, 0.25, None),
        ("12 clusters, nothing between", 12, 0, None),
        ("30 clusters, skewed", 30, 0.25, {"y": "skewed"}),
    ):
        population = two_level_study.INTERCEPT.format(w=0.4 * bool(variance), variance=variance)
        sizes = two_level_study.sizes(count)
        built = build_design(population, None, two_level_study.HOLES, None, SEED, 0, {}, shapes, sizes)
        study(title, Built(*built), ["y~x", "y~w", "y~~y.l2"], replications // 2)


def ordinal(replications):
    population, model, _ = ordinal_study.DESIGNS["one factor"]
    population, holes = ordinal_study.with_thresholds(population, 2), ordinal_study.HOLES[2]
    built = build_design(population, 100, holes, model, SEED, 0, {"std_lv": True})
    study("binary items 100", Built(*built), ["f=~y4", "f=~y6"], replications // 10)


def scales(replications):
    """A ratio of variances, whose truth is 1, and a share of them, whose truth is 0.1."""

    def results(q):
        return {"ratio": q["y~~y"] / q["x~~x"], "share": q["y~~y"] / (q["y~~y"] + 9 * q["x~~x"])}

    for scale in (None, {"ratio": "log", "share": "logit"}):
        options = {"derive": results, "scale": scale, "rows": ["ratio", "share"], "replications": replications}
        methods = ["t", "rstar", "jackknife", "auto"]
        table = fiml.simulate("x ~~ 0.3*y", 25, missing=fiml.MCAR(0.3, "y"), methods=methods, seed=SEED, **options)
        for name, part in table.groupby("lhs"):
            print(f"{scale} | {name} |", ", ".join(f"{row.method} {row.coverage:.1%}" for row in part.itertuples()))


if __name__ == "__main__":
    parts = (paper, normal, not_normal, robust, two_levels, ordinal, scales)
    run_parts(__doc__, {part.__name__: part for part in parts}, 2000)
