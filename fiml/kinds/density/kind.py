"""The features of a model given as a row's log-density: those that every likelihood supports."""

from typing import Any

from fiml.kinds.density.model import DensityModel
from fiml.model.kind import Kind, in_folder


def _takes(model: Any, settings: Any) -> bool:
    return isinstance(model, DensityModel)


KIND = Kind(
    "another likelihood than the normal",
    _takes,
    versions={
        "Preparation": "fiml.fitting.prepare.FunctionPreparation",
        **in_folder("fiml.kinds.density", Search="search.DensitySearch"),
    },
)
