"""Von Hippel's (2016) closed forms, for a complete X and an incomplete Y.

They are written in NumPy alone and share no code with the engine, so that each is a check on the other.
"""

from fiml.bivariate.bias import (
    bias_beta_squared,
    bias_drawn_variance,
    bias_var_y,
    indicator_covariance,
    mcar_moments,
    mxn_moments,
)
from fiml.bivariate.closed_forms import ESTIMANDS, coefficient_covariance, estimates, information, variances
from fiml.bivariate.tables import cross_check, table

__all__ = [
    "ESTIMANDS",
    "bias_beta_squared",
    "bias_drawn_variance",
    "bias_var_y",
    "coefficient_covariance",
    "cross_check",
    "estimates",
    "indicator_covariance",
    "information",
    "mcar_moments",
    "mxn_moments",
    "table",
    "variances",
]
