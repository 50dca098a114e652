"""The functions that compare fits."""

from typing import Any

import pandas as pd

from fiml.api.result import Fit
from fiml.common.errors import FimlError
from fiml.common.front import record_of
from fiml.fitting.comparison import nested_tests
from fiml.fitting.invariance import invariance_tests
from fiml.fitting.prepare import AnyModel
from fiml.fitting.settings import settings_from


def compare(restricted: Fit, full: Fit, *others: Fit) -> pd.DataFrame:
    """Likelihood-ratio and score tests of nested models on the same data, in their robust forms if the errors are.

    Returns:
        One row for each model, from the least restricted down, each tested against the one above it: by the
            likelihood ratio in `chisq_diff` and `p_value`, scaled as in Satorra and Bentler (2001) if robust; and by
            the score test, which keeps its level in small samples, in `score_diff` and `p_value_score`.
            Ordinal models have no score test; under WLSMV, the test is Satorra's (2000), scaled and shifted.
    """
    fits = (restricted, full, *others)
    if not all(isinstance(fit, Fit) for fit in fits):
        raise FimlError("compare() takes the results of fiml.fit().")
    names = [f"model {place + 1}" for place in range(len(fits))] if others else ["restricted", "full"]
    records = zip(names, map(record_of, fits), strict=True)
    table = nested_tests(dict(sorted(records, key=lambda pair: pair[1].measures.restrictions)))
    if table.index[0] == "restricted":
        table.index = pd.Index(["full", "restricted"], name="model")
    return table


def invariance(model: AnyModel, data: Any, group: str | None = None, **options: Any) -> pd.DataFrame:
    """Fit the configural, metric, scalar and strict models, and test each against the one before.

    Takes the options of `fit` but `group_equal`; `group_partial` exempts parameters from the whole ladder. With
    ordinal items, equal thresholds come before the metric step, and a step that tests nothing is left out.
    """
    settings = settings_from({"group": group, **options})
    return invariance_tests(model, data, settings)
