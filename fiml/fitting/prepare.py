"""Bringing a model and its data together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.statistics import as_statistics
from fiml.data.subsets import complete_rows, without_variables
from fiml.fitting.incomplete_predictors import held_apart, incomplete_predictors, remark_on_categorical_predictors
from fiml.fitting.known_kinds import kind_of
from fiml.fitting.samples import read_data, unused_columns
from fiml.fitting.search import Search
from fiml.fitting.settings import Settings
from fiml.fitting.unit_variables import UnitVariables
from fiml.model.defaults import Defaults
from fiml.model.dummies import expand_dummies
from fiml.model.function_model import FunctionModel, function_table
from fiml.model.kind import Feature, Kind
from fiml.model.source import ModelText, model_text
from fiml.model.specification import FunctionSpecification, Specification
from fiml.model.syntax import Syntax, parse
from fiml.model.table import ParameterTable
from fiml.model.table_building import build_table
from fiml.model.table_rules import TableRules

REMEMBERED = 8  # models, and specifications of each: studies and loops fit one model many times
AnyModel = ModelText | FunctionModel | Syntax


class Preparation:
    """The steps that turn a path model, its options and its data into a `Search`. Some kinds of model override some."""

    specification_type: type[Specification] = Specification

    def __init__(self, kind: Kind, model: Syntax | FunctionModel, settings: Settings) -> None:
        self.kind, self.model, self.settings = kind, model, settings

    @property
    def syntax(self) -> Syntax:
        assert isinstance(self.model, Syntax)
        return self.model

    @property
    def errors(self) -> str:
        """The kind of standard errors."""
        settings = self.settings
        return "cluster" if settings.cluster is not None else "robust" if settings.weights is not None else settings.se

    def search(self, data: Any, sample: Sample | None = None) -> Search:
        return self.search_on(*self.prepare(data, sample))

    def sample_of(self, data: Any) -> Sample:
        """Check the options, and read the data."""
        self.check_options()
        self.check_clusters()
        return self.read(data)

    def prepare(self, data: Any, sample: Sample | None = None) -> tuple[Specification, Sample]:
        """Match the model to the data. `sample` is what `sample_of` gave for them, if they have been read already."""
        specification, sample = self.matched(sample or self.sample_of(data), data)
        self.remark(specification.table, sample)
        _check_errors(self.settings.se, sample)
        return specification, sample

    def read(self, data: Any) -> Sample:
        return read_data(data, self.request(), self.settings, partial(unused_columns, self.syntax))

    def remark(self, table: ParameterTable, sample: Sample) -> None:
        """Add to the sample's caveats and notes what the model makes of its missing values."""
        sample.caveats.extend(_products_with_holes(self.syntax, sample))
        self.remark_on_predictors(table, sample)

    def check_options(self) -> None:
        self.kind.require(*self.settings.features)
        if isinstance(self.model, Syntax) and self.model.latent_products:
            self.kind.require(Feature.EXACT_PRODUCTS)

    def check_clusters(self) -> None:
        if self.settings.cluster is not None and (se := self.settings.se) in ("expected", "satorra_bentler"):
            raise FimlError(f'se="{se}" cannot go with cluster=, whose errors are always the sandwich. Leave out se=.')

    def request(self) -> Request:
        """What to read from the data."""
        model, settings = self.syntax, self.settings
        roles, auxiliary = model.roles, settings.defaults.auxiliary
        variables = list(dict.fromkeys([*model.columns, *(name for name in auxiliary if name not in roles.latent)]))
        predictors = [*roles.predictors, *auxiliary]
        return Request(
            variables, predictors, settings.group, settings.cluster, roles.lines, model.products, settings.weights
        )

    def matched(self, sample: Sample, data: Any) -> tuple[Specification, Sample]:
        """The model for this sample's groups and dummy variables, and the sample cut to what the model uses."""
        specification, statistics = self.specify(sample.groups, sample.dummies), as_statistics(data)
        if statistics and any(group.means is None for group in statistics.values()):
            specification = replace(specification, table=_without_means(specification.table))
        return specification, self.cut_to(sample, specification.table.observed, specification.table.absent)

    def cut_to(self, sample: Sample, observed: list[str], absent: set[tuple[str, int]]) -> Sample:
        """The sample with its variables in the model's order, and only the values and rows that the model uses."""
        sample = sample.reordered(observed)
        if absent:
            sample = without_variables(sample, absent)
        return complete_rows(sample) if self.settings.listwise else sample

    def sample_like(self, data: Any, table: ParameterTable) -> Sample:
        """Further data for a model that is already specified, such as the next imputation."""
        sample = read_data(data, self.request(), self.settings)
        fits = set(sample.variables) == set(table.observed) and sample.groups == table.group_names
        return self.cut_to(sample, table.observed, table.absent) if fits else sample

    def remark_on_predictors(self, table: ParameterTable, sample: Sample) -> None:
        sample.notes.extend(_binary_outcomes(table, sample))
        names = incomplete_predictors(table, sample)
        remark_on_categorical_predictors(sample, dict.fromkeys(names, 1.0))
        sample.caveats.extend(held_apart(table, sample, names))

    def specify(self, groups: Sequence[str], dummies: dict[str, list[str]]) -> Specification:
        """The model's specification for these groups and dummy variables.

        It depends on the data only through these names, so it is cached for later fits of the same syntax.
        """
        key, known = (
            repr((self.settings.defaults, self.settings.derivatives, groups, dummies)),
            self.syntax.specifications,
        )
        if (specification := known.get(key)) is None:
            specification = self.specified(groups, dummies, self.rules())
            if len(known) >= REMEMBERED:
                known.clear()
            known[key] = specification
        return specification

    def rules(self) -> TableRules:
        return TableRules()

    def specified(self, groups: Sequence[str], dummies: dict[str, list[str]], rules: TableRules) -> Specification:
        self.check_groups(groups)
        expanded, with_auxiliary = self.with_dummies(dummies)
        table = build_table(expanded, with_auxiliary, self.kind, groups, rules)
        autodiff = self.settings.derivatives == "autodiff"
        return self.specification_type(table, None, autodiff, self.settings.defaults, expanded)

    def with_dummies(self, dummies: dict[str, list[str]]) -> tuple[Syntax, Defaults]:
        defaults = self.settings.defaults
        auxiliary = [column for name in dict.fromkeys(defaults.auxiliary) for column in dummies.get(name, [name])]
        return expand_dummies(self.syntax, dummies), replace(defaults, auxiliary=auxiliary)

    def check_groups(self, groups: Sequence[str]) -> None:
        if (self.settings.defaults.group_equal or self.settings.defaults.group_partial) and list(groups) == [""]:
            raise FimlError("group_equal and group_partial need groups. Name the grouping column with group=.")

    def search_on(self, specification: Specification, sample: Sample) -> Search:
        search = self.kind.version_of(Search)
        return search(specification, UnitVariables(sample, search.standardizes), self.errors)


class FunctionPreparation(Preparation):
    """The preparation of a model that is given as a JAX function of named parameters."""

    model: FunctionModel

    def read(self, data: Any) -> Sample:
        return read_data(data, self.request(), self.settings)

    def remark(self, table: ParameterTable, sample: Sample) -> None:
        """Only the model's function knows which variables are predictors, so there is nothing to say."""

    def request(self) -> Request:
        return Request(
            self.model.variables, (), self.settings.group, self.settings.cluster, weights=self.settings.weights
        )

    def specify(self, groups: Sequence[str], dummies: dict[str, list[str]]) -> Specification:
        self.check_groups(groups)
        if chosen := self.settings.defaults.chosen:
            raise FimlError(
                f"{listing(chosen)} applies only to a model in syntax. Build it into the "
                f"{type(self.model).__name__}'s function."
            )
        table = function_table(self.model, groups, self.kind)
        return FunctionSpecification(table, self.model, self.settings.derivatives == "autodiff")


def preparation_of(model: AnyModel, settings: Settings) -> Preparation:
    described = describe(model)
    kind = kind_of(described, settings)
    return kind.version_of(Preparation)(kind, described, settings)


def search_for(model: AnyModel, data: Any, settings: Settings) -> Search:
    return preparation_of(model, settings).search(data)


def _check_errors(se: str, sample: Sample) -> None:
    if se == "satorra_bentler" and sample.missing_values.any():
        raise FimlError(
            'se="satorra_bentler" needs complete data. Use se="robust", which keeps every row, or add '
            'missing="listwise".'
        )
    if se == "expected" and sample.missing_values.any():
        sample.caveats.append(
            "The expected information is right only if values are missing completely at random. The default, "
            'se="observed", needs them only to be missing at random.'
        )


def _products_with_holes(model: Syntax, sample: Sample) -> Iterator[str]:
    if not model.products:
        return
    missing = dict(zip(sample.variables, sample.missing_values, strict=True))
    if names := [name for name in model.products if any(missing[part] for part in sample.dummies.get(name, [name]))]:
        yield (
            f"The product {listing(names)} has missing values, and is not normal. It is treated as a variable of its "
            "own, which holds if its parts are missing completely at random, but can bias the slopes if they are only "
            'missing at random. To multiply the parts exactly, give products="exact".'
        )


def _binary_outcomes(table: ParameterTable, sample: Sample) -> Iterator[str]:
    outcomes = dict.fromkeys(row.lhs for row in table.rows if row.op == "~")
    if names := [name for name in outcomes if name not in sample.ordered and sample.has_two_values(name)]:
        yield (
            f"The outcome {listing(names)} has two values, and is treated as normal. For a logistic equation, give "
            f'family={{"{names[0]}": "binomial"}}.'
        )


def describe(model: AnyModel) -> Syntax | FunctionModel:
    return model if isinstance(model, FunctionModel | Syntax) else parsed(model_text(model))


@lru_cache(maxsize=REMEMBERED)
def parsed(text: str) -> Syntax:
    return parse(text)


def _without_means(table: ParameterTable) -> ParameterTable:
    """Hide the table's intercepts, for summary statistics that have no means.

    A model that restricts a mean is refused: unknown means are harmless only if it leaves every one of them free.
    """
    for row in table.rows:
        if row.op == "~1":
            plain = row.fixed == 0 if row.lhs in table.latent else row.free >= 0 and not row.label
            if not plain:
                raise FimlError(f"The model restricts {row.key!r}, so the summary statistics must include means.")
    rows = [replace(row, hidden=True) if row.op == "~1" else row for row in table.rows]
    return replace(table, rows=rows, has_means=False)
