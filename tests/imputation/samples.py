"""Data with columns of every type, and trials with dropout. The tests and the long studies share them."""

import numpy as np
import pandas as pd
from scipy import special

SLOPES = {"y~x": 0.5, "y~b": 0.8, "y~o": 0.3, "y~k[b]": 0.5, "y~k[c]": 0.0}
WAVES = ["y0", "y1", "y2", "y3"]
MEANS = {"placebo": np.array([0.0, 0.2, 0.5, 0.6]), "drug": np.array([0.0, 1.0, 2.0, 3.0])}
COV = 0.6 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer([1, 1.2, 1.4, 1.6], [1, 1.2, 1.4, 1.6])


def mixed(rng, n):
    """Complete, and with about 30% of each of b (boolean), o (ordered) and k (text) missing given y or x."""
    x = rng.normal(size=n)
    b = rng.logistic(size=n) < x - 0.3
    o = np.searchsorted([-1, 0.2, 1.5], 0.9 * x + 0.5 * b + rng.logistic(size=n))
    k = (np.outer(x, [0, 0.8, -0.6]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    y = 0.5 * x + 0.8 * b + 0.3 * o + 0.5 * (k == 1) + rng.normal(size=n)
    ordered = pd.Categorical.from_codes(o, ["never", "rarely", "often", "always"], ordered=True)
    whole = pd.DataFrame({"x": x, "b": pd.array(b, "boolean"), "o": ordered, "k": np.array(list("abc"))[k], "y": y})
    causes = {"b": (y - 1) / 1.6, "o": x, "k": (1 - y) / 1.6}
    return whole, whole.assign(
        **{name: whole[name].mask(rng.logistic(size=n) < cause - 1) for name, cause in causes.items()}
    )


def shifted_trial(rng, n, effect, shift, share=0.3):
    """Outcomes are missing given x; in the drug arm, those that are missing lay off by the shift.

    With the data comes the true slope on the arm, which includes the shift.
    """
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    lost = rng.normal(size=n) + 0.75 * x < 1.25 * special.ndtri(share)
    y = effect * arm + 0.6 * x + 0.8 * rng.normal(size=n)
    return pd.DataFrame({"arm": arm, "x": x, "y": np.where(lost, np.nan, y)}), effect + shift * share


def trial(rng, n, gaps=0.2):
    """In each arm a fifth are last seen at each of waves 0 to 2, whatever their values; some others miss wave 1."""
    arm, last, x = np.array(list(MEANS))[np.arange(n) % 2], rng.choice([0, 1, 2, 3, 3], n), rng.normal(size=n)
    values = np.array([MEANS[name] for name in arm]) + rng.multivariate_normal(np.zeros(4), COV, n) + 0.5 * x[:, None]
    values[np.arange(4) > last[:, None]] = np.nan
    values[(last > 1) & (rng.random(n) < gaps), 1] = np.nan
    return pd.DataFrame(values, columns=WAVES).assign(arm=arm, x=x)


def drug_means(strategy):
    """What each strategy implies for that trial."""
    own, reference, total = MEANS["drug"], MEANS["placebo"], 0.4 * MEANS["drug"]
    for last in range(3):
        early, late = slice(last + 1), slice(last + 1, None)
        regression = COV[late, early] @ np.linalg.inv(COV[early, early])
        lead = {"jump": 0, "copy": regression @ (own - reference)[early], "increments": (own - reference)[last]}
        total = total + 0.2 * np.append(own[early], reference[late] + lead[strategy])
    return total


def moderated(rng, n, product=0.4, logistic=False):
    """Two slopes of 0.4 and this one for the product. About 40% of the moderator w is missing, given y."""
    x, w = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n).T
    eta = 0.4 * x + 0.4 * w + product * x * w
    y = 1.0 * (rng.logistic(size=n) < eta) if logistic else eta + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "w": np.where(rng.logistic(size=n) < y - 0.5 - logistic / 2, np.nan, w)})


def skewed(rng, n, slope=0.4):
    """A positive outcome with exponential errors and a mean of 1 + slope, about a third of it missing given x."""
    x, z = rng.uniform(0, 2, n), rng.normal(size=n)
    y = slope * x + rng.exponential(size=n)
    return pd.DataFrame({"y": np.where(rng.logistic(size=n) < x - 1.75, np.nan, y), "x": x, "z": z})


def stratified(rng, n, slope=0.4):
    """Two equal strata of the population, of which one is sampled a quarter as often, and answers less often.

    The population's slope is `slope`, its intercept 0.5 and its residual variance 2.125. Each stratum has its own.
    """
    rare, x = rng.random(n) < 0.2, rng.normal(size=n)
    y = rare + (slope + rare - 0.5) * x + (1 + rare / 2) * rng.normal(size=n)
    lost = rng.logistic(size=n) < 0.5 * x + rare - 1.2
    return pd.DataFrame({"y": np.where(lost, np.nan, y), "x": x, "weight": 1 + 3 * rare})
