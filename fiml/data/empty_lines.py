"""Telling a table's empty lines, such as Excel leaves below it, from people whose every value is missing."""

import numpy as np
from scipy import special

from fiml.numerics.arrays import Array

BY_CHANCE = 1e-3


def empty_lines(missing: Array) -> Array:
    """Mark the wholly empty rows that are blank lines rather than cases with every value missing.

    `missing` is a mask (rows, every column of the table). Empty rows are blank lines if some column, such as an
    identifier, is filled in all other rows; or if the columns' rates of missing values would hardly give so many empty
    rows, or so long a run of them at an end of the table.
    """
    empty = np.asarray(missing.all(axis=1))
    filled = np.flatnonzero(~empty)
    if not empty.any() or not len(filled) or (~missing).any(axis=0).sum() < 2:
        return np.zeros(len(missing), bool)
    chance = missing.mean(axis=0).prod()
    if (~missing[filled]).all(axis=0).any() or special.bdtrc(empty.sum() - 1, len(empty), chance) < BY_CHANCE:
        return empty
    place, inner = np.arange(len(empty)), missing[filled[0] : filled[-1] + 1].mean(axis=0).prod()
    return ((place < filled[0]) & (inner ** filled[0] < BY_CHANCE)) | (
        (place > filled[-1]) & (inner ** (len(empty) - 1 - filled[-1]) < BY_CHANCE)
    )
