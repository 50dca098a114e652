"""The functions that compare fits."""

from typing import Any, Unpack

import pandas as pd

from fiml.api.choices import InvarianceOptions
from fiml.api.result import Fit
from fiml.common.errors import FimlError
from fiml.common.front import record_of
from fiml.fitting.comparison import nested_tests
from fiml.fitting.invariance import invariance_tests
from fiml.fitting.prepare import AnyModel
from fiml.fitting.settings import settings_from


def compare(restricted: Fit, full: Fit, *others: Fit) -> pd.DataFrame:
    """Compare nested models that were fitted to the same data, by likelihood-ratio and score tests.

    The tests take their robust forms if the fits have robust standard errors. The fits may be given in any order.

    Args:
        restricted: The fit of the model with more restrictions.
        full: The fit of the model in which it is nested.
        *others: Further fits, for a sequence of nested models.

    Returns:
        A DataFrame with a row for each model, from the least restricted down. Two models are indexed as `full` and
            `restricted`, and more as `model 1`, `model 2` and so on, by their places in the call. Each is tested
            against the one above it, on `df_diff` degrees of freedom. The likelihood-ratio test is in `chisq_diff` and
            `p_value`, scaled as in Satorra and Bentler (2001) if it is robust. The score test, which keeps its level in
            small samples, is in `score_diff` and `p_value_score`. Ordinal models have no score test; under WLSMV, the
            test is Satorra's (2000), scaled and shifted.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> full = fiml.fit("chl ~ age + bmi", data)
        >>> restricted = fiml.fit("chl ~ age + 0*bmi", data)
        >>> fiml.compare(restricted, full).loc["restricted", ["chisq_diff", "df_diff", "p_value"]].round(3).to_dict()
        {'chisq_diff': 10.957, 'df_diff': 1.0, 'p_value': 0.001}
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


def invariance(
    model: AnyModel, data: Any, group: str | None = None, **options: Unpack[InvarianceOptions]
) -> pd.DataFrame:
    """Test measurement invariance across groups, with the configural, metric, scalar and strict models.

    The metric model holds the loadings equal, the scalar model the intercepts too, and the strict model also the
    residual variances. With ordinal items, equal thresholds come before the metric step, and a step that tests nothing
    is left out.

    Args:
        model: A factor model, the same for all groups, in any form that `fit` takes.
        data: The data, in any form that `fit` takes.
        group: The column that defines the groups. It is not needed for a dict of `SummaryStatistics`.
        **options: The options of `fit`, except `group_equal`. Parameters in `group_partial` stay free at every step.

    Returns:
        A DataFrame with a row for each step, indexed by its name, and tested against the step before. It has the
            columns of `compare`, and fit indices such as `cfi`, `rmsea` and `srmr`.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("holzinger_holes")
        >>> steps = fiml.invariance("visual =~ x1 + x2 + x3", data, group="school")
        >>> steps["p_value"].dropna().round(3).to_dict()
        {'metric': 0.923, 'scalar': 0.0, 'strict': 0.731}
    """
    settings = settings_from({"group": group, **options})
    return invariance_tests(model, data, settings)
