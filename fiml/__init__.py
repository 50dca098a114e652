"""Structural equation models on incomplete data, with intervals that hold in small samples."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from fiml import bivariate, datasets, plot
    from fiml.common.errors import FimlError, FimlWarning
    from fiml.data.frames import read
    from fiml.data.statistics import SummaryStatistics
    from fiml.fitting.comparison import compare, invariance
    from fiml.fitting.entry import fit, from_estimates, missingness
    from fiml.fitting.result import Fit
    from fiml.imputation.entry import Imputations, impute
    from fiml.imputation.pooled import Pooled, pool
    from fiml.inference.bare import small_sample
    from fiml.inference.missingness import Missingness
    from fiml.inference.quantities import Quantities
    from fiml.model.builder import Model, saturated
    from fiml.model.custom import MomentModel
    from fiml.simulation.entry import simulate
    from fiml.simulation.mechanisms import MCAR, Dropout, Logistic, Threshold

# Names load on first use, so that `fiml --help` waits for neither JAX nor pandas.
_SUBMODULES = ("bivariate", "datasets", "plot")
_HOMES = {
    "data.frames": ["read"],
    "data.statistics": ["SummaryStatistics"],
    "common.errors": ["FimlError", "FimlWarning"],
    "fitting.comparison": ["compare", "invariance"],
    "fitting.entry": ["fit", "from_estimates", "missingness"],
    "fitting.result": ["Fit"],
    "imputation.entry": ["Imputations", "impute"],
    "imputation.pooled": ["Pooled", "pool"],
    "inference.bare": ["small_sample"],
    "inference.missingness": ["Missingness"],
    "inference.quantities": ["Quantities"],
    "model.builder": ["Model", "saturated"],
    "model.custom": ["MomentModel"],
    "simulation.entry": ["simulate"],
    "simulation.mechanisms": ["MCAR", "Dropout", "Logistic", "Threshold"],
}

__all__ = [
    "MCAR", "Dropout", "FimlError", "FimlWarning", "Fit", "Imputations", "Logistic", "Missingness", "Model",
    "MomentModel", "Pooled", "Quantities", "SummaryStatistics", "Threshold", "bivariate", "compare", "datasets",
    "fit", "from_estimates", "impute", "invariance", "missingness", "plot", "pool", "read", "saturated", "simulate",
    "small_sample",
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
