"""A gamma regression of ozone, which is skewed and above 0, with values missing in it and in a predictor.

Data: airquality. New York, 1973 (Chambers, Cleveland, Kleiner and Tukey, 1983), from R's datasets.
Run: python models/skewed_outcome.py
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, norm

import fiml


def log_density(p, row):
    weather = jnp.array([1.0, row["Temp"] - 78, row["Wind"] - 10])
    # Sunlight has missing values, so it needs a density too.
    of_sunlight = norm.logpdf(row["Solar.R"], p["sunlight"] @ weather, jnp.exp(p["log_sd"]))
    log_mean = jnp.array([p["intercept"], p["temp"], p["wind"]]) @ weather + p["solar"] * (row["Solar.R"] - 186)
    shape = jnp.exp(p["log_shape"])
    return of_sunlight + gamma.logpdf(row["Ozone"], shape, scale=jnp.exp(log_mean) / shape)


model = fiml.DensityModel(
    log_density,
    start={"intercept": 3, "temp": 0, "wind": 0, "solar": 0, "log_shape": 0, "sunlight": [186, 0, 0], "log_sd": 4},
    variables={"Ozone": "positive", "Solar.R": "real"},
    given=["Temp", "Wind"],
)
fit = fiml.fit(model, fiml.datasets.load("airquality"))
print(fit)

ratios = fit.derive(
    lambda q: {"10 degrees warmer": np.exp(10 * q["temp"]), "100 langleys more": np.exp(100 * q["solar"])},
    null=1,
    scale="log",
    interval="auto",
)
print(ratios[["lhs", "estimate", "fmi", "p_value", "lower", "upper", "interval"]].round(3))
