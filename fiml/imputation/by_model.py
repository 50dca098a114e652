"""Imputing from the analysis model itself, so that the draws agree with it (Bartlett et al. 2015)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from fiml.common.errors import FimlError, warn
from fiml.common.words import listing, suggestion
from fiml.data.frames import MEND_STRAY_WORDS, Table
from fiml.data.request import Reading
from fiml.data.selection import Original, check_shiftable
from fiml.data.source import FrameSource, Source, column_names
from fiml.fitting.known_kinds import kind_of
from fiml.fitting.prepare import describe
from fiml.fitting.settings import Settings
from fiml.imputation.choosing import Naming, design_of, named_columns
from fiml.imputation.columns import NOMINAL, ORDERED, Column, may_be_categories
from fiml.imputation.departures import Departure
from fiml.imputation.reading import read_weights
from fiml.imputation.records import Completion, Plan
from fiml.model.syntax import Syntax

WEIGHTS = ".fiml weights"  # the column in which a model is given the weights


class ModelImputer:
    """Imputes from a model. A kind of model that can do so has its own version."""

    def __init__(self, syntax: Syntax, settings: Settings, auxiliary: Sequence[str]) -> None:
        """The `auxiliary` columns are not in the model, but are imputed too, and help to impute the others."""
        self.syntax, self.settings, self.auxiliary = syntax, settings, auxiliary

    def complete(self, source: Source, plan: Plan) -> Completion:
        """Impute under missing at random. The mark lists the columns that were drawn as `normal`."""
        raise NotImplementedError


def imputation_model(model: Any) -> Syntax:
    syntax, settings = describe(model), Settings(products="exact")
    if not isinstance(syntax, Syntax) or kind_of(syntax, settings).version_of(ModelImputer) is ModelImputer:
        raise FimlError(
            "model= takes a model in syntax, without level: blocks. For two levels, leave it out and impute with "
            "cluster=."
        )
    return syntax


def columns_of(syntax: Syntax) -> list[str]:
    parts = (part for name in syntax.roles.observed for part in syntax.products.get(name, [name]))
    return [name for name in dict.fromkeys(parts) if name not in syntax.roles.latent]


def by_model(
    table: Table, frame: pd.DataFrame, tidy: pd.DataFrame, naming: Naming, settings: Settings, plan: Plan
) -> Completion:
    assert plan.model is not None
    syntax, design = plan.model, design_of(settings)
    if clash := [name for name in naming.variables if name in syntax.roles.latent]:
        raise FimlError(f"{clash[0]!r} in variables= is a factor of the model. Rename the column or the factor.")
    names = list(dict.fromkeys([*naming.model, *named_columns(tidy, naming, settings)]))
    for name, stray in table.stray_words():
        if name in names and name not in naming.categorical:
            raise FimlError(f"{stray}. {MEND_STRAY_WORDS}")
    tidy = tidy.set_axis(column_names(tidy.columns), axis=1)
    added = _added_families(tidy, names, naming, settings)
    of_model = replace(settings, family={**settings.family, **added}, products="exact", reading=Reading())
    data = tidy.loc[:, tidy.columns.isin([*names, *design])]
    if settings.weights is not None:
        data = data.assign(**{WEIGHTS: read_weights(table.source_of(data), of_model)})
        of_model = replace(of_model, weights=WEIGHTS)
    for caveat in table.caveats([*names, *design]):
        warn(caveat)
    imputer = kind_of(syntax, of_model).version_of(ModelImputer)
    found = imputer(syntax, of_model, names[len(naming.model) :]).complete(FrameSource(data), plan)
    _shift(found, plan.departure, Original(frame, settings.reading.of_frames))
    notes = [*found.notes]
    if holed := [str(name) for name, column in tidy.items() if column.isna().any() and name not in (*names, *design)]:
        notes.append(
            f"{listing(holed)} took no part, so any missing values there stay missing. To impute columns that the "
            "model lacks, and from them, name them in variables=."
        )
    return replace(found, notes=notes, mark=found.mark | {"variables": names, "named": True})


def _added_families(tidy: pd.DataFrame, names: Sequence[str], naming: Naming, settings: Settings) -> dict[str, str]:
    """A family for each column that must be imputed as its own categories, or is text that a model must predict."""
    kinds = dict.fromkeys(naming.categorical, NOMINAL) | dict.fromkeys(naming.ordered, ORDERED)
    if both := [name for name in kinds if name in settings.family]:
        option = "ordered" if kinds[both[0]] == ORDERED else "categorical"
        raise FimlError(f"{both[0]!r} is in both family= and {option}=. Choose one.")
    found = {}
    for name in names:
        given = tidy.iloc[:, [*tidy.columns].index(name)]
        if name in settings.family or not (name in kinds or may_be_categories(given)):
            continue
        column = Column.of_categories(name, given, Reading().missing(name), kinds.get(name, ""))
        is_typed = isinstance(given.dtype, pd.CategoricalDtype)
        is_numerals = name not in kinds and not is_typed and not column.words
        # A complete column of the model is taken as the analysis takes it.
        if is_numerals or (name in naming.model and name not in kinds and not column.missing.any()):
            continue
        if column.obstacle:
            raise FimlError(f"{name!r} {column.obstacle}, so it cannot be imputed as categories. Leave it out.")
        found[name] = "binomial" if len(column.levels) == 2 else "ordinal" if column.kind == ORDERED else "multinomial"
    return found


def _shift(found: Completion, departure: Departure, original: Original) -> None:
    """Add each shift to its column's imputed values, in place."""
    names, picked = [column.name for column in found.columns], original.picked(departure.where, found.values.shape[1])
    for name, shift in departure.shift.items():
        if name not in names:
            raise FimlError(f"{name!r} in shift= is not a column that is imputed. {suggestion(name, names)}")
        missing = found.columns[names.index(name)].missing
        check_shiftable(name, missing, picked, departure.where)
        if name not in found.mark["normal"]:
            raise FimlError(
                f"With model=, shift= takes only columns that are imputed as normal, and {name!r} is not. To shift "
                "the log odds of categories, impute without model=."
            )
        found.values[:, picked & missing, names.index(name)] += shift
