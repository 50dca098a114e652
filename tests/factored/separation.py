"""Independent answers on separation: a linear program for what runs off, and small data sets that invite it."""

import numpy as np
import pandas as pd
from scipy import optimize, special

FAMILIES = ("binomial", "poisson", "ordinal", "multinomial")


def small_data(family, seed):
    """A continuous predictor, and a binary one that is rare; with slopes from flat to steep."""
    rng = np.random.default_rng(seed)
    while True:
        n, steepness = rng.integers(8, 30), rng.choice([0.5, 2, 6])
        x, z = 1.0 * (rng.random(n) < 0.25), rng.normal(size=n).round(rng.choice([0, 1, 3]))
        eta = steepness * (z + rng.normal() * x)
        if family == "poisson":
            y = rng.poisson(np.exp(np.minimum(eta / 2 - 1, 3)))
        else:
            y = np.digitize(eta + rng.logistic(size=n), [0] if family == "binomial" else [-1, 1])
        has_all = len(set(y)) >= (3 if family in ("ordinal", "multinomial") else 2)
        if has_all and np.linalg.matrix_rank(np.c_[x, z, np.ones(n)]) == 3:
            return pd.DataFrame(
                {"y": y, "x": x * rng.choice([1, 100]), "z": z * rng.choice([0.01, 1]) + rng.choice([0, 5])}
            )


def ends_by_linear_program(family, data):
    """Each parameter's fate in `y ~ x + z`: 0 if it is finite, plus or minus infinity, or NaN if it can be anything.

    The likelihood never falls along the directions d with A d >= 0 (Albert and Anderson 1984). A parameter that moves
    in that cone is infinite if holding it leaves fewer rows that some direction tells without error.
    """
    y, design = data["y"].to_numpy(), np.c_[data["x"], data["z"], np.ones(len(data))]
    names = ["y~x", "y~z", "y~1"]
    if family == "binomial":
        rows = (2 * y - 1)[:, None] * design
    elif family == "poisson":
        rows = np.vstack([-design, design[y > 0]])
    elif family == "ordinal":
        cuts = [np.c_[-design[:, :2], np.tile(unit, (len(y), 1))] for unit in np.eye(2)]
        rows = np.vstack([part for k, cut in enumerate(cuts) for part in (cut[y == k], -cut[y == k + 1])])
        names = [*names[:2], "y|t1", "y|t2"]
    else:
        unit = np.eye(3)[:, 1:]
        rows = np.array([np.kron(unit[own] - other, row) for own, row in zip(y, design, strict=True) for other in unit])
        names = [name.replace("y", f"y[{level}]") for level in (1, 2) for name in names]
    rows = rows / np.abs(rows).max(axis=0)
    count, size = rows.shape

    def most_told(held=None):
        bounds = [(0, 0) if place == held else (None, None) for place in range(size)] + [(0, 1)] * count
        cost = np.append(np.zeros(size), -np.ones(count))
        found = optimize.linprog(cost, np.c_[-rows, np.eye(count)], np.zeros(count), bounds=bounds)
        return found.x[size:] > 0.5, found.x[:size]

    (told, direction), ends = most_told(), dict.fromkeys(names, 0.0)
    _, values, vectors = np.linalg.svd(np.vstack([rows[~told], np.zeros((size, size))]))
    for place in np.flatnonzero((np.abs(vectors[values < 1e-9]) > 1e-7).any(axis=0)):
        ends[names[place]] = (
            np.nan if most_told(place)[0].sum() == told.sum() else np.copysign(np.inf, direction[place])
        )
    return pd.Series(ends)


def ends_of(params):
    return params.where(~np.isfinite(params), 0.0)


def highest(loglik, start, place=None, value=None):
    """The likelihood's highest value by a general optimizer, with one parameter held if `place` is given."""

    def cost(rest):
        return -loglik(rest if place is None else np.insert(rest, place, value))

    start = np.array(start, float) if place is None else np.delete(np.array(start, float), place)
    return -optimize.minimize(cost, start, method="BFGS", options={"gtol": 1e-8}).fun


def log_chance(y, eta):
    return special.log_expit((2 * y - 1) * eta)
