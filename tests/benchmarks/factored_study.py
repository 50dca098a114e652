"""The level of each interval in logistic, count and moderated models.

python -m tests.benchmarks.factored_study [PART ...] [--replications 1000]
"""

from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import fiml
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import run_parts

METHODS = ("z", "t", "rstar")
LATENT = "f =~ f1 + f2 + f3; g =~ g1 + g2 + g3; y ~ f + g + f:g"


def _holes(rng, values, cause):
    """A third of the values are lost, more often where the cause is high."""
    return np.where(rng.logistic(size=len(values)) < (cause - cause.mean()) / cause.std() - 0.8, np.nan, values)


def _predictors(rng, n):
    x, u = rng.standard_normal((2, n))
    return x, 0.4 * x + 0.84**0.5 * u


def moderated(rng, n):
    x, m = _predictors(rng, n)
    y = 0.4 * (x + m + x * m) + 0.8 * rng.standard_normal(n)
    return pd.DataFrame({"x": x, "m": _holes(rng, m, y), "y": y})


def two_factors(rng, n, slope):
    """Three items each, with loadings of 0.8. One item of each factor has missing values."""
    f, g = _predictors(rng, n)
    data = pd.DataFrame(
        {f"{name}{k}": factor + 0.75 * rng.standard_normal(n) for name, factor in (("f", f), ("g", g)) for k in "123"}
    )
    y = 0.4 * (f + g) + slope * f * g + 0.8 * rng.standard_normal(n)
    return data.assign(y=y, f3=_holes(rng, data["f3"], data["f1"]), g3=_holes(rng, data["g3"], y))


def study(title, replications, fitted, ask):
    """`ask` gives a fit's table and the true value of each row, by name. A limit that is missing counts as a miss."""
    rng, covered, chosen, converged, truth = np.random.default_rng(SEED), Counter(), Counter(), 0, {}
    for _ in range(replications):
        if not (fit := fitted(rng)).converged:
            continue
        converged, tables = converged + 1, {}
        tables["auto"], truth = ask(fit, "auto")
        for method in METHODS:  # `auto` gives a row just what its method gives it
            tables[method] = tables["auto"] if (tables["auto"]["interval"] == method).all() else ask(fit, method)[0]
        chosen.update(zip(truth, tables["auto"]["interval"], strict=True))
        for method, table in tables.items():
            for (name, value), row in zip(truth.items(), table.itertuples(), strict=True):
                covered[name, method] += row.lower <= value <= row.upper
    for name in truth:
        figures = ", ".join(f"{method} {covered[name, method] / converged:.1%}" for method in (*METHODS, "auto"))
        picks = {method: count for (row, method), count in chosen.items() if row == name}
        print(f"{title} | {name} | {figures} | {picks} | {converged} of {replications} converged", flush=True)


def _parameters(truth, fit, method):
    """The tests are of the true values, since the way to a far-off null is slow."""
    variances = [name for name in truth if "~~" in name]
    ask = partial(fit.derive, null=truth, variances=variances, interval=method, progress=False)
    return ask(lambda q: {name: q[name] for name in truth}), truth


def latent_interaction(replications):
    for n, slope in product((100, 200), (0, 0.3)):

        def fitted(rng, n=n, slope=slope):
            return fiml.fit(LATENT, two_factors(rng, n, slope))

        study(f"n = {n}, slope {slope}", replications, fitted, partial(_parameters, {"y~f:g": slope}))


# For each family: the rows, and a draw of the outcome from its linear predictor.
OUTCOMES = {
    "binomial": (60, lambda rng, eta: 1 * (rng.logistic(size=len(eta)) < eta)),
    "ordinal": (60, lambda rng, eta: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 1])),
    "multinomial": (90, lambda rng, eta: (np.outer(eta, [0, 0.5, 1]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1)),
    "poisson": (30, lambda rng, eta: rng.poisson(np.exp(0.5 + eta))),
    "negative_binomial": (60, lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(1 + eta) / 2))),
    "censored_below": (40, lambda rng, eta: np.maximum(eta + rng.standard_normal(len(eta)), -0.5)),
}


def _fitted(outcome, family, rng, slope=0.6):
    """x has no effect, and m has the slope."""
    n, draw = OUTCOMES[outcome]
    x, m = _predictors(rng, n)
    y = draw(rng, slope * m)
    return fiml.fit("y ~ x + m", pd.DataFrame({"x": x, "m": _holes(rng, m, y), "y": y}), family={"y": family})


def families(replications):
    for family in OUTCOMES:
        y = "y[2]" if family == "multinomial" else "y"
        truth = {f"{y}~x": 0, f"{y}~m": 0.6} | {"negative_binomial": {"y~~y": 0.5}}.get(family, {})
        study(family, replications, partial(_fitted, family, family), partial(_parameters, truth))


def no_dispersion(replications):
    """A negative binomial fit to Poisson counts, whose dispersion is at the edge of its range."""

    def ask(fit, method):
        return fit.table(method, rows=["y~~y", "y~m"], progress=False), {"y~~y": 0, "y~m": 0.6}

    study("no dispersion", replications, partial(_fitted, "poisson", "negative_binomial"), ask)


def questions(replications):
    """In the logistic design: two risks; the standardized slopes; and R-squared, also with no effect at all."""
    share = 0.36 / (0.36 + np.pi**2 / 3)

    def risks(fit, method):
        table = fit.predictions("y", {"m": [0, 3]}, interval=method, progress=False)
        return table, {"a risk of 0.5": 0.5, "a risk of 0.86": special.expit(1.8)}

    def slopes(fit, method):
        table = fit.table(method, standardized=True, rows=["y~x", "y~m"], progress=False)
        return table, {"standardized, 0": 0, "standardized, 0.31": share**0.5}

    def explained(truth, fit, method):
        return fit.r_squared(interval=method, progress=False), {f"R-squared of {truth:.2f}": truth}

    for ask in (risks, slopes, partial(explained, share)):
        study("binomial", replications, partial(_fitted, "binomial", "binomial"), ask)
    study("binomial", replications, partial(_fitted, "binomial", "binomial", slope=0), partial(explained, 0))


def large(_):
    """Each slope is 0.4, and the moderator is missing given the outcome."""
    data = moderated(np.random.default_rng(SEED), 50_000)
    for products in ("exact", "variable"):
        table = fiml.fit("y ~ x + m + x:m", data, products=products).table(rows=["y~x", "y~m", "y~x:m"])
        print(
            products,
            table["estimate"].round(3).tolist(),
            "in SEs:",
            ((table["estimate"] - 0.4) / table["se"]).round(1).tolist(),
        )


if __name__ == "__main__":
    parts = (large, latent_interaction, families, no_dispersion, questions)
    run_parts(__doc__, {part.__name__: part for part in parts}, 1000)
