"""What a fit was made from. It is all that a saved fit needs, beside its estimates."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiml.data.sample import Sample
from fiml.data.statistics import SummaryStatistics, as_statistics
from fiml.fitting.prepare import AnyModel, parsed, preparation_of
from fiml.fitting.search import Search
from fiml.fitting.settings import OPTIONS, settings_from
from fiml.model.function_model import FunctionModel
from fiml.model.source import model_text
from fiml.model.syntax import Syntax


@dataclass(frozen=True)
class Recipe:
    """The model, options and data as they were at the time of the fit, whatever has become of them since."""

    model: str | FunctionModel | Syntax  # a path model is its text
    options: dict[str, Any]  # any that are absent had their defaults
    sample: Sample  # as it was read, before the model dropped any rows
    statistics: dict[str, SummaryStatistics] | None  # by group, if they stood in for rows


def search_and_recipe(model: AnyModel, data: Any, options: Mapping[str, Any]) -> tuple[Search, Recipe]:
    given = {
        name: list(value) if isinstance(value, Iterator) else value
        for name, value in options.items()
        if name not in OPTIONS or value is not OPTIONS[name]
    }
    settings = settings_from(given)
    source = model if isinstance(model, FunctionModel | Syntax) else model_text(model)
    preparation = preparation_of(parsed(source) if isinstance(source, str) else source, settings)
    sample, statistics = preparation.sample_of(data), as_statistics(data)
    return preparation.search(data, sample), Recipe(source, _copied(given), sample, statistics and deepcopy(statistics))


def _copied(value: Any) -> Any:
    """A copy of an option's value, in which every collection is a dict or a list, and every number is Python's."""
    if isinstance(value, Mapping):
        return {key: _copied(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_copied, value)) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else value
