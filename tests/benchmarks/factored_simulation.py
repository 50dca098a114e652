"""Factored models: fmi beside the simulated loss of information, and separation beside a linear program.

python -m tests.benchmarks.factored_simulation [fmi] [separation] [coverage] [--replications N]
"""

from collections import Counter

import numpy as np
import pandas as pd

import fiml
from fiml.estimands.estimand import parameters
from fiml.information.estimates import estimate
from fiml.simulation.setup import build_design
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import run_parts
from tests.factored.separation import FAMILIES, ends_by_linear_program, ends_of, small_data

ROWS, BATCH = 300, 20
DESIGNS = {
    "product": ("y ~ 0.4*x + 0.4*m + 0.4*x:m; m ~~ 0.4*x", {"products": "exact"}),
    "logistic": ("y ~ 0.6*x + 0.6*m; m ~~ 0.4*x", {"family": {"y": "binomial"}}),
}


def _figures(population, options, missing, replications):
    """The rows' names, and their estimates and fmi in each replication. The seed gives the same complete data."""
    design, exact = build_design(population, ROWS, missing, None, SEED, options=options)
    estimands, numbers = parameters(exact.table), range(replications)
    found = [estimate(design.draw(numbers[first : first + BATCH]).solution, estimands) for first in numbers[::BATCH]]
    figures = (np.vstack([getattr(part, name) for part in found]) for name in ("estimate", "fmi"))
    return [estimand.name for estimand in estimands], *figures


def fmi(replications):
    """Mean fmi beside 1 - var(complete estimates) / var(incomplete estimates), with m missing given the outcome."""
    resamples = np.random.default_rng(SEED).integers(replications, size=(500, replications))
    for name, (population, options) in DESIGNS.items():
        missing = fiml.Logistic("m", on={"y": 1.0}, intercept=-0.7)
        rows, incomplete, fractions = _figures(population, options, missing, replications)
        _, complete, zeros = _figures(population, options, None, replications)
        losses = 1 - complete[resamples].var(axis=1) / incomplete[resamples].var(axis=1)
        figures = {
            "largest fmi if complete": zeros.max(axis=0),
            "mean fmi": fractions.mean(axis=0),
            "loss": 1 - complete.var(axis=0) / incomplete.var(axis=0),
            "loss_mcse": losses.std(axis=0),
        }
        print(f"{name}, n = {ROWS}\n{pd.DataFrame(figures, rows).round(3).to_string()}", flush=True)


def separation(replications):
    """In how many small data sets each parameter is finite, infinite or undetermined as the linear program says."""
    for family in FAMILIES:
        counts = Counter()
        for seed in range(replications // len(FAMILIES)):
            data = small_data(family, seed)
            fit, theirs = fiml.fit("y ~ x + z", data, family={"y": family}), ends_by_linear_program(family, data)
            separated = bool((theirs != 0).any())
            agrees = ends_of(fit.params)[theirs.index].equals(theirs) and fit.converged != separated
            counts["separated" if separated else "finite", "agrees" if agrees else f"DIFFERS at seed {seed}"] += 1
        print(family, dict(sorted(counts.items())), flush=True)


def coverage(replications):
    """Coverage where a rare predictor often separates the outcome."""
    study = fiml.simulate(
        "y ~ 2*x + 0.5*z; x ~ -1*1",
        40,
        family={"y": "binomial", "x": "binomial"},
        missing=fiml.MCAR(0.2, "x"),
        methods=["t", "profile", "rstar", "auto"],
        replications=replications,
        seed=SEED,
    )
    print(study[["lhs", "op", "rhs", "method", "coverage", "failed", "runs_off", "no_interval"]].round(3).to_string())


if __name__ == "__main__":
    run_parts(__doc__, {"fmi": fmi, "separation": separation, "coverage": coverage}, 1000)
