"""Reading the sample that a model asks for, from rows or from summary statistics."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fiml.assessment.missingness import Missingness
from fiml.common.errors import FimlError, warn
from fiml.common.progress import working
from fiml.common.words import listing
from fiml.data.files.formats import open_source
from fiml.data.frames import MEND_STRAY_WORDS, numeric_columns, read_table
from fiml.data.reading import read_sample
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.screening import not_one_sample
from fiml.data.selection import Original
from fiml.data.statistics import as_statistics, statistics_sample
from fiml.fitting.settings import Settings
from fiml.fitting.unit_variables import UnitVariables
from fiml.model.syntax import Syntax


@working("Reading the data")
def read_data(
    data: Any, request: Request, settings: Settings, notes_on: Callable[[set[str]], Iterable[str]] | None = None
) -> Sample:
    """Read the sample. `notes_on` gives notes on the names of all the data's columns, those not asked for too."""
    if statistics := as_statistics(data):
        if settings.se == "satorra_bentler":
            raise FimlError('se="satorra_bentler" needs the data\'s rows, and summary statistics have none.')
        sample = statistics_sample(statistics, request)
        if given := [name for name, value in vars(settings.reading).items() if value is not None and np.size(value)]:
            sample.caveats.append(f"Summary statistics are not read from a file, so {listing(given)} had no effect.")
        return sample
    source = open_source(data, request.columns, settings.reading)
    sample = read_sample(source, request, settings.reading)
    sample.caveats.extend(not_one_sample(source, sample.n))
    if notes_on:
        sample.notes.extend(notes_on(set(source.names)))
    return replace(sample, original=Original.of(data, settings.reading))


def missingness_of(data: Any, names: list[str], settings: Settings) -> Missingness:
    """Describe the missing values of the named columns, or of all numeric columns if none is named."""
    if not names:
        table = read_table(data, settings.reading, design=[settings.group])
        data, names = (
            table.source_of(table.frame),
            [name for name in numeric_columns(table.frame) if name != settings.group],
        )
        for _, stray in table.stray_words():
            warn(f"{stray}, so it was left out. {MEND_STRAY_WORDS}")
    sample = read_data(data, Request(names, names, settings.group), settings)
    for caveat in sample.caveats:
        warn(caveat)
    return Missingness(sample, UnitVariables(sample).groups)


def unused_columns(model: Syntax, columns: set[str]) -> Iterator[str]:
    """Yield notes on factors, random slopes and labels that have a column's name, but do not refer to that column."""
    if shadowed := [name for name in (*model.roles.latent, *model.slopes) if name in columns]:
        yield f"{listing(shadowed)} is latent in the model; the column of that name was not used."
    uses = Counter(
        label for relation in model.relations for label in relation.modifiers.get("label", ()) if label in columns
    )
    uses.update(name for formula in model.formulas for name in formula.expression.names * 2)
    if lone := [label for label, count in uses.items() if count == 1]:
        yield f"Before a '*', {listing(lone)} is only a label. For an interaction, write a:b."
