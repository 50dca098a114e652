"""Which columns an imputation takes, and as what."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import listing
from fiml.data.files.formats import open_source
from fiml.data.frames import numeric_columns
from fiml.data.reading import read_sample
from fiml.data.request import Reading, Request
from fiml.data.source import SAVED_INDEX, column_names
from fiml.fitting.settings import Settings
from fiml.imputation.columns import NOMINAL, ORDERED, Column, may_be_categories, numbered_rows
from fiml.numerics.arrays import Array, unit_diagonal

SPARE_ROWS = 5  # beyond the number of variables, before a complete categorical column is taken in by default


@dataclass(frozen=True)
class Naming:
    """What the user says of the columns."""

    variables: Sequence[str] = ()
    ordered: Sequence[str] = ()
    categorical: Sequence[str] = ()
    waves: Sequence[str] = ()


@dataclass(frozen=True)
class Choice:
    names: list[str]
    categories: dict[str, Column]  # those of the columns that are not numbers
    is_chained: bool  # or else the model is multivariate normal, with categorical columns as predictors alone
    notes: list[str] = field(default_factory=list)


def choose(tidy: pd.DataFrame, naming: Naming, settings: Settings, method: str) -> Choice:
    tidy, source = tidy.set_axis(column_names(tidy.columns), axis=1), open_source(tidy)
    for option, names in vars(naming).items():
        for name in names:
            source.find(name, f" in {option}=" if option != "variables" else "")
    design = [name for name in (settings.group, settings.cluster) if name is not None]
    kinds = dict.fromkeys(naming.categorical, NOMINAL) | dict.fromkeys(naming.ordered, ORDERED)
    if both := [name for name in naming.ordered if name in naming.categorical]:
        raise FimlError(f"{both[0]!r} is in both ordered= and categorical=. Choose one.")
    named = list(dict.fromkeys([*naming.variables, *kinds, *naming.waves]))
    if clash := [name for name in design if name in named]:
        what = "groups" if clash[0] == settings.group else "clusters"
        raise FimlError(f"{clash[0]!r} defines the {what}, so it cannot be a variable too.")
    unique = [name for name in tidy.columns[~tidy.columns.duplicated(keep=False)] if name and name not in design]
    candidates = named if naming.variables else [name for name in unique if not SAVED_INDEX.fullmatch(name)]
    categories = {
        name: Column.of_categories(name, tidy[name], settings.reading.missing(name), kinds.get(name, ""))
        for name in candidates
        if name in kinds or may_be_categories(tidy[name])
    }
    if unfit := [name for name in named if name in categories and categories[name].obstacle]:
        raise FimlError(
            f"{unfit[0]!r} {categories[unfit[0]].obstacle}, so it cannot be imputed as categories. Leave it out."
        )
    if wrong := [name for name in naming.waves if name in categories]:
        raise FimlError(f"The wave {wrong[0]!r} is categorical, and a reference arm's course needs numbers.")
    holed = [name for name, column in categories.items() if column.missing.any() and not column.obstacle]
    if method == "ml" and (kinds or settings.cluster):
        raise FimlError(f'{"cluster=" if settings.cluster else "Imputing categories"} needs method="posterior".')
    is_chained = method == "posterior" and bool(holed or kinds or settings.cluster)
    if naming.variables:
        return Choice(named, {name: categories[name] for name in named if name in categories}, is_chained)
    taken = [name for name in categories if name in holed or name in kinds] if is_chained else []
    return _by_default(tidy, categories, taken, design, settings.group, is_chained)


def _by_default(
    tidy: pd.DataFrame,
    categories: dict[str, Column],
    taken: list[str],
    design: list[str],
    group: str | None,
    is_chained: bool,
) -> Choice:
    """Numeric columns, but for complete ones that are constant and so tell nothing; and usable categorical ones."""
    constant = {name for name, column in tidy.items() if column.notna().all() and column.nunique() == 1}
    has_numbers = not taken or any(kind.kind in "fiu" for kind in tidy.dtypes)
    numeric = [
        name for name in (numeric_columns(tidy) if has_numbers else []) if name not in (*design, *constant, *taken)
    ]
    left = {name: column.obstacle for name, column in categories.items() if column.obstacle and name not in constant}
    if is_chained:
        left |= dict.fromkeys(
            numbered_rows(tidy, [name for name in numeric if tidy[name].ndim == 1]), "numbers the rows"
        )
        numeric = [name for name in numeric if name not in left]
    if holed := [
        str(name) for name, column in tidy.items() if column.isna().any() and name not in (*numeric, *taken, *design)
    ]:
        usable = any(name in categories and name not in left for name in holed)
        why = (
            'categories are imputed only by method="posterior"'
            if usable
            else "it holds neither numbers nor a few categories"
        )
        warn(f"{listing(holed)} has missing values, which stay missing: {why}.")
    if not numeric and not taken:
        raise FimlError("The data have no numeric columns that vary.")
    complete = [name for name, column in categories.items() if name not in taken and not column.missing.any()]
    names = [*numeric, *taken, *_informative(tidy, numeric, complete, group)]
    notes = [f"{name!r} {reason}, and was left alone." for name, reason in left.items()]
    return Choice(names, {name: categories[name] for name in names if name in categories}, is_chained, notes)


def _informative(tidy: pd.DataFrame, numeric: list[str], complete: list[str], group: str | None) -> list[str]:
    """Those of the complete categorical columns whose levels the data can tell apart."""
    chosen: list[str] = []
    for name in complete:
        try:
            names = [*numeric, *chosen, name]
            sample = read_sample(open_source(tidy), Request(names, names, group), Reading())
        except FimlError:  # identifiers, free text and constants
            continue
        added = len(sample.dummies.get(name, [name]))
        if all(
            _can_be_told_apart(sample.rows.values[sample.rows.group == place], added)
            for place in range(len(sample.groups))
        ):
            chosen.append(name)
    return chosen


def _can_be_told_apart(values: Array, added: int) -> bool:
    """Whether the last columns add their number to the complete ones' rank, in the rows that have each variable."""
    seen = ~np.isnan(values)
    complete = values[:, seen.all(axis=0)]
    for rows in np.unique(seen, axis=1).T:
        centred = complete[rows] - complete[rows].mean(axis=0) if rows.any() else complete[:0]
        products = unit_diagonal(centred.T @ centred)
        before = np.linalg.matrix_rank(products[:-added, :-added], 1e-9) if len(products) > added else 0
        if rows.sum() < values.shape[1] + SPARE_ROWS or np.linalg.matrix_rank(products, 1e-9) < before + added:
            return False
    return True
