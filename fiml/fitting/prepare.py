"""Bringing a model and its data together."""

from collections import Counter
from collections.abc import Iterator, Sequence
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
from fiml.data.subsets import complete_rows, rows_with_predictors, without_variables
from fiml.fitting.incomplete_predictors import remark_on_incomplete_predictors
from fiml.fitting.search import Search
from fiml.fitting.settings import Settings
from fiml.fitting.unit_variables import UnitVariables
from fiml.kinds.moment_function.model import MomentModel, check_at_start
from fiml.kinds.ordinal.categories import with_categories
from fiml.kinds.ordinal.preparation import (
    PAIRWISE,
    given_predictors,
    ordinal_notes,
    ordinal_variables,
    refuse_idle_options,
)
from fiml.kinds.two_level.preparation import for_levels, refuse_with_levels
from fiml.model.defaults import Defaults
from fiml.model.dummies import expand_dummies
from fiml.model.function_model import FunctionModel, function_table
from fiml.model.source import ModelText, model_text
from fiml.model.specification import Specification
from fiml.model.syntax import Syntax, parse
from fiml.model.table import ParameterTable
from fiml.model.table_building import absent_variables, build_table

AnyModel = ModelText | FunctionModel | Syntax


def prepare(model: AnyModel, data: Any, settings: Settings) -> tuple[Specification, Sample]:
    described = describe(model)
    check_clusters(described, settings)
    sample = read_data(data, request_for(described, settings), settings, described)
    if has_levels(described):
        specification = specify(described, settings, sample.groups, sample.dummies)
        sample = for_levels(sample, specification.table, settings.listwise)
    elif isinstance(described, Syntax) and ordinal_variables(described, settings):
        specification, sample = _with_ordinal(described, sample, settings)
    else:
        specification = specify(described, settings, sample.groups, sample.dummies)
        statistics = as_statistics(data)
        if statistics and any(group.means is None for group in statistics.values()):
            specification = replace(specification, table=_without_means(specification.table))
        sample = for_table(sample, specification.table, settings)
    if not (specification.is_normal or has_levels(described)) and settings.se in ("expected", "satorra_bentler"):
        raise FimlError(f'se="{settings.se}" needs the normal likelihood. Leave out se=, or use se="robust".')
    if isinstance(described, Syntax):
        sample.caveats.extend(_products_with_holes(described, sample))
        remark_on_incomplete_predictors(specification.table, sample)
    if settings.se in ("expected", "satorra_bentler") and sample.missing_values.any():
        if settings.se == "satorra_bentler":
            raise FimlError(
                'se="satorra_bentler" needs complete data. Use se="robust", which keeps every row, or add '
                'missing="listwise".'
            )
        sample.caveats.append(
            "The expected information is right only if values are missing completely at random. The default, "
            'se="observed", '
            "needs them only to be missing at random."
        )
    return specification, sample


def has_levels(model: Syntax | FunctionModel) -> bool:
    return isinstance(model, Syntax) and model.has_levels


def check_clusters(model: Syntax | FunctionModel, settings: Settings) -> None:
    if has_levels(model):
        refuse_with_levels(settings)
        if settings.cluster is None:
            raise FimlError("A model with level: blocks needs cluster=, the column that names each row's cluster.")
    elif settings.cluster is not None and settings.se in ("expected", "satorra_bentler"):
        raise FimlError(
            f'se="{settings.se}" cannot go with cluster=, whose errors are always the sandwich. Leave out se=.'
        )


def _with_ordinal(model: Syntax, sample: Sample, settings: Settings) -> tuple[Specification, Sample]:
    """The rows come first, since the categories that are left in them decide the thresholds."""
    expanded, defaults = _with_dummies(model, settings, sample.dummies)
    named, observed = ordinal_variables(model, settings), [*expanded.roles.observed, *defaults.auxiliary]
    ordered = [name for name in observed if name in named]
    sample = _cut_to(sample, list(dict.fromkeys(observed)), absent_variables(expanded, sample.groups), settings)
    if settings.estimator == "wlsmv":
        predictors = set(expanded.roles.exogenous) - set(ordered)
        sample = rows_with_predictors(sample, predictors, "WLSMV", 'estimator="ml" would keep them.')
    sample = with_categories(sample, ordered)
    sample.notes.extend(ordinal_notes(expanded, named, ordered))
    if settings.estimator == "wlsmv" and sample.missing_values.any():
        sample.notes.append(PAIRWISE)
    labels = {variable: sample.category_names(variable[0], codes) for variable, codes in sample.categories.items()}
    settings = replace(settings, responses=replace(settings.responses, categories=labels))
    specification = specify(model, settings, sample.groups, sample.dummies)
    return (given_predictors(specification, sample) if settings.estimator == "wlsmv" else specification), sample


def for_table(sample: Sample, table: ParameterTable, settings: Settings) -> Sample:
    """The variables in the model's order, and only the values and rows that it uses."""
    return _cut_to(sample, table.observed, table.absent, settings)


def _cut_to(sample: Sample, observed: list[str], absent: set[tuple[str, int]], settings: Settings) -> Sample:
    sample = sample.reordered(observed)
    if absent:
        sample = without_variables(sample, absent)
    return complete_rows(sample) if settings.listwise else sample


def _products_with_holes(model: Syntax, sample: Sample) -> Iterator[str]:
    if not model.products:
        return
    missing = dict(zip(sample.variables, sample.missing_values, strict=True))
    if names := [name for name in model.products if any(missing[part] for part in sample.dummies.get(name, [name]))]:
        yield (
            f"The product {listing(names)} has missing values, and is not normal. It is treated as a variable of its "
            "own, "
            "which holds if its parts are missing completely at random, but can bias the slopes if they are only "
            "missing at "
            'random. Use se="robust" or the jackknife.'
        )


def search_for(model: AnyModel, data: Any, settings: Settings) -> Search:
    specification, sample = prepare(model, data, settings)
    if specification.table.has_levels:
        from fiml.kinds.two_level.level_variables import LevelVariables
        from fiml.kinds.two_level.search import TwoLevelSearch

        return TwoLevelSearch(specification, LevelVariables(sample, table=specification.table), settings.se)
    if specification.table.ordered:
        from fiml.kinds.ordinal.search import SEARCHES

        return SEARCHES[specification.estimator](specification, UnitVariables(sample), settings.errors)
    return Search(specification, UnitVariables(sample, specification.is_normal), settings.errors)


def describe(model: AnyModel) -> Syntax | FunctionModel:
    return model if isinstance(model, FunctionModel | Syntax) else parse(model_text(model))


def request_for(model: Syntax | FunctionModel, settings: Settings) -> Request:
    if isinstance(model, FunctionModel):
        return Request(model.variables, (), settings.group, settings.cluster, weights=settings.weights)
    roles, auxiliary = model.roles, settings.defaults.auxiliary
    variables = list(dict.fromkeys([*model.columns, *(name for name in auxiliary if name not in roles.latent)]))
    return Request(
        variables,
        [*roles.predictors, *auxiliary],
        settings.group,
        settings.cluster,
        roles.lines,
        model.products,
        settings.weights,
        ordinal_variables(model, settings),
    )


@working("Reading the data")
def read_data(data: Any, request: Request, settings: Settings, model: Syntax | FunctionModel | None = None) -> Sample:
    if statistics := as_statistics(data):
        if request.ordered:
            raise FimlError("Ordinal variables (ordered=) need the data's rows, and summary statistics have none.")
        if settings.se == "satorra_bentler":
            raise FimlError('se="satorra_bentler" needs the data\'s rows, and summary statistics have none.')
        sample = statistics_sample(statistics, request)
        if given := [name for name, value in vars(settings.reading).items() if value is not None and np.size(value)]:
            sample.caveats.append(f"Summary statistics are not read from a file, so {listing(given)} had no effect.")
        return sample
    source = open_source(data, request.columns, settings.reading)
    sample = read_sample(source, request, settings.reading)
    sample.caveats.extend(not_one_sample(source, sample.n))
    if isinstance(model, Syntax):
        sample.notes.extend(_unused_columns(model, set(source.names)))
    return replace(sample, original=Original.of(data, settings.reading))


def missingness_of(data: Any, names: list[str], settings: Settings) -> Missingness:
    """Without names, of all numeric columns."""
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


def _unused_columns(model: Syntax, columns: set[str]) -> Iterator[str]:
    """Names that a user may take for columns, although the model does not."""
    if shadowed := [name for name in (*model.roles.latent, *model.slopes) if name in columns]:
        yield f"{listing(shadowed)} is latent in the model; the column of that name was not used."
    uses = Counter(
        label for relation in model.relations for label in relation.modifiers.get("label", ()) if label in columns
    )
    uses.update(name for formula in model.formulas for name in formula.expression.names * 2)
    if lone := [label for label, count in uses.items() if count == 1]:
        yield f"Before a '*', {listing(lone)} is only a label. For an interaction, write a:b."


def specify(
    model: Syntax | FunctionModel, settings: Settings, groups: Sequence[str], dummies: dict[str, list[str]]
) -> Specification:
    defaults, autodiff = settings.defaults, settings.derivatives == "autodiff"
    refuse_idle_options(settings)
    if (defaults.group_equal or defaults.group_partial) and list(groups) == [""]:
        raise FimlError("group_equal and group_partial need groups. Name the grouping column with group=.")
    if isinstance(model, FunctionModel):
        if defaults.chosen:
            raise FimlError(
                f"{listing(defaults.chosen)} changes a path model's table; a MomentModel's function must say it itself."
            )
        if isinstance(model, MomentModel):
            check_at_start(model)
        return Specification(function_table(model, groups), model, autodiff)
    expanded, with_auxiliary = _with_dummies(model, settings, dummies)
    table = build_table(expanded, with_auxiliary, groups, settings.responses)
    return Specification(table, None, autodiff, defaults, settings.responses, settings.estimator, expanded)


def _with_dummies(model: Syntax, settings: Settings, dummies: dict[str, list[str]]) -> tuple[Syntax, Defaults]:
    auxiliary = [column for name in dict.fromkeys(settings.defaults.auxiliary) for column in dummies.get(name, [name])]
    return expand_dummies(model, dummies), replace(settings.defaults, auxiliary=auxiliary)


def _without_means(table: ParameterTable) -> ParameterTable:
    """Unknown means are harmless only if the model leaves every one of them free."""
    for row in table.rows:
        if row.op == "~1":
            plain = row.fixed == 0 if row.lhs in table.latent else row.free >= 0 and not row.label
            if not plain:
                raise FimlError(f"The model restricts {row.key!r}, so the summary statistics must include means.")
            row.hidden = True
    return replace(table, has_means=False)
