"""New rows from a fitted ordinal model, spread evenly over its distribution."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from fiml.data.stacks import RowStack
from fiml.kinds.ordinal.likelihood.completions import Responses
from fiml.kinds.ordinal.likelihood.units import positions
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array

FEWEST_DRAWS = 2_048
DRAWS_FOR_A_PARAMETER = 32


def drawn_like(table: ParameterTable, group: int, inputs: Array, rows: RowStack) -> RowStack:
    """Seeded quasi-random rows whose patterns of missing values, and whose total weight, are those of `rows`."""
    (items, continuous), responses = positions(table, group), Responses.of(table, group, inputs)
    places, wanted = (
        np.concatenate([items, continuous]),
        DRAWS_FOR_A_PARAMETER * len(table.parameters) / len(table.blocks),
    )
    uniform = qmc.Sobol(len(places) + 1, seed=group).random_base2(int(np.ceil(np.log2(max(wanted, FEWEST_DRAWS)))))
    mean, cov = responses.given([], places)
    variances, axes = np.linalg.eigh(cov)
    values = np.full((len(uniform), rows.values.shape[2]), np.nan)
    # The first coordinates of a Sobol sequence are the most even, so the largest components get them.
    normal = special.ndtri(np.clip(uniform[:, :0:-1], 1e-9, 1 - 1e-9))
    values[:, places] = mean + normal * np.sqrt(np.maximum(variances, 0)) @ axes.T
    for item, thresholds in zip(items, responses.thresholds, strict=True):
        values[:, item] = np.searchsorted(thresholds, values[:, item])
    patterns = rows.present[0, rows.weights[0] > 0]
    patterns = patterns[np.lexsort(patterns.T)]
    values[~patterns[(uniform[:, 0] * len(patterns)).astype(int)]] = np.nan
    drawn = RowStack.of(values[None, :, 1:])
    return RowStack(
        drawn.values, drawn.pattern, drawn.observed, weight=np.full(len(values), len(patterns) / len(values))
    )
