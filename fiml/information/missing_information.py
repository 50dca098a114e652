"""From the observed and the complete-data information to fmi, df and the t interval (von Hippel 2016)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array, quadratic

MIN_DF = 3.0  # eq. 34
DF_RULES = ("general", "effective_n")


class Variances(NamedTuple):
    observed: Array  # each estimand's sampling variance
    complete: Array  # what that would have been on complete data
    fmi: Array  # the fraction of missing information


def variances_of(gradients: Array, observed_cov: Array, complete_cov: Array) -> Variances:
    """Each estimand's observed-data variance, complete-data variance and fmi.

    The variances come by the delta method from the inverses of the observed and of the complete-data information.
    """
    observed, complete = quadratic(gradients, observed_cov), quadratic(gradients, complete_cov)
    return Variances(observed, complete, fraction_missing(observed, complete))


def fraction_missing(observed_variance: Array, complete_variance: Array) -> Array:
    """The fraction of missing information (eq. 33). A value as small as rounding error is reported as 0."""
    fmi = 1 - complete_variance / observed_variance
    return np.where(fmi < 1e-10, 0.0, fmi)


def observed_df(fmi: Array, df_complete: Array) -> Array:
    """Barnard and Rubin's formula in the limit of infinitely many imputations (eq. 32)."""
    return df_complete * (1 - fmi) * (df_complete + 1) / (df_complete + 3)


def degrees_of_freedom(rule: str, fmi: Array, df_complete: Array, k: Array | int) -> Array:
    """The degrees of freedom by the general rule, or as the effective sample size less k coefficients (eq. 31).

    They are never under 3.
    """
    df_complete = np.maximum(df_complete, 0)
    with np.errstate(invalid="ignore"):
        df = observed_df(fmi, df_complete) if rule == "general" else (df_complete + k) * (1 - fmi) - k
    return np.maximum(np.where(np.isinf(df_complete), np.inf, df), MIN_DF)


def half_width(se: Array, df: Array, level: float) -> Array:
    """The t interval is the estimate plus and minus this (eq. 28 and 29)."""
    return np.where(se == 0, 0.0, t_quantile(df, level) * se)


def t_quantile(df: Array, level: float) -> Array:
    """The upper quantile of t for a two-sided interval at this level, or of the normal where `df` is infinite."""
    normal = np.isinf(df)
    quantile = np.full(df.shape, special.ndtri((1 + level) / 2))
    quantile[~normal] = special.stdtrit(df[~normal], (1 + level) / 2)
    return quantile
