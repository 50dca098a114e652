"""Which rows a departure from missing at random applies to."""

import numpy as np

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.data.selection import Original, check_shiftable, same_value
from fiml.imputation.columns import NOMINAL, NUMERIC, Column
from fiml.imputation.departures import Departure
from fiml.imputation.reading import Data
from fiml.model.blocks import Block
from fiml.numerics.arrays import Array


def shifts_by_column(data: Data, departure: Departure, original: Original) -> dict[int, Array]:
    """The shift to add in each row, for each shifted column, keyed by the column's position."""
    found, names = {}, [column.name for column in data.columns]
    picked = original.picked(departure.where, len(data.group)) & (data.group >= 0)
    for name, shift in departure.shift.items():
        if name not in names:
            raise FimlError(f"{name!r} in shift= is not a column that is imputed. {suggestion(name, names)}")
        column = data.columns[data.place(name)]
        check_shiftable(name, column.missing, picked, departure.where)
        if column.kind == NOMINAL:
            raise FimlError(f"{name!r} has no order, so a shift has no direction. Make it boolean, or ordered.")
        found[data.place(name)] = shift * _shifted_rows(data, column, picked)
    return found


def _shifted_rows(data: Data, column: Column, picked: Array) -> Array:
    """Mark the rows to shift. A cluster-level value does not count as missing if any row of the cluster has it."""
    shifted = picked & column.missing
    for number, title in enumerate(data.groups):
        rows = data.group == number
        if column.kind != NUMERIC and shifted[rows].any() and len(np.unique(column.values[rows & ~column.missing])) < 2:
            raise FimlError(
                f"{column.name!r} has one category{Block(title).where}, so it has no odds there to shift. Impute "
                "without group=, so that the groups' column is a predictor."
            )
        cluster = None if data.cluster is None else np.unique(data.cluster[rows], return_inverse=True)[1]
        if cluster is not None and (by_cluster := column.of_clusters(rows, cluster)) is not None:
            shifted[rows] &= np.isnan(by_cluster)[cluster]
            if ((np.bincount(cluster, shifted[rows]) > 0)[cluster] != shifted[rows]).any():
                raise FimlError(
                    f"{column.name!r} has one value in each cluster, and where= picks only part of a cluster."
                )
    return shifted


def reference_arm(data: Data, departure: Departure) -> int | None:
    if departure.reference is None:
        return None
    found = [place for place, name in enumerate(data.groups) if same_value(name, departure.reference)]
    if not found:
        raise FimlError(f"The reference arm {departure.reference!r} is not one of the groups, {listing(data.groups)}.")
    if len(data.groups) < 2:
        raise FimlError(f"The reference arm {departure.reference!r} is the only group, so no row could follow it.")
    return found[0]
