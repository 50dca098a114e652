"""What a statsmodels result is a fit of, and its estimates in a path model's terms. statsmodels is never imported."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError
from fiml.numerics.arrays import Array

READ = "OLS, WLS, a Gaussian GLM, Probit, OrderedModel's probit and MixedLM"


@dataclass(frozen=True)
class Equation:
    """One regression. A probit's residual variance is 1, and its constant is minus its first threshold."""

    terms: list[str]
    coefficients: Array
    is_probit: bool = False
    variance: float | None = None  # of the residuals, as maximum likelihood estimates it
    thresholds: list[float] = field(default_factory=list)
    random_terms: list[str] = field(default_factory=list)
    random_cov: Array | None = None
    is_weighted: bool = False


def is_statsmodels_result(estimates: Any) -> bool:
    return hasattr(estimates, "params") and hasattr(getattr(estimates, "model", None), "endog_names")


def title_of(result: Any) -> str:
    """The model's class, with its family and link or its distribution, as in `GLM (Binomial, Logit)`."""
    model, name = result.model, type(result.model).__name__
    if name == "GLM":
        return f"GLM ({type(model.family).__name__}, {type(model.family.link).__name__})"
    return f"{name} ({model.distr.name})" if name == "OrderedModel" else name


def check_maximum_likelihood(result: Any) -> None:
    name = type(result).__name__
    is_penalized = name.startswith(("Regularized", "L1")) or getattr(result, "regularized", False)
    if is_penalized or np.any(getattr(result.model, "pen_weight", 0)):
        raise FimlError("The result is of a regularized fit, which is not at the likelihood's maximum. Use its fit().")
    if getattr(result, "method", None) == "REML":
        raise FimlError("The MixedLM result is by REML, and not by maximum likelihood. Fit it with fit(reml=False).")


def parameter_names(result: Any) -> list[str]:
    if isinstance(result.params, pd.Series):
        return list(map(str, result.params.index))
    return list(map(str, result.model.data.param_names or ()))


def equation_of(result: Any) -> Equation:
    """The result as one equation of a path model. A result that can be no such thing is refused."""
    model, title = result.model, title_of(result)
    kind, terms, values = type(model).__name__, parameter_names(result), np.asarray(result.params, float)
    if model.endog is None:
        raise FimlError("The result's data were removed, and its residuals and weights with them. Give a whole result.")
    if (place := getattr(model.data, "const_idx", None)) is not None and (model.exog[:, place] == 1).all():
        terms[place] = "const"  # whatever the column of ones was called
    if any(np.any(getattr(model, name, None)) for name in ("offset", "exposure")):
        raise _refusal(f"{title} with an offset")
    if kind == "MixedLM":
        return _mixed(result, terms, values)
    weights = _weights(result)
    weighted = bool(np.ptp(weights) > 0)
    if kind in ("OLS", "WLS") or (kind == "GLS" and model.sigma is None):
        return Equation(terms, values, variance=result.ssr / weights.sum(), is_weighted=weighted)
    if title.lower() == "glm (gaussian, identity)":
        return Equation(terms, values, variance=result.deviance / weights.sum(), is_weighted=weighted)
    if kind == "Probit" or title.lower() == "glm (binomial, probit)":
        return Equation(terms, values, is_probit=True, thresholds=[0.0], is_weighted=weighted)
    if title == "OrderedModel (norm)":
        slopes, thresholds = len(values) - model.k_levels + 1, model.transform_threshold_params(values)[1:-1]
        return Equation(terms[:slopes], values[:slopes], is_probit=True, thresholds=thresholds.tolist())
    raise _refusal("GLS with its own sigma" if kind == "GLS" else title)


def _weights(result: Any) -> Array:
    weights = np.ones(int(result.nobs))
    is_glm = hasattr(result.model, "freq_weights")  # its `weights` are those of its last iteration
    for name in ("freq_weights", "var_weights") if is_glm else ("weights",):
        if (given := np.asarray(getattr(result.model, name, 1.0), float)).shape == weights.shape:
            weights = weights * given
    return weights


def _mixed(result: Any, terms: list[str], values: Array) -> Equation:
    model = result.model
    if model.k_vc:
        raise _refusal("MixedLM with variance components")
    # A random effect is named after the groups, or by a number, so it is known by its column of the design.
    design, random_terms = np.asarray(model.exog), []
    for name, column in zip(model.data.exog_re_names, np.asarray(model.exog_re).T, strict=True):
        same = np.flatnonzero((design == column[:, None]).all(axis=0))
        random_terms.append("Intercept" if (column == 1).all() else terms[same[0]] if len(same) else name)
    fixed = slice(model.k_fe)
    cov = np.asarray(result.cov_re, float)
    return Equation(terms[fixed], values[fixed], variance=result.scale, random_terms=random_terms, random_cov=cov)


def _refusal(title: str) -> FimlError:
    return FimlError(
        f"The result is of statsmodels' {title}, which a model in syntax cannot be. Those that can are {READ}. For "
        "another likelihood, write it as a DensityModel, with the result's names for its parameters."
    )
