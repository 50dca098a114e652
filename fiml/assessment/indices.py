"""Fit indices, from any chi-square."""

import numpy as np
from scipy import special

TOLERATED_SIZE = 0.065  # of a test at 5%, before its p-value is called approximate
Figures = dict[str, float]


def chi_square_p(statistic: float, df: float) -> float:
    return float(special.chdtrc(df, statistic)) if df > 0 else np.nan


def incremental(excess: float, df: float, base_excess: float, base_df: float) -> Figures:
    """CFI and TLI, from how far the model's and the baseline's chi-squares exceed their expectations."""
    if np.isnan(excess):
        return {"cfi": np.nan, "tli": np.nan}
    cfi = 1.0 if excess <= 0 else 1 - excess / np.maximum(excess, base_excess)
    tli = 1.0 if df <= 0 else 1 - excess * base_df / (base_excess * df) if base_df > 0 and base_excess else np.nan
    return {"cfi": cfi, "tli": tli}


def rmsea_figures(chisq: float, df: float, rows_a_group: float, factor: float = 1.0) -> Figures:
    """The RMSEA, its 90% interval and the p-value of close fit.

    If the model is right, the chi-square's expectation is its df times `factor`.
    """
    values: tuple[float, ...] = (np.nan,) * 4
    if df <= 0 and not np.isnan(chisq):
        values = (0.0, 0.0, 0.0, np.nan)
    elif factor > 0 and df > 0 and not np.isnan(chisq):
        unit, scaled = factor / (rows_a_group * df), chisq / factor
        bounds = (_noncentrality(scaled, df, share) for share in (0.95, 0.05))
        rmsea = (np.sqrt(unit * excess) for excess in (max(scaled - df, 0), *bounds))
        values = (*rmsea, 1 - special.chndtr(scaled, df, 0.05**2 / unit))
    return dict(zip(("rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "rmsea.pvalue"), values, strict=True))


def _noncentrality(chisq: float, df: float, share: float) -> float:
    """The noncentrality at which this share of the distribution lies below the statistic; at least 0."""
    return float(special.chndtrinc(chisq, df, share)) if special.chdtr(df, chisq) > share else 0.0


def suffixed(figures: Figures, suffix: str) -> Figures:
    return {name + suffix: value for name, value in figures.items()}
