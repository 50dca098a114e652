"""A `DensityModel`'s time with and without compilation, and its growth in rows.

python -m tests.benchmarks.density_speed
"""

import numpy as np
import pandas as pd

import fiml
from fiml.common.front import record_of
from tests.benchmarks.workloads import in_fresh_process, timed


def _data(n, seed):
    """A logistic outcome, two complete predictors, and one that is missing in 30% of the rows."""
    rng = np.random.default_rng(seed)
    age, dose, error = rng.standard_normal((3, n))
    x = 0.4 * age + error
    y = rng.logistic(size=n) < 0.8 * x + 0.3 * age - 0.3 * dose
    return pd.DataFrame({"x": np.where(rng.random(n) < 0.2 + 0.2 * y, np.nan, x), "y": y, "age": age, "dose": dose})


def fits(n):
    def model():
        import jax.numpy as jnp
        from jax.scipy.stats import norm

        def joint(p, row):
            given = jnp.array([1, row["age"], row["dose"]])
            eta = p["on_y"] @ given + p["slope"] * row["x"]
            return (
                norm.logpdf(row["x"], p["on_x"] @ given, jnp.exp(p["log_sd"])) + row["y"] * eta - jnp.logaddexp(0, eta)
            )

        start = {"on_y": np.zeros(3), "slope": 0, "on_x": np.zeros(3), "log_sd": 0}
        return fiml.DensityModel(joint, start, {"x": "real", "y": [0, 1]}, given=["age", "dose"])

    def first():
        made.append(model())
        made.append(fiml.fit(made[0], data[0]))
        made[1].table()

    made, data = [], [_data(n, seed) for seed in range(2)]
    figures = {"first, with importing JAX": timed(first)}
    kernels = record_of(made[1]).solution.likelihood.integrand.kernels
    compiled = kernels.compilations
    figures["other data"] = timed(lambda: fiml.fit(made[0], data[1]).table(), 3)
    if n <= 1_000:
        figures["r* for all rows"] = timed(lambda: made[1].table("rstar"))
        figures["the jackknife"] = timed(lambda: made[1].table("jackknife"))
    assert made[1].converged
    return figures | {"further compilations": kernels.compilations - compiled}


if __name__ == "__main__":
    for rows in (1_000, 10_000, 100_000, 1_000_000):
        print(f"{rows:,} rows:", {name: round(value, 2) for name, value in in_fresh_process(fits, rows).items()})
