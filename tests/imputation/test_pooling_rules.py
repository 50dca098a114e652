"""Pooled figures beside the rules, worked out from each imputation's own fit."""

import numpy as np
import pytest
from scipy import integrate, stats

import fiml
from tests.support import normal_frame


def test_ml_imputation_has_von_hippel_and_bartletts_error_and_df():
    """The imputations differ only by a shift, so only the mean has missing information."""
    n, m = 50, 10
    values, shifts = stats.zscore(normal_frame("y", n, 1)), 0.12 * stats.zscore(np.arange(m), ddof=1)
    frames = [normal_frame("y", n, 1).assign(y=values + shift) for shift in shifts]
    row = fiml.pool("y ~ 1", frames, method="ml").table(rows="y ~ 1").iloc[0]

    within, between = 1 / n, 0.12**2
    shape, x = (m - 1) / 2, (m - 1) / 2 * between / within
    upper_gammas = [integrate.quad(lambda t, a=a: t ** (a - 1) * np.exp(-t), x, np.inf)[0] for a in (shape - 1, shape)]
    fmi = x * upper_gammas[0] / upper_gammas[1]
    observed, added = within / (1 - fmi), between / m
    mean_fmi = fmi / 2  # over the mean and the variance
    df_observed = (m - 1) * ((1 - mean_fmi) / mean_fmi) ** 2 - 4
    df_imputations = (observed + added) ** 2 / (observed**2 / df_observed + added**2 / (m - 1))
    df_sample = (n - 1) * (1 - fmi) * n / (n + 2)
    expected = [np.sqrt(observed + added), fmi, 1 / (1 / df_imputations + 1 / df_sample)]
    assert [row.se, row.fmi, row.df] == pytest.approx(expected, rel=1e-5)


def test_the_pooled_test_of_r_squared_with_one_predictor_is_that_of_its_slope():
    """Both take Rubin's total variance, in which 4 imputations add a quarter to the variance between them."""
    data = normal_frame("xy", 2000, 1, correlation=0.1)
    frames = [data.assign(y=data.y + shift * data.x) for shift in (-0.03, -0.01, 0.01, 0.03)]
    pooled = fiml.pool("y ~ x", frames, method="posterior")
    assert pooled.r_squared().p_value[0] == pytest.approx(pooled.table(rows="y ~ x").p_value[0], rel=0.02)
