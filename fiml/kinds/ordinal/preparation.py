"""Bringing a model with ordinal variables and its data together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.statistics import as_statistics
from fiml.fitting.prepare import Preparation
from fiml.kinds.ordinal.categories import with_categories
from fiml.kinds.ordinal.coordinates import OrdinalCoordinates
from fiml.kinds.ordinal.kind import ordinal_variables
from fiml.kinds.ordinal.table_rules import ResponseRules
from fiml.model.coordinates import Coordinates, Units
from fiml.model.specification import Specification
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable
from fiml.model.table_building import absent_variables
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class OrdinalSpecification(Specification):
    parameterization: str = "delta"
    estimator: str = "ml"

    def coordinates(self, theta: Array, observed: Units) -> Coordinates:
        return OrdinalCoordinates(self.table, theta, observed, self.autodiff, kept_proper=self.estimator == "ml")


class OrdinalPreparation(Preparation):
    def request(self) -> Request:
        return replace(super().request(), ordered=ordinal_variables(self.syntax, self.settings))

    def read(self, data: Any) -> Sample:
        if as_statistics(data):
            raise FimlError("Ordinal variables (ordered=) need the data's rows, and summary statistics have none.")
        return super().read(data)

    def matched(self, sample: Sample, data: Any) -> tuple[Specification, Sample]:
        """Match the model to the sample. Rows are selected first, since their categories decide the thresholds."""
        settings, (expanded, defaults) = self.settings, self.with_dummies(sample.dummies)
        named, observed = ordinal_variables(self.syntax, settings), [*expanded.roles.observed, *defaults.auxiliary]
        ordered = [name for name in observed if name in named]
        sample = self.cut_to(sample, list(dict.fromkeys(observed)), absent_variables(expanded, sample.groups))
        sample = with_categories(self.usable_rows(sample, set(expanded.roles.exogenous) - set(ordered)), ordered)
        sample.notes.extend(_notes(expanded, named, ordered))
        labels = {variable: sample.category_names(variable[0], codes) for variable, codes in sample.categories.items()}
        rules = ResponseRules(labels, settings.parameterization, settings.free_origins)
        general = self.specified(sample.groups, sample.dummies, rules)
        return OrdinalSpecification(
            **vars(general), parameterization=settings.parameterization, estimator=settings.estimator
        ), sample

    def usable_rows(self, sample: Sample, predictors: set[str]) -> Sample:
        return sample

    def sample_like(self, data: Any, table: ParameterTable) -> Sample:
        return self.prepare(data)[1]


def _notes(model: Syntax, named: Sequence[str], ordered: Sequence[str]) -> Iterator[str]:
    if unused := [name for name in named if name not in ordered]:
        yield f"ordered= also names {listing(unused)}, which the model does not have."
    if predictors := [name for name in ordered if name in model.roles.predictors]:
        yield (
            f"The slopes on {listing(predictors)} are on the normal response behind the categories. For slopes on the "
            "codes, which lavaan gives, leave it out of ordered=."
        )
