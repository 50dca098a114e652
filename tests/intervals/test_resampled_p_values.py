"""The p-values of the bootstrap and of Monte Carlo draws."""

import pytest
from scipy import stats

import fiml
from tests.support import normal_frame


@pytest.mark.parametrize(
    ("interval", "options"),
    [
        ("montecarlo", {}),
        ("bootstrap", {"resample": "parametric"}),
        ("bootstrap", {"resample": "parametric", "bca": True}),
    ],
)
def test_the_p_value_of_a_normal_mean_is_two_sided(interval, options):
    """The draws of a normal mean are normal, so a mean that is 1.5 standard errors from 0 has the z test's p-value."""
    values = stats.zscore(normal_frame("y", 100, 1).y.to_numpy()) + 0.15
    table = fiml.fit("y ~ 1", {"y": values}).table(interval, rows="y ~ 1", draws=10_000, seed=1, **options)
    assert table.p_value[0] == pytest.approx(2 * stats.norm.sf(1.5), abs=0.015)
