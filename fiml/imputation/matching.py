"""Predictive mean matching (Little 1988): each missing value is copied from a row whose prediction is like its own."""

import numpy as np

from fiml.numerics.arrays import Array

DONORS = 5
DIGITS = 9  # standardized predictions that agree to so many are tied


def matched(values: Array, of_donors: Array, of_missing: Array, rng: np.random.Generator) -> Array:
    """Copy one of the observed `values` for each missing one, given both kinds of row's predicted means.

    Donors are chosen with the weights of a Bayesian bootstrap (Rubin and Schenker 1986). With equal chances, the
    imputations would agree too well wherever a few donors serve many rows, or the predictors are categories.
    """
    order = rng.permutation(len(values))
    order = order[np.argsort(of_donors[order].round(DIGITS), kind="stable")]
    means, count = of_donors[order].round(DIGITS), min(DONORS, len(values))
    totals = np.append(0, rng.exponential(size=len(values)).cumsum())

    def one_of(first: Array, end: Array) -> Array:
        wanted = totals[first] + rng.random(len(first)) * (totals[end] - totals[first])
        return np.clip(np.searchsorted(totals, wanted) - 1, first, end - 1)

    # The nearest donors are a run of the sorted ones, which moves on by one at each of these midpoints.
    first = np.searchsorted((means[:-count] + means[count:]) / 2, of_missing)
    near = means[one_of(first, first + count)]
    # All donors that are tied with the chosen one are as near as it is.
    return values[order[one_of(np.searchsorted(means, near, "left"), np.searchsorted(means, near, "right"))]]


def nearest(observed: Array, values: Array) -> Array:
    """The observed value that is nearest to each of these."""
    distinct = np.unique(observed)
    return distinct[np.searchsorted((distinct[:-1] + distinct[1:]) / 2, values)]
