"""The fraction of missing information, and the degrees of freedom that it leaves (von Hippel 2016)."""

import numpy as np

from fiml.numerics.arrays import Array

MIN_DF = 3.0  # eq. 34
DF_RULES = ("general", "effective_n")


def fraction_missing(observed_variance: Array, complete_variance: Array) -> Array:
    """Eq. 33. Rounding error is not reported as missing information."""
    fmi = 1 - complete_variance / observed_variance
    return np.where(fmi < 1e-10, 0.0, fmi)


def observed_df(fmi: Array, df_complete: Array) -> Array:
    """Barnard and Rubin's formula in the limit of infinitely many imputations (eq. 32)."""
    return df_complete * (1 - fmi) * (df_complete + 1) / (df_complete + 3)


def degrees_of_freedom(rule: str, fmi: Array, df_complete: Array, k: Array | int) -> Array:
    """The general rule, or the effective sample size less the k coefficients (eq. 31); never under 3."""
    df_complete = np.maximum(df_complete, 0)
    with np.errstate(invalid="ignore"):
        df = observed_df(fmi, df_complete) if rule == "general" else (df_complete + k) * (1 - fmi) - k
    return np.maximum(np.where(np.isinf(df_complete), np.inf, df), MIN_DF)
