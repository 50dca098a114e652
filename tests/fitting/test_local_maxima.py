"""Models whose form invites local maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fiml


def four_clusters_of_items():
    """Three factors can serve any three of the four, and each choice is a maximum."""
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(500, 4)) + 0.4 * rng.normal(size=(500, 1))
    return pd.DataFrame(factors.repeat(3, 1) * rng.uniform(0.5, 0.9, 12) + 0.6 * rng.normal(size=(500, 12))).add_prefix(
        "x"
    )


def highest_loglik(data, factors):
    """Lawley's profile likelihood of the unique variances, from many starts."""
    cov, (n, size) = np.cov(data.T, ddof=0), data.shape

    def discrepancy(logs):
        left = np.linalg.eigvalsh(cov / np.exp((logs[:, None] + logs) / 2))[:-factors]
        return (left - np.log(left) - 1).sum()

    starts = np.log(np.diag(cov) * np.random.default_rng(0).uniform(0.1, 1, (20, size)))
    least = min(optimize.minimize(discrepancy, start).fun for start in starts)
    return -n / 2 * (size * (1 + np.log(2 * np.pi)) + np.linalg.slogdet(cov)[1] + least)


@pytest.mark.parametrize("seed", [None, 2])
def test_an_unrotated_exploratory_model_reaches_the_highest_maximum(seed):
    data = four_clusters_of_items()
    items = list(data) if seed is None else list(np.random.default_rng(seed).permutation(list(data)))
    model = "; ".join(f"f{j} =~ " + " + ".join(items[: len(items) - j]) for j in range(3))
    fit = fiml.fit(model, data, std_lv=True, orthogonal=True)
    assert fit.loglik == pytest.approx(highest_loglik(data, 3), abs=1e-3)
    assert "different maxima" in fit.notes[0]
