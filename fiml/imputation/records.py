"""What an imputation is asked for, and what each way of imputing gives."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fiml.imputation.columns import Column
from fiml.imputation.departures import Departure
from fiml.model.syntax import Syntax
from fiml.numerics.arrays import Array

WORST_R_HAT = 1.1
DIAGNOSTICS = ["variable", "group", "r_hat", "steps_between"]


@dataclass(frozen=True)
class Plan:
    method: str
    m: int
    prior_df: float
    seed: int
    departure: Departure
    model: Syntax | None = None  # the analysis that the draws must agree with


@dataclass(frozen=True)
class Completion:
    columns: list[Column]
    values: Array  # (m, rows, columns)
    diagnostics: pd.DataFrame
    notes: list[str]
    mark: dict[str, Any] = field(default_factory=dict)  # what `pool` should know of this way of imputing
