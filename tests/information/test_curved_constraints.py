"""A nonlinear constraint gives the figures of the same model written without it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fiml


@pytest.mark.parametrize("se", ["observed", "expected", "robust"])
@pytest.mark.parametrize(("constraint", "function"), [("b == a^2", lambda a: a**2), ("a*b == 0.5", lambda a: 0.5 / a)])
def test_its_curvature_counts(constraint, function, se):
    def moments(p):
        slopes = jnp.array([1, p["a"], function(p["a"])])
        return p["means"], p["v"] * jnp.outer(slopes, slopes) + jnp.diag(jnp.array([0, p["e"][0], p["e"][1]]))

    x, e, u = np.random.default_rng(6).normal(size=(3, 60))
    data = pd.DataFrame(
        {
            "x": x,
            "m": 0.5 * x + e,
            "y": np.where(np.arange(60) % 5 == 0 if se != "expected" else False, np.nan, 0.7 * x + u),
        }
    )
    without = fiml.MomentModel(["x", "m", "y"], moments, {"means": [0, 0, 0], "a": 0.7, "v": 1, "e": [1, 1]})
    ours, right = (
        fiml.fit(model, data, se=se).table(rows="a")[["estimate", "se", "fmi"]]
        for model in (f"m ~ a*x; y ~ b*x; m ~~ 0*y; {constraint}", without)
    )
    np.testing.assert_allclose(ours, right, rtol=1e-5, atol=1e-7)
