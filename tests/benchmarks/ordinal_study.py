"""Ordinal variables: bias and fmi under values missing at random, and the level of intervals and tests.

python -m tests.benchmarks.ordinal_study [PART ...] [--replications 1000]
"""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import fiml
from fiml.numerics.normal import variance_of_count
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import run_parts

CUTS = {2: [0.3], 5: [-1.2, -0.4, 0.4, 1.2]}
ITEMS = [f"y{j}" for j in range(1, 7)]
# Where y1 is above its middle, each of three items is missing in half of the rows.
HOLES = {
    categories: [fiml.Threshold(ITEMS[3:], on="y1", above=(categories - 1) / 2, rate=0.5), fiml.MCAR(0.05, ITEMS[1:3])]
    for categories in CUTS
}
# A loading near the edge of its range, ordinary ones, and a true null.
ONE_FACTOR = "f =~ 0.7*y1 + 0.9*y2 + 0.6*y3 + 0.7*y4 + 0.5*y5 + 0*y6"
TWO_FACTORS = "f =~ 0.7*y1 + 0.8*y2 + 0.7*y4; g =~ 0.7*y3 + 0.8*y5 + 0.7*y6; f ~~ 0.4*g"
DESIGNS = {
    "one factor": (ONE_FACTOR, "f =~ " + " + ".join(ITEMS), ["f=~y2", "f=~y4", "f=~y6", "y4|t1"]),
    "two factors": (TWO_FACTORS, "f =~ y1 + y2 + y4; g =~ y3 + y5 + y6", ["f~~g"]),
}


def with_thresholds(population, categories):
    cuts = " + ".join(f"{cut}*t{k}" for k, cut in enumerate(CUTS[categories], 1))
    return "; ".join([population, *(f"{item} | {cuts}" for item in ITEMS)])


def _simulate(design, categories, n, replications, **options):
    population, model, rows = DESIGNS[design]
    options = {"missing": HOLES[categories], "rows": rows, "tests": False, "std_lv": True, "seed": SEED} | options
    population = with_thresholds(population, categories)
    return fiml.simulate(population, n, model=model, replications=replications, progress=False, **options)


def _print_coverage(title, table):
    for (lhs, op, rhs), part in table.groupby(["lhs", "op", "rhs"], sort=False):
        figures = ", ".join(f"{row.method} {row.coverage:.1%} ({row.no_interval} without)" for row in part.itertuples())
        print(f"{title} | {lhs} {op} {rhs} | {figures} | {part['failed'].max()} failed", flush=True)


def coverage(replications):
    for design, categories, n in product(DESIGNS, CUTS, (100, 200)):
        table = _simulate(design, categories, n, replications, methods=["z", "t", "profile"])
        _print_coverage(f"{design}, {categories} categories, n = {n}", table)


def r_star(replications):
    for n, design, categories in product((100, 200), DESIGNS, CUTS):
        table = _simulate(design, categories, n, replications, methods="rstar")
        _print_coverage(f"{design}, {categories} categories, n = {n}", table)


def least_squares(replications):
    """On values missing completely at random, as WLSMV assumes."""
    for design, categories, n in product(DESIGNS, CUTS, (100, 200)):
        options = {"estimator": "wlsmv", "missing": fiml.MCAR(0.1), "tests": True}
        table = _simulate(design, categories, n, replications, methods=["z", "t"], **options)
        _print_coverage(f"WLSMV, {design}, {categories} categories, n = {n}", table)
        print(table.attrs["note"], flush=True)


def tests_of_fit(replications):
    for categories, n in product(CUTS, (100, 200)):
        table = _simulate("one factor", categories, n, replications, methods="z", tests=True)
        print(f"{categories} categories, n = {n} | {table.attrs['note']}", flush=True)


def resampling(replications):
    """A quarter of the replications, since each makes hundreds of refits."""
    table = _simulate("one factor", 5, 100, replications // 4, methods=["jackknife", "bootstrap"], draws=199)
    _print_coverage("one factor, 5 categories, n = 100", table)


def least_squares_jackknife(replications):
    options = {"estimator": "wlsmv", "missing": fiml.MCAR(0.1), "methods": "jackknife"}
    _print_coverage(
        "WLSMV, one factor, 5 categories, n = 100", _simulate("one factor", 5, 100, replications // 2, **options)
    )


def _sample(rng, n, categories):
    """Six loadings of 0.7; complete, and with three items missing given the first."""
    responses = 0.7 * rng.standard_normal((n, 1)) + np.sqrt(0.51) * rng.standard_normal((n, 6))
    whole = pd.DataFrame(np.searchsorted(CUTS[categories], responses), columns=ITEMS)
    holed = whole.astype(float)
    holed[ITEMS[3:]] = holed[ITEMS[3:]].mask((whole[["y1"]].to_numpy() >= categories / 2) & (rng.random((n, 3)) < 0.8))
    return whole, holed


def _table(data, **options):
    table = fiml.fit(DESIGNS["one factor"][1], data, ordered=True, std_lv=True, **options).table()
    return table[table["op"].isin(["=~", "|"])]


def bias(_):
    for categories in CUTS:
        data = _sample(np.random.default_rng(SEED), 50_000, categories)[1]
        for estimator in ("ml", "wlsmv"):
            table = _table(data, estimator=estimator)
            errors = (table["estimate"] - [*[0.7] * 6, *CUTS[categories] * 6]).abs()
            largest = f"largest error {errors.max():.3f}, or {(errors / table['se']).max():.1f} SEs"
            print(f"n = 50,000, {categories} categories, {estimator} | {largest}", flush=True)


def lost_information(replications):
    """fmi beside the share of an estimate's variance, over samples, that the holes add."""
    for categories in CUTS:
        rng = np.random.default_rng(SEED)
        tables = [list(map(_table, _sample(rng, 1000, categories))) for _ in range(replications)]
        estimates, fmi = (np.array([[one[name] for one in pair] for pair in tables]) for name in ("estimate", "fmi"))
        simulated = 1 - estimates[:, 0].var(axis=0) / estimates[:, 1].var(axis=0)
        figures = tables[0][0][["op"]].assign(holed=tables[0][1]["fmi"] > 0.15, fmi=fmi[:, 1].mean(axis=0))
        print(f"{categories} categories; on complete data, fmi is at most {fmi[:, 0].max():g}")
        print(figures.assign(simulated=simulated).groupby(["holed", "op"]).mean().round(3), flush=True)


def _holed_at_random(rng, n, categories):
    """Thresholds differ between items, or a second group's mean could not be told from its scale."""
    responses = 0.7 * rng.standard_normal((n, 1)) + np.sqrt(0.51) * rng.standard_normal((n, 6))
    codes = np.searchsorted(CUTS[categories], responses + np.linspace(-0.3, 0.8 if categories == 2 else 0.3, 6))
    return pd.DataFrame(codes, columns=ITEMS).mask(rng.random((n, 6)) < 0.1)


def comparisons(replications):
    """How often `compare` rejects five true equalities among the loadings."""
    tied = "f =~ " + " + ".join(f"a*{item}" for item in ITEMS)
    for estimator, categories, n in product(("ml", "wlsmv"), CUTS, (100, 200, 500, 2000)):
        rng, options, p_values = np.random.default_rng(SEED), {"ordered": True, "std_lv": True}, []
        for _ in range(replications):
            data = _holed_at_random(rng, n, categories)
            with suppress(fiml.FimlError):
                fits = (
                    fiml.fit(model, data, estimator=estimator, **options) for model in (tied, DESIGNS["one factor"][1])
                )
                p_values.append(fiml.compare(*fits)["p_value"].iloc[1])
        rate = f"rejects {np.mean(np.array(p_values) < 0.05):.1%} of {len(p_values)}"
        print(f"compare, {estimator}, {categories} categories, n = {n} | {rate}", flush=True)


def omega(replications):
    for categories, n in product(CUTS, (100, 200)):
        rng, cuts = np.random.default_rng(SEED), np.array(CUTS[categories])
        nodes, weights = np.polynomial.hermite_e.hermegauss(101)
        true_score = special.ndtr((0.7 * nodes - cuts[:, None]) / np.sqrt(0.51)).sum(axis=0)
        common, variance = np.cov(true_score, aweights=weights, ddof=0), variance_of_count(cuts)
        truth, covered = 6 * common / (variance + 5 * common), []
        for _ in range(replications):
            with suppress(fiml.FimlError):
                fit = fiml.fit(DESIGNS["one factor"][1], _sample(rng, n, categories)[1], ordered=True, std_lv=True)
                row = fit.reliability(rows="f omega").iloc[0]
                covered.append(row["lower"] <= truth <= row["upper"])
        print(
            f"omega, {categories} categories, n = {n} | t covers {np.mean(covered):.1%} of {len(covered)}", flush=True
        )


OF_INTERVALS = coverage, r_star, resampling, omega, least_squares, least_squares_jackknife
PARTS = {part.__name__: part for part in (bias, lost_information, *OF_INTERVALS, tests_of_fit, comparisons)}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, 1000)
