"""The exact distribution of R-squared, for a regression on k normal predictors in n complete rows (Fisher 1928).

    P(R^2 <= r) = sum over j of NegBin(j; (n - 1)/2, 1 - rho^2) * I_r(k/2 + j, (n - k - 1)/2)

Both r and rho^2 are given as odds, explained over residual, which keeps their digits near 1.
"""

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array

TERMS = 128
REACH = 9  # standard deviations of j
FAR = 7  # a normal score past which the sum has lost its digits
FARTHEST = 37


@np.errstate(all="ignore")
def normal_score(odds: Array, true_odds: Array, n: Array, k: Array) -> Array:
    """The normal quantile of P(R^2 <= r), where `odds` gives r. The arguments are vectors of one length."""
    size, true_odds = (n - 1) / 2, np.clip(true_odds, 1e-300, 1e12)
    mean, sd = size * true_odds, np.sqrt(size * true_odds * (1 + true_odds))
    # The terms change smoothly over a standard deviation of j, so a long sum needs only every so many of them.
    first = np.floor(np.maximum(mean - REACH * sd, 0))
    stride = np.ceil((mean + REACH * sd + 10 * true_odds + 10 - first) / TERMS)
    j = (first + (stride - 1) / 2)[:, None] + stride[:, None] * np.arange(TERMS)
    log_weights = (
        -special.betaln(size[:, None], j + 1) - np.log(size[:, None] + j) - j * np.log1p(1 / true_odds)[:, None]
    )
    weights = special.softmax(log_weights, axis=1)
    shapes = np.broadcast_arrays(((n - k - 1) / 2)[:, None], k[:, None] / 2 + j, 1 / (1 + odds[:, None]))
    above, counted = np.zeros(j.shape), weights > 1e-17
    above[counted] = special.betainc(*(shape[counted] for shape in shapes))
    score = -special.ndtri(np.clip((weights * above).sum(axis=1), 0, 1))
    fisher = np.sqrt(n - k - 1) * np.abs(np.arcsinh(np.sqrt(odds)) - np.arcsinh(np.sqrt(true_odds)))
    return np.where(np.abs(score) > FAR, np.sign(score) * np.clip(fisher, FAR, FARTHEST), score)
