"""Which columns an imputation takes, and as what."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fiml.common import limits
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
FEW_UNSEEN = 0.05


@dataclass(frozen=True)
class Naming:
    """What the user says of the columns."""

    variables: Sequence[str] = ()
    ordered: Sequence[str] = ()
    categorical: Sequence[str] = ()
    waves: Sequence[str] = ()
    matching: Sequence[str] = ()
    model: Sequence[str] = ()

    @property
    def named(self) -> list[str]:
        return list(
            dict.fromkeys([*self.variables, *self.categorical, *self.ordered, *self.waves, *self.matching, *self.model])
        )


@dataclass(frozen=True)
class Choice:
    names: list[str]
    categories: dict[str, Column]  # those of the columns that are not numbers
    is_chained: bool  # or else the model is multivariate normal, with categorical columns as predictors alone
    notes: list[str] = field(default_factory=list)


def design_of(settings: Settings) -> dict[str, str]:
    """The columns that describe the sample, each with what it defines."""
    roles = {settings.weights: "weights", settings.cluster: "clusters", settings.group: "groups"}
    return {name: role for name, role in reversed(roles.items()) if name is not None}


def named_columns(tidy: pd.DataFrame, naming: Naming, settings: Settings) -> list[str]:
    """The columns that the options name, once checked. The weights take part anyway, and are not listed."""
    source, design = open_source(tidy), design_of(settings)
    for option, names in vars(naming).items():
        for name in names:
            source.find(name, f" in {option}=" if option != "variables" else "")
    if both := [name for name in naming.ordered if name in naming.categorical]:
        raise FimlError(f"{both[0]!r} is in both ordered= and categorical=. Choose one.")
    variables, model = (
        [name for name in names if name != settings.weights] for names in (naming.variables, naming.model)
    )
    named = replace(naming, variables=variables, model=model).named
    if clash := [name for name in design if name in named]:
        raise FimlError(f"{clash[0]!r} defines the {design[clash[0]]}, so it cannot be a variable too.")
    return named


def choose(tidy: pd.DataFrame, naming: Naming, settings: Settings, method: str) -> Choice:
    named, design = named_columns(tidy, naming, settings), list(design_of(settings))
    tidy = tidy.set_axis(column_names(tidy.columns), axis=1)
    kinds = dict.fromkeys(naming.categorical, NOMINAL) | dict.fromkeys(naming.ordered, ORDERED)
    unique = [name for name in tidy.columns[~tidy.columns.duplicated(keep=False)] if name and name not in design]
    candidates = named if naming.variables else [name for name in unique if not SAVED_INDEX.fullmatch(name)]
    categories = {
        name: Column.of_categories(name, tidy[name], settings.reading.missing(name), kinds.get(name, ""))
        for name in candidates
        if name in kinds or may_be_categories(tidy[name])
    }
    for name in named:  # numbers that were kept as text for their leading zeros, say
        if name in categories and name not in kinds and categories[name].obstacle and not categories[name].words:
            del categories[name]
    if unfit := [name for name in named if name in categories and categories[name].obstacle]:
        raise FimlError(
            f"{unfit[0]!r} {categories[unfit[0]].obstacle}, so it cannot be imputed as categories. Leave it out."
        )
    if wrong := [name for name in naming.waves if name in categories]:
        raise FimlError(f"The wave {wrong[0]!r} is categorical, and a reference arm's course needs numbers.")
    if wrong := [name for name in naming.matching if name in categories]:
        raise FimlError(
            f"{wrong[0]!r} is imputed as categories, which are always ones that occur. Leave it out of matching=."
        )
    if method == "ml" and (kinds or settings.cluster):
        raise FimlError(f'{"cluster=" if settings.cluster else "Imputing categories"} needs method="posterior".')
    usable, may_chain = (
        {name: column for name, column in categories.items() if not column.obstacle},
        method == "posterior",
    )
    taken = [name for name, column in usable.items() if may_chain and (column.missing.any() or name in kinds)]
    complete = [name for name, column in usable.items() if name not in taken and not column.missing.any()]
    left = {name: column.obstacle for name, column in categories.items() if column.obstacle}
    numeric = [name for name in named if name not in categories]
    if not naming.variables:
        numeric = list(dict.fromkeys([*_varying_numbers(tidy, [*design, *taken], bool(taken)), *numeric]))
    plain = _informative(tidy, numeric, complete, settings.group)
    # Only the chained equations' priors can take a level that some group, or some variable's observed rows, lack.
    others = [name for name in complete if name not in plain]
    sparse = [
        name for name in others if may_chain and _is_only_sparse(tidy, name, [*numeric, *taken, *plain], settings.group)
    ]
    is_chained = bool(taken or sparse or settings.cluster or naming.matching or settings.weights)
    if naming.variables and not named:
        raise FimlError("variables= names only the weights, so there is nothing to impute.")
    if naming.variables:
        return Choice(named, categories, is_chained)
    if is_chained:
        left |= dict.fromkeys(
            numbered_rows(tidy, [name for name in numeric if name in unique and name not in named]), "numbers the rows"
        )
    left |= {name: "has levels that the data cannot tell apart" for name in others if name not in sparse}
    names = [name for name in (*numeric, *taken, *plain, *sparse) if name not in left]
    _warn_of_holes(tidy, [*names, *design], left, usable)
    if not names or not (numeric or taken):
        raise FimlError("The data have no numeric columns that vary.")
    notes = [f"{name!r} {reason}, and was left alone." for name, reason in left.items()]
    return Choice(names, {name: categories[name] for name in names if name in categories}, is_chained, notes)


def _varying_numbers(tidy: pd.DataFrame, without: list[str], may_be_none: bool) -> list[str]:
    """The numeric columns not in `without`, except complete constant ones, which carry no information."""
    if may_be_none and not any(kind.kind in "fiu" for kind in tidy.dtypes):
        return []
    constant = {name for name, column in tidy.items() if column.notna().all() and column.nunique() == 1}
    return [name for name in numeric_columns(tidy) if name not in (*without, *constant)]


def _warn_of_holes(tidy: pd.DataFrame, used: list[str], left: dict[str, str], usable: dict[str, Column]) -> None:
    reasons: dict[str, list[str]] = {}
    for name in (str(name) for name, column in tidy.items() if column.isna().any() and name not in used):
        other = 'categories are imputed only by method="posterior"' if name in usable else "it cannot be modelled"
        reasons.setdefault(f"it {left[name]}" if name in left else other, []).append(name)
    for reason, names in reasons.items():
        warn(f"{listing(names)} {'has' if len(names) == 1 else 'have'} missing values, which stay missing: {reason}.")


def _is_only_sparse(tidy: pd.DataFrame, name: str, others: list[str], group: str | None) -> bool:
    """Whether a categorical column is usable although sparse.

    Neither the group nor another column with few values may determine it, and nearly every row's level must be observed
    with each variable in its group.

    No other column may determine it, and nearly every row's level must be observed with each variable in its group.
    """
    frame = tidy.loc[:, ~tidy.columns.duplicated()].reset_index(drop=True)
    level, arm = pd.factorize(frame[name])[0], pd.factorize(frame[group])[0] if group else np.zeros(len(frame), int)
    for other in (arm, *(pd.factorize(frame[other])[0] for other in others)):
        if (
            other.max() < min(limits.DUMMY_LEVELS, len(frame) / 2)
            and (pd.Series(level).groupby(other).nunique() == 1).all()
        ):
            return False
    seen = frame[others].notna()
    unseen = ~seen.groupby([arm, level]).transform("any")
    enough = seen[arm >= 0].groupby(arm[arm >= 0]).sum().min(axis=None) >= len(others) + level.max() + SPARE_ROWS
    return bool(enough and unseen.mean().max() <= FEW_UNSEEN)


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
