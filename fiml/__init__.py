"""Structural equation models on incomplete data, with intervals that hold in small samples."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from fiml import bivariate, datasets, plot
    from fiml.api.comparison import compare, invariance
    from fiml.api.fitting import fit, from_estimates, load, missingness
    from fiml.api.imputing import Imputations, impute
    from fiml.api.pooling import Pooled, pool
    from fiml.api.result import Fit
    from fiml.api.simulating import simulate
    from fiml.assessment.missingness import Missingness
    from fiml.common.errors import FimlError, FimlWarning
    from fiml.data.frames import read
    from fiml.data.statistics import SummaryStatistics
    from fiml.estimands.quantities import Quantities
    from fiml.intervals.from_standard_errors import small_sample
    from fiml.kinds.density.model import DensityModel
    from fiml.kinds.moment_function.model import MomentModel
    from fiml.model.builder import Model, saturated
    from fiml.simulation.mechanisms import MCAR, Dropout, Logistic, Threshold

# Names load on first use, so that `fiml --help` waits for neither JAX nor pandas.
_SUBMODULES = ("bivariate", "datasets", "plot")
_HOMES = {
    "data.frames": ["read"],
    "data.statistics": ["SummaryStatistics"],
    "common.errors": ["FimlError", "FimlWarning"],
    "api.comparison": ["compare", "invariance"],
    "api.fitting": ["fit", "from_estimates", "load", "missingness"],
    "api.result": ["Fit"],
    "api.imputing": ["Imputations", "impute"],
    "api.pooling": ["Pooled", "pool"],
    "intervals.from_standard_errors": ["small_sample"],
    "assessment.missingness": ["Missingness"],
    "estimands.quantities": ["Quantities"],
    "model.builder": ["Model", "saturated"],
    "kinds.density.model": ["DensityModel"],
    "kinds.moment_function.model": ["MomentModel"],
    "api.simulating": ["simulate"],
    "simulation.mechanisms": ["MCAR", "Dropout", "Logistic", "Threshold"],
}

__all__ = [
    "MCAR", "DensityModel", "Dropout", "FimlError", "FimlWarning", "Fit", "Imputations", "Logistic", "Missingness",
    "Model", "MomentModel", "Pooled", "Quantities", "SummaryStatistics", "Threshold", "bivariate", "compare",
    "datasets", "fit", "from_estimates", "impute", "invariance", "load", "missingness", "plot", "pool", "read",
    "saturated", "simulate", "small_sample",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"fiml.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"fiml.{module}"), name)
    raise AttributeError(f"module 'fiml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
