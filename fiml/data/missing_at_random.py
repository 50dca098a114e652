"""Evidence, from the pattern summaries alone, that a variable is not missing completely at random."""

import numpy as np
from scipy import special

from fiml.data.sample import Sample
from fiml.data.summary import PatternSummary
from fiml.numerics.arrays import Array, diagonal

LEVEL = 0.01  # the familywise significance level, over all the other variables
UNLIKE_SPREAD = 6.0  # in normal-theory standard errors, which are too small for a skewed variable


def predictor_of_missingness(sample: Sample, name: str, independent_share: float = 1.0) -> str:
    """Name a variable whose mean or spread clearly differs where `name` is missing, or return "" if none does.

    `independent_share` is the share of the rows that count as independent, when rows repeat their cluster's value.
    """
    place, tests = sample.variables.index(name), len(sample.groups) * max(len(sample.variables) - 1, 1)
    strength = np.max([_differences(summary, place, tests, independent_share) for summary in sample.summaries], axis=0)
    return sample.variables[int(strength.argmax())] if strength.max() > 1 else ""


@np.errstate(all="ignore")
def _differences(summary: PatternSummary, place: int, tests: int, independent_share: float) -> Array:
    """Test each variable's mean and variance between the rows that have and that lack the variable at `place`.

    The result is each variable's larger test statistic, as a multiple of its critical value.
    """
    parts = [summary.observed[:, place], ~summary.observed[:, place]]
    counts = np.array([summary.counts[part] @ summary.observed[part] for part in parts])
    means = np.array([summary.cross[part, 0, 1:].sum(axis=0) for part in parts]) / counts
    variances = np.array([diagonal(summary.cross)[part, 1:].sum(axis=0) for part in parts]) / counts - means**2
    weight = np.sqrt(independent_share / (1 / counts).sum(axis=0))
    of_means = np.abs(means[0] - means[1]) / summary.sd * weight / -special.ndtri(LEVEL / tests / 2)
    of_spreads = np.abs(variances[0] - variances[1]) / summary.sd**2 * weight / np.sqrt(2) / UNLIKE_SPREAD
    return np.nan_to_num(np.fmax(of_means, of_spreads), posinf=0)
