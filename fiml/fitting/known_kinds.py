"""The list of the kinds of model."""

from collections.abc import Iterator
from functools import cache
from importlib import import_module

from fiml.fitting.settings import Settings
from fiml.model.function_model import FunctionModel
from fiml.model.kind import Kind
from fiml.model.syntax import Syntax

# Modules that each define a `KIND`. The first kind that takes a model has it.
KINDS = [
    "fiml.kinds.density.kind",
    "fiml.kinds.moment_function.kind",
    "fiml.kinds.two_level.kind",
    "fiml.kinds.factored.kind",
    "fiml.kinds.wlsmv.kind",
    "fiml.kinds.ordinal.kind",
    "fiml.kinds.normal.kind",
]


def every_kind() -> Iterator[Kind]:
    return map(_kind_in, KINDS)


def kind_of(model: Syntax | FunctionModel, settings: Settings) -> Kind:
    return next(kind for kind in every_kind() if kind.takes(model, settings))


@cache
def _kind_in(module: str) -> Kind:
    return import_module(module).KIND
