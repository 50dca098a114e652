"""Densities that several test files share, since each takes a second or two to compile."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm, poisson

from fiml import DensityModel


def bivariate(p, row):
    of_x = norm.logpdf(row["x"], p["mean_x"], jnp.sqrt(p["var_x"]))
    return of_x + norm.logpdf(row["y"], p["alpha_yx"] + p["beta_yx"] * row["x"], jnp.sqrt(p["var_yx"]))


def counts(p, row):
    return poisson.logpmf(row["y"], jnp.exp(p["a"] + p["b"] * row["x"]))


BIVARIATE = DensityModel(
    bivariate, {"mean_x": 0, "var_x": 1, "alpha_yx": 0, "beta_yx": 0, "var_yx": 1}, {"x": "real", "y": "real"}
)
POISSON = DensityModel(counts, {"a": 0, "b": 0}, {"y": "count"}, given="x")


def with_holes(frame, columns, share, rng):
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < share) for name in columns})


def papers_data(seed, n=25):
    """The paper's design, in which y is missing where x is high."""
    x, error = np.random.default_rng(seed).standard_normal((2, n))
    return pd.DataFrame({"x": x, "y": np.where(x > 0, np.nan, 0.5 * x + 0.75**0.5 * error)})
