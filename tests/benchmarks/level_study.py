"""The simulated level of every interval and p-value that the library prints.

python -m tests.benchmarks.level_study [--replications 2000] [--part 1/2] [WORD ...]

Each figure is the per cent of samples in which a 95% interval holds the truth, or a test at 5% keeps a true null.
A missing limit or p-value counts as a miss. Words choose the studies whose titles hold them.
"""

import argparse
import re
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

import fiml
from fiml.assessment.bootstrap_test import bootstrap_test
from fiml.assessment.wald_test import wald_test
from fiml.estimands.estimand import parameters, select
from fiml.estimands.reliability import reliabilities
from fiml.estimands.standardized_solution import r_squared, standardized_parameters
from fiml.imputation.combine import pooled_limits
from fiml.information.estimates import estimate
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Options
from fiml.kinds.normal.local_fit import modification_table
from fiml.kinds.normal.measures import NormalMeasures
from fiml.kinds.normal.reference_fits import ReferenceFits
from fiml.model.syntax import parse_hypotheses
from fiml.numerics.batches import Runner
from fiml.simulation.fit_tests import fit_p_values
from tests.benchmarks.scenarios import Scenario, factors, growth, latent_regression, mediation, regression, twins

METHODS = ["t", "rstar", "jackknife", "z", "profile", "bootstrap", "montecarlo"]
DRAWS = {"bootstrap": 199, "montecarlo": 999}
SLOW = 4  # the bootstrap, and other slow studies, get this many times fewer replications


def estimands_of(scenario, rows):
    """A name may start with `std`, for the standardized solution, or with `r2`, `omega`, `alpha` or `ave`."""
    table, found = scenario.exact.table, []
    for name in rows:
        kind, _, rest = name.partition(" ")
        if kind in ("omega", "alpha", "ave"):
            found += select(reliabilities(table, {}), f"{rest} {kind}", table.blocks)
            continue
        among = {"std": standardized_parameters, "r2": r_squared}.get(kind, parameters)(table)
        found += select(among, {"std": rest, "r2": f"{rest} r2 {rest}"}.get(kind, name), table.blocks)[:1]
    return found, estimate(scenario.exact, found).estimate[0].round(5)


def intervals(scenario, rows, replications, methods=METHODS):
    (estimands, truth), held, done = estimands_of(scenario, rows), defaultdict(list), 0
    for solution in scenario.solutions(replications, size=100):
        estimates = estimate(solution, estimands)
        for method in methods:
            refused = solution.errors != "observed" and method in ("profile", "rstar")
            if not refused and (method != "bootstrap" or done < replications / SLOW):
                seeds = partial(lambda first, problem: first + problem, done)
                options = Options(method, draws=DRAWS.get(method), seed_of=seeds, p_values=False, progress=False)
                limits = INTERVALS[method](solution, estimates, options)
                for name, covered in zip(rows, ((limits.lower <= truth) & (truth <= limits.upper)).T, strict=True):
                    held[name, method].extend(covered)
        done += 100
    return held


def pooled(scenario, rows, replications, m=20):
    (estimands, truth), design, held = estimands_of(scenario, rows), scenario.built[0], defaultdict(list)
    for first in range(0, replications // 2, 50):
        drawn = design.draw(range(first, first + 50))
        for method, count in (("posterior", m), ("ml", 3 * m)):
            completed, usable = drawn.imputed(method, count, 2)
            solution = design.fit([group[usable].reshape(-1, *group.shape[2:]) for group in completed])
            limits = pooled_limits(solution, estimands, Options(), method, count)[1]
            kept = solution.maximum.converged.reshape(-1, count).all(axis=1)
            for name, covered in zip(rows, ((limits.lower <= truth) & (truth <= limits.upper))[kept].T, strict=True):
                held[name, method].extend(covered)
    return held


def tests_of_fit(scenario, replications):
    """Where the saturated model cannot be estimated, the likelihood ratio is left out."""
    score, ratio = np.concatenate(
        [fit_p_values(batch, ["pvalue.score", "pvalue"]) for batch in scenario.solutions(replications, size=100)]
    ).T
    return {("fit", "score"): score > 0.05, ("fit", "likelihood ratio"): ratio[np.isfinite(ratio)] > 0.05}


def one_by_one(scenario, outputs, replications):
    held = defaultdict(list)
    for solution in scenario.single_solutions(replications):
        for name, holds in outputs(solution).items():
            held[name].append(holds)
    return held


def wald(hypotheses, solution):
    test = wald_test(solution, parse_hypotheses(hypotheses))
    return {("wald", name): test[name] > 0.05 for name in ("p_value_f", "p_value")}


def modification(lhs, op, rhs, solution):
    row = modification_table(solution).set_index(["lhs", "op", "rhs"]).reindex([(lhs, op, rhs)]).iloc[0]
    return {("modification", "p_value"): row.p_value > 0.05, ("modification", "mi"): special.chdtrc(1, row.mi) > 0.05}


def corrections(solution):
    figures = NormalMeasures(solution, True).small_sample
    return {("fit", name): value > 0.05 for name, value in figures.items() if name[0] == "p" and value >= 0}


def bootstrapped(solution):
    p_value = bootstrap_test(NormalMeasures(solution, True), 99, 1, Runner(progress=False))["pvalue.bootstrap"]
    return {("fit", "pvalue.bootstrap"): p_value > 0.05} if p_value >= 0 else {}


def rmsea(scenario, replications):
    """Of 90% limits, for the RMSEA that complete data would have. A test of close fit is made at its own null."""
    exact = NormalMeasures(scenario.exact, True)
    truth = np.sqrt(exact.standard["chisq"] / scenario.n / exact.likelihood["df"]).round(4)

    def outputs(solution):
        measures = NormalMeasures(solution, True)
        figures = measures.score | measures.standard | measures.corrected
        limits = {
            suffix: [figures[f"rmsea.ci.{end}{suffix}"] for end in ("lower", "upper")]
            for suffix in (".score", "", ".robust")
        }
        held = {
            (f"rmsea {truth}", f"ci{suffix}"): low <= truth <= high
            for suffix, (low, high) in limits.items()
            if low >= 0
        }
        close = {suffix: figures[f"rmsea.pvalue{suffix}"] for suffix in limits} if 0.045 < truth < 0.055 else {}
        return held | {("close fit", f"pvalue{suffix}"): value > 0.05 for suffix, value in close.items() if value >= 0}

    return one_by_one(scenario, outputs, replications // 2)


def nested(scenario, restricted, full, replications, **options):
    held = defaultdict(list)
    for frame in scenario.frames(replications // 2):
        frame = frame.assign(half=frame.index % 2, cluster=frame.index // scenario.cluster_size)
        fits = [fiml.fit(model, frame, **options, **extra) for model, extra in (restricted, full)]
        if all(fit.converged for fit in fits):
            test = fiml.compare(*fits).loc["restricted"]
            for name in ("p_value_score", "p_value"):
                held["compare", name].append(test[name] > 0.05)
    return held


def alpha(scenario, replications):
    (estimands, truth), held = estimands_of(scenario, ["alpha f0"]), defaultdict(list)
    for solution in scenario.solutions(replications, size=100):
        saturated = ReferenceFits(solution).unrestricted
        estimates = estimate(saturated, estimands)
        for method in ("t", "rstar", "jackknife", "z", "profile"):
            limits = INTERVALS[method](saturated, estimates, Options(method, p_values=False, progress=False))
            held["alpha f0", method].extend(((limits.lower <= truth) & (truth <= limits.upper))[:, 0])
    return held


def with_options(scenario, rows, replications, **options):
    """Whole fits, for options that act on the data. Weights are lognormal and unrelated to it."""
    (_, truth), held, rng = estimands_of(scenario, rows), defaultdict(list), np.random.default_rng(0)
    mean, sd = scenario.built[0].population.means[0], scenario.built[0].population.sds[0]
    model = scenario.model or re.sub(r"(?<=\*)-?[\d.]+\*", "", scenario.population)
    for frame in scenario.frames(replications // 2):
        fit = fiml.fit(model, (mean + sd * frame).assign(w=rng.lognormal(0, 0.6, len(frame))), **options)
        for method in ("t", "jackknife", "z") if fit.converged else ():
            table = fit.table(method, rows=rows)
            for name, covered in zip(rows, (table.lower <= truth) & (truth <= table.upper), strict=True):
                held[name, method].append(covered)
        if fit.converged and (figures := fit.measures())["df"] > 0:
            for name in figures.index.intersection(["pvalue.score", "pvalue.scaled"]):
                held["fit", name].append(figures[name] > 0.05)
    return held


def releases(scenario, replications, **options):
    held = defaultdict(list)
    for frame in scenario.frames(replications // 2):
        fit = fiml.fit(TWO, frame.assign(half=frame.index % 2), group="half", **SCALAR[0][1], **options)
        if fit.converged:
            for name, row in zip(("all", "one"), fit.score_test().iloc[:2].itertuples(), strict=True):
                held[name, "p_value"].append(row.p_value > 0.05)
                held[name, "chisq on its df"].append(special.chdtrc(row.df, row.chisq) > 0.05)
    return held


def little(scenario, replications):
    p_values = np.array([fiml.missingness(frame).little.p_value for frame in scenario.frames(replications // 2)])
    return {("little", "p_value"): p_values[np.isfinite(p_values)] > 0.05}


TWO = "f0 =~ v0 + v1 + v2 + v3; f1 =~ v4 + v5 + v6 + v7"
SCALAR = (TWO, {"group_equal": ["loadings", "intercepts"]}), (TWO, {})
ONE_PATH = (TWO, {}), (f"{TWO}; f0 =~ v5", {})
NO_RESIDUAL = Scenario("f =~ 1*a + 1*b + 1*c + 1*d + 0*e; a ~~ 0*a", 50, fiml.MCAR(0.1))
WEAK_ITEMS = Scenario("f =~ 1*a + 0.8*b + 1.2*c + 0.6*d + 1*e; f ~~ 0.5*f", 50, fiml.MCAR(0.15))
EXTREMES = factors(100, 2, 4).but(missing=lambda frame, _: {f"v{j}": frame.v0.abs() < 1 for j in range(4, 8)})
ALL_ZERO = "b0 == 0\nb1 == 0\nb2 == 0\nb3 == 0"
SKEWED, CLUSTERED = {"shape": "skewed"}, {"cluster_size": 8}


def misfit(n, covariance):
    return factors(n, 3, 3, extra=f"v1 ~~ {covariance}*v4; v2 ~~ {-covariance}*v7").but(
        model="f0 =~ v0 + v1 + v2; f1 =~ v3 + v4 + v5; f2 =~ v6 + v7 + v8"
    )


def with_squares(scenario):
    return scenario.but(model=f"{scenario.model}; c2 := c^2; h2 := a^2/(a^2 + c^2 + e^2)")


def singly(scenario, outputs, slow=2):
    return lambda replications: one_by_one(scenario, outputs, replications // slow)


STUDIES = {
    "regression 30": partial(
        intervals, regression(30, [0, 0.8, 0]), ["b0", "b1", "y~1", "y~~y", "std b0", "std b1", "r2 y"]
    ),
    "regression 100 null": partial(intervals, regression(100, [0] * 5), ["r2 y"]),
    "regression 60 weak": partial(intervals, regression(60, [0.2, 0, 0]), ["r2 y"]),
    "regression 60 robust null": partial(intervals, regression(60, [0] * 3, unequal=True).robust, ["b0", "r2 y"]),
    "regression 60 robust skewed": partial(
        intervals, regression(60, [0.5, 0, 0], **SKEWED).robust, ["b0", "y~~y", "r2 y"]
    ),
    "regression 40 unequal": partial(intervals, regression(40, [0.5, 0.3], unequal=True), ["b0", "y~~y"]),
    "regression 15 clusters": partial(intervals, regression(120, [0.5, 0], **CLUSTERED), ["b0", "b1", "y~~y", "r2 y"]),
    "regression 15 clusters null": partial(intervals, regression(120, [0] * 3, **CLUSTERED), ["r2 y"]),
    "mediation 30": partial(intervals, mediation(30), ["ab", "std ab"]),
    "mediation 30 one path 0": partial(intervals, mediation(30, a=0), ["ab"]),
    "mediation 30 both paths 0": partial(intervals, mediation(30, a=0, b=0), ["ab"]),
    "mediation 30 skewed": partial(intervals, mediation(30, **SKEWED), ["b", "ab", "y~~y"]),
    "growth 30 null": partial(intervals, growth(30, 0), ["s~~s", "i~~s"]),
    "growth 100 null": partial(intervals, growth(100, 0), ["s~~s"]),
    "growth 30": partial(intervals, growth(30, 0.2), ["s~~s", "s~1", "r2 t2"]),
    "one factor 40": partial(intervals, factors(40, 1, 4), ["f0=~v1", "f0~~f0", "std f0=~v1", "std v1~~v1"]),
    "one factor 60 heavy": partial(intervals, factors(60, 1, 4, shape="heavy"), ["f0=~v1", "f0~~f0", "std f0=~v1"]),
    "one factor 50 edges": partial(intervals, NO_RESIDUAL, ["a~~a", "std a~~a", "std f=~a", "std f=~e"]),
    "two factors 60 null": partial(intervals, factors(60, 2, 3, 0), ["std f0~~f1"]),
    "two factors 60 near 1": partial(intervals, factors(60, 2, 3, 0.95), ["std f0~~f1"]),
    "correlation 30 near 1": partial(intervals, Scenario("x ~~ 0.95*y", 30, fiml.MCAR(0.2)), ["std x~~y"]),
    "latent 60 null": partial(intervals, latent_regression(60, [0, 0]), ["r2 g"]),
    "latent 60": partial(intervals, latent_regression(60, [0.5, 0.4]), ["r2 g"]),
    "twins 100 null": partial(intervals, with_squares(twins(100, 0.77, 0)), ["c", "a", "c2", "h2"]),
    "twins 100": partial(intervals, with_squares(twins(100, 0.7, 0.35)), ["c", "a", "c2", "h2"]),
    "reliability 50": partial(intervals, factors(50, 1, 4), ["omega f0", "ave f0"]),
    "reliability 50 weak": partial(
        intervals, WEAK_ITEMS, ["omega f"], methods=["t", "rstar", "jackknife", "z", "profile"]
    ),
    "reliability alpha 50": partial(alpha, factors(50, 1, 4)),
    "option weights 100": partial(with_options, regression(100, [0, 0.5]), ["b0", "b1", "y~~y"], weights="w"),
    "option weights 700": partial(with_options, regression(700, [0, 0.5]), ["b0", "b1", "y~~y"], weights="w"),
    "option weights factors 100": partial(with_options, factors(100, 2, 4).but(model=TWO), ["f0=~v1"], weights="w"),
    "option expected 40": partial(
        with_options, factors(40, 2, 4).but(model=TWO, missing=None), ["f0=~v1"], se="expected"
    ),
    "option satorra 100": partial(
        with_options, factors(100, 2, 4, **SKEWED).but(model=TWO, missing=None), ["f0=~v1"], se="satorra_bentler"
    ),
    "test releases 100": partial(releases, factors(100, 2, 4)),
    "test releases robust 100": partial(releases, factors(100, 2, 4, **SKEWED), se="robust"),
    "pooled regression 50": partial(pooled, regression(50, [0, 0.5, 0]), ["b0", "b1", "y~~y", "std b1", "r2 y"]),
    "pooled regression 50 null": partial(pooled, regression(50, [0] * 3), ["r2 y"]),
    "pooled growth 50 null": partial(pooled, growth(50, 0), ["s~~s"]),
    "pooled growth 50": partial(pooled, growth(50, 0.2), ["s~~s"]),
    "test of fit, 12 items 60": partial(tests_of_fit, factors(60, 3, 4)),
    "test of fit, growth 30": partial(tests_of_fit, growth(30, 0.2)),
    "test of fit, extremes 100": partial(tests_of_fit, EXTREMES),
    "test of fit, skewed 100": partial(tests_of_fit, factors(100, 2, 4, **SKEWED)),
    "test of fit, robust skewed 100": partial(tests_of_fit, factors(100, 2, 4, **SKEWED).robust),
    "test of fit, 15 clusters": partial(tests_of_fit, factors(120, 2, 4, **CLUSTERED)),
    "test of fit, corrections 60": singly(factors(60, 3, 4), corrections),
    "test of fit, bootstrap 40": singly(factors(40, 2, 3), bootstrapped, slow=SLOW),
    "test rmsea 60 null": partial(rmsea, misfit(60, 0)),
    "test rmsea 100 close": partial(rmsea, misfit(100, 0.095)),
    "test rmsea 100 poor": partial(rmsea, misfit(100, 0.16)),
    "test compare one path 50": partial(nested, factors(50, 2, 4), *ONE_PATH),
    "test compare scalar 100": partial(nested, factors(100, 2, 4), *SCALAR, group="half"),
    "test compare scalar robust 100": partial(nested, factors(100, 2, 4, **SKEWED), *SCALAR, group="half", se="robust"),
    "test compare 15 clusters": partial(nested, factors(120, 2, 4, **CLUSTERED), *ONE_PATH, cluster="cluster"),
    "test wald 30": singly(regression(30, [0] * 4), partial(wald, ALL_ZERO), slow=1),
    "test wald 30 ordinary": singly(regression(30, [0.5, 0.5, 0.2]), partial(wald, "b0 == b1\nb2 == 0.2"), slow=1),
    "test wald robust 60": singly(regression(60, [0] * 4, unequal=True).robust, partial(wald, ALL_ZERO), slow=1),
    "test wald 15 clusters": singly(regression(120, [0] * 4, **CLUSTERED), partial(wald, ALL_ZERO), slow=1),
    "test modification 50": singly(factors(50, 2, 4), partial(modification, "v1", "~~", "v5"), slow=1),
    "test modification 15 clusters": singly(
        factors(120, 2, 4, **CLUSTERED), partial(modification, "v1", "~~", "v5"), slow=1
    ),
    "test little 30": partial(little, replace(mediation(30), missing=fiml.MCAR(0.2))),
    "test little 100": partial(little, replace(factors(100, 2, 4), missing=fiml.MCAR(0.15))),
    "test little 100 skewed": partial(little, replace(factors(100, 2, 4, **SKEWED), missing=fiml.MCAR(0.15))),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--part", default="1/1", help="such as 1/2, for one of two processes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    part, parts = map(int, arguments.part.split("/"))
    chosen = [title for title in STUDIES if not arguments.words or any(word in title for word in arguments.words)]
    for title in chosen[part - 1 :: parts]:
        started, rows = time.perf_counter(), defaultdict(list)
        for (row, method), held in STUDIES[title](replications=arguments.replications).items():
            rows[row].append(f"{method} {100 * np.mean(held):.1f} ({len(held)})")
        for row, cells in rows.items():
            print(f"{title} | {row} | {', '.join(cells)} | {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
