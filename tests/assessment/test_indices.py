"""Fit indices at the ends of their range."""

import fiml
from tests.support import normal_frame


def test_the_cfi_of_a_model_that_fits_worse_than_the_baseline_is_0():
    measures = fiml.fit("y ~ -1*x", normal_frame("xy", 100, 1)).measures()
    assert measures["chisq"] - measures["df"] > measures["baseline.chisq"] - measures["baseline.df"] > 0
    assert measures["cfi"] == 0
