"""The degrees of freedom of weighted and clustered data."""

import numpy as np
import pytest

import fiml
from tests.support import normal_frame, quietly


def test_weights_leave_kishs_effective_sample_size_less_the_coefficients():
    # Kish's count is (30 + 10 * 5)^2 / (30 + 10 * 25), and the equation has 2 coefficients.
    data = normal_frame("xy", 40, 1).assign(weight=np.repeat([1.0, 5.0], [30, 10]))
    table = fiml.fit("y ~ x", data, weights="weight").table(rows="y ~ x", df_rule="effective_n")
    assert table.df[0] == pytest.approx(80**2 / 280 - 2)


def test_clusters_leave_their_number_less_one():
    data = normal_frame("xy", 60, 1).assign(school=np.arange(60) // 5)
    fit = quietly(fiml.fit, "y ~ x", data, cluster="school")
    assert fit.table(rows="y ~ x", df_rule="effective_n").df[0] == pytest.approx(11)
    assert fit.table(rows="y ~ x").df[0] == pytest.approx(11 * 12 / 14)
