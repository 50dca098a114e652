"""A model given as the log-density of one complete row, in JAX."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from fiml.common.errors import FimlError, as_names
from fiml.kinds.density.ranges import Range
from fiml.model.function_model import FunctionModel

Ranges = Mapping[str, Literal["real", "positive", "unit", "count"] | Iterable[float] | Iterable[str]]


class DensityModel(FunctionModel):
    """A model that is given as the log-density of one complete row, written in JAX.

    Use it for a likelihood that is not normal. The function knows nothing of missing values: `fit` sums or integrates
    out whatever a row lacks, and the latent variables, and takes both informations by automatic differentiation.

    Args:
        log_density: A function of a dict of parameters and a dict of one row's values. It returns the log of the joint
            density of all `variables` and `latent` variables, given those in `given`.
        start: Each parameter's starting value, a number or an array. An array `b` is reported as `b[0]`, `b[1]` and so
            on. Parameters have no bounds, so write a standard deviation as the exponential of its log.
        variables: The columns that the density describes, each with its range: `"real"`, `"positive"`, `"unit"` for
            values between 0 and 1, `"count"`, or a list of its values. If the listed values are text, the function
            gets each one's position in the list.
        given: Columns without missing values, which the density is conditional on. A column of text becomes dummy
            variables, with names such as `arm[drug]`.
        latent: Variables that no row has, each with its range as in `variables`.

    Examples:
        A logistic regression whose predictor is incomplete, and so has a density too:

        >>> import fiml
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> def log_density(p, row):
        ...     eta = p["a"] + p["b"] * (row["bmi"] - 25) + p["c"] * row["age"]
        ...     of_bmi = norm.logpdf(row["bmi"], p["mean"] + p["d"] * row["age"], jnp.exp(p["log_sd"]))
        ...     return of_bmi + (row["hyp"] == 2) * eta - jnp.logaddexp(0, eta)
        >>> start = {"a": 0, "b": 0, "c": 0, "mean": 25, "d": 0, "log_sd": 1}
        >>> model = fiml.DensityModel(log_density, start, {"bmi": "real", "hyp": [1, 2]}, given=["age"])
        >>> fit = fiml.fit(model, fiml.datasets.load("nhanes"))
        >>> fit.table(rows="b")[["estimate", "se", "fmi"]].round(2)
           estimate    se  fmi
        0       0.4  0.32  0.4
    """

    def __init__(
        self,
        log_density: Callable[[dict[str, Any], dict[str, Any]], Any],
        start: Mapping[str, Any],
        variables: Ranges,
        given: str | Iterable[str] = (),
        latent: Ranges | None = None,
    ) -> None:
        if not callable(log_density):
            raise FimlError("A DensityModel's first argument is its function, log_density(parameters, row).")
        self.ranges, self.latent = _ranges("variables", variables), _ranges("latent", {} if latent is None else latent)
        self.log_density, self.given = log_density, as_names(given)
        names = [*self.ranges, *self.latent, *self.given]
        if twice := [name for name in names if names.count(name) > 1]:
            raise FimlError(f"{twice[0]!r} is named twice among variables, given and latent. Keep it in one of them.")
        if not self.ranges:
            raise FimlError("A DensityModel needs at least one column in variables.")
        super().__init__([*self.ranges, *self.given], start)
        if odd := [name for name, value in self.start.items() if not np.isfinite(value).all()]:
            raise FimlError(f"The starting value of {odd[0]!r} is not finite.")
        # Compiled code is kept under this key, so that the copies sent to an executor's workers share theirs.
        self.key = uuid.uuid4().hex


def _ranges(argument: str, declared: Any) -> dict[str, Range]:
    if not isinstance(declared, Mapping):
        raise FimlError(f'{argument} must map each name to its range, as in {{"x": "real", "y": [0, 1]}}.')
    return {str(name): Range.declared(str(name), declaration) for name, declaration in declared.items()}
