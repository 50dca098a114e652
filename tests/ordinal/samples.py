"""Data and models that the ordinal tests share. Few shapes, since each one compiles."""

import numpy as np
import pandas as pd

import fiml

ITEMS = ["N1", "N2", "N3", "N4"]
ONE = "f =~ N1 + N2 + N3 + N4"
CUTS = [-0.5, 0.6]


def bfi():
    return fiml.datasets.load("bfi")[:600]


def answers(n=300, seed=1, missing=0.15, cuts=CUTS, loading=0.7):
    """Items N1 to N4, with a continuous x, a group g, clusters and weights."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n, 1))
    responses = loading * factor + np.sqrt(1 - loading**2) * rng.standard_normal((n, 4))
    values = np.column_stack([np.searchsorted(cuts, responses), 10 + 2 * factor + 3 * rng.standard_normal((n, 1))])
    frame = pd.DataFrame(np.where(rng.random(values.shape) < missing, np.nan, values), columns=[*ITEMS, "x"])
    return frame.assign(g=np.arange(n) % 2, cluster=np.arange(n) // 5, w=rng.integers(1, 4, n))
