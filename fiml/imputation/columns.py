"""The columns that an imputation takes, each as numbers or as the numbers of its categories."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.cells import MissingCodes, as_text, number
from fiml.data.coding import is_numeric, labels
from fiml.data.stacks import SAME
from fiml.numerics.arrays import Array

NUMERIC, ORDERED, NOMINAL = "numeric", "ordered", "nominal"
IDENTIFIER = re.compile(r"(.*[_. ])?(id|nr|no|number)|id[_. ].*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    name: str
    values: Array  # NaN is missing, and categories count from 0
    kind: str = NUMERIC
    levels: tuple[str, ...] = ()
    is_matched: bool = False  # whether its numbers are imputed by predictive mean matching

    @property
    def missing(self) -> Array:
        return np.isnan(self.values)

    @classmethod
    def of_categories(cls, name: str, column: pd.Series, missing: MissingCodes, kind: str = "") -> Column:
        """Read a categorical column, keeping only the categories that occur.

        Without a `kind`, booleans and ordered categoricals are ordered, and the rest are nominal.
        """
        codes, found = labels(column, missing)
        typed, order = isinstance(column.dtype, pd.CategoricalDtype), None
        if typed and column.cat.ordered:
            order = [text for text in map(as_text, column.cat.categories) if text in found]
        elif sorted(text.lower() for text in found) == ["false", "true"]:
            order = sorted(found, key=str.lower)
        elif kind and all(number(text) is not None for text in found):
            order = sorted(found, key=lambda text: number(text) or 0.0)
        if kind == ORDERED and order is None:
            raise FimlError(
                f"{name!r} in ordered= holds text with no order, such as {found[0][:60]!r}. Recode it as numbers, or "
                "type it as an ordered category."
            )
        levels = list(dict.fromkeys(order or sorted(found)))
        place = {text: float(index) for index, text in enumerate(levels)}
        values = np.array([*map(place.__getitem__, found), np.nan])[codes]
        return cls(name, values, kind or (ORDERED if order else NOMINAL), tuple(levels))

    @property
    def words(self) -> list[str]:
        """The categories that are not numbers."""
        return [level for level in self.levels if number(level) is None]

    def doubts(self, given: pd.Series) -> Iterator[str]:
        """Yield a warning if a declared category counts as missing, which a user may not expect."""
        if isinstance(given.dtype, pd.CategoricalDtype) and len(blanked := given[self.missing].dropna().unique()):
            yield f"The category {listing(map(as_text, blanked))} of {self.name!r} counts as missing, and was imputed."

    def of_clusters(self, rows: Array, cluster: Array) -> Array | None:
        """Each cluster's value, if the column is constant within the clusters of these rows. Otherwise None."""
        values, by_cluster = self.values[rows], np.full(cluster.max() + 1, np.nan)
        seen = ~np.isnan(values)
        by_cluster[cluster[seen]] = values[seen]
        same = not seen.any() or np.abs(by_cluster[cluster[seen]] - values[seen]).max() <= SAME * values[seen].std()
        return by_cluster if same else None

    @property
    def obstacle(self) -> str:
        """The reason why the column cannot be treated as categorical, or "" if it can."""
        count, rows = len(self.levels), int((~self.missing).sum())
        if count < 2:
            return "has only one value" if count else "is wholly missing"
        many = count > limits.DUMMY_LEVELS or (self.kind == NOMINAL and count > max(5, rows / 2))
        return f"has {count:,} different values, like an identifier or free text" if many else ""

    def filled(self, given: pd.Series, values: Array) -> pd.Series | Array:
        """The column with imputed values filled in. A category is copied from a row that has it, to keep the dtype."""
        if self.kind == NUMERIC:
            return np.where(self.missing, values, self.values)
        donors = np.unique(np.nan_to_num(self.values, nan=len(self.levels)), return_index=True)[1]
        source, new = np.arange(len(given)), self.missing & ~np.isnan(values)
        source[new] = donors[values[new].astype(int)]
        return given.take(source).set_axis(given.index)


def may_be_categories(column: pd.Series) -> bool:
    return not is_numeric(column) and column.dtype.kind not in "mMc"


def numbered_rows(tidy: pd.DataFrame, names: Collection[str]) -> list[str]:
    """Complete columns of whole numbers that all differ, and either count the rows or are named as identifiers."""

    def identifies(name: str) -> bool:
        values = tidy[name].to_numpy(float, na_value=np.nan)
        distinct = np.isfinite(values).all() and (values % 1 == 0).all() and len(np.unique(values)) == len(values)
        return bool(distinct and (np.ptp(values) == len(values) - 1 or IDENTIFIER.fullmatch(name)))

    return [name for name in names if identifies(name)]
