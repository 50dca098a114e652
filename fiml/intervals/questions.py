"""The estimands that a table asks for, where they may depend on the sample's rows as well as on the parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, as_flag
from fiml.estimands.estimand import Estimand, parameters
from fiml.estimands.implied import moments
from fiml.estimands.standardized_solution import r_squared, standardized_parameters
from fiml.information.solution import Solution
from fiml.model.blocks import Block
from fiml.model.kind import Feature

Setting = Mapping[str, Any]  # a value for each of some variables
MOST_SETTINGS = 2_000


@dataclass(frozen=True)
class Questions:
    solution: Solution

    def standardized(self) -> list[Estimand]:
        table = self.solution.table
        return standardized_parameters(table) if table.has_paths else moments(table, (), None, True)

    def r_squared(self) -> list[Estimand]:
        return r_squared(self.solution.table)

    def predictions(self, outcome: str, setting: Setting, block: Block) -> list[Estimand]:
        """The outcome's mean, or each of its categories' probabilities, with some variables set."""
        raise self.solution.kind.refusal(Feature.PREDICTIONS)


def questions_of(solution: Solution) -> Questions:
    return solution.kind.version_of(Questions)(solution)


def table_estimands(solution: Solution, standardized: bool) -> list[Estimand]:
    if not as_flag("standardized", standardized):
        return parameters(solution.table)
    solution.kind.require(Feature.STANDARDIZED)
    return questions_of(solution).standardized()


def crossed(at: Any) -> list[Setting]:
    """Every combination of the values in `at`, with the last variable's changing fastest."""
    if not (at is None or hasattr(at, "items")):
        raise FimlError('at= maps variables to their values, as in {"arm": ["drug", "placebo"], "age": 40}.')
    lists, count = {}, 1
    for name, values in () if at is None else at.items():
        lists[name] = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not (count := count * len(lists[name])):
            raise FimlError(f"at= gives no value for {name!r}.")
    if count > MOST_SETTINGS:
        raise FimlError(f"The lists in at= make {count:,} combinations, and the limit is {MOST_SETTINGS:,}.")
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def with_settings(table: pd.DataFrame, settings: list[Setting]) -> pd.DataFrame:
    """Put a column for each variable that was set before the others. One with a usual column's name gets `at_`."""
    for place, name in enumerate(settings[0]):
        table.insert(place, f"at_{name}" if name in table else name, [setting[name] for setting in settings])
    return table
