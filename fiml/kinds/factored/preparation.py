"""Bringing a factored model and its data together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.data.request import Request
from fiml.data.sample import Sample
from fiml.data.statistics import as_statistics
from fiml.fitting.prepare import Preparation
from fiml.kinds.factored.table_rules import FactoredRules
from fiml.kinds.factored.variables import GIVEN, RATIOS, Variable, in_causal_order, parents_in, variables_of
from fiml.model.dummies import expand_dummies
from fiml.model.specification import Specification
from fiml.model.table import ParameterTable
from fiml.model.table_building import absent_variables, build_table


@dataclass(frozen=True)
class FactoredSpecification(Specification):
    variables: Sequence[Variable] = ()  # each after its predictors


class FactoredPreparation(Preparation):
    def check_options(self) -> None:
        super().check_options()
        syntax = self.syntax
        for line in syntax.relations:
            if names := [name for name in (line.lhs, line.rhs * (line.op != "~")) if name in syntax.products]:
                raise FimlError(
                    f"The exact product {names[0]!r} on line {line.line} is only a term of an equation. It has no "
                    "mean, variance or equation of its own, so it can stand only on the right of '~'."
                )
        observed = [name for name in in_causal_order(parents_in(syntax)) if name not in syntax.roles.latent]
        for name in self.settings.family:
            if name not in observed:
                hint = "A factor is always normal." if name in syntax.roles.latent else suggestion(name, observed)
                raise FimlError(f"family= names {name!r}, which is not an observed variable of the model. {hint}")

    def request(self) -> Request:
        syntax, settings, parents = self.syntax, self.settings, parents_in(self.syntax)
        columns = [name for name in parents if name not in syntax.roles.latent]
        families = {name: settings.family.get(name, "") for name in columns}
        may_be_text = [name for name, family in families.items() if family in ("", "binomial", "multinomial")]
        ordinal = [name for name, family in families.items() if family == "ordinal"]
        lines = {part: line for name, line in syntax.roles.lines.items() for part in syntax.products.get(name, [name])}
        return Request(columns, may_be_text, settings.group, settings.cluster, lines, {}, settings.weights, ordinal)

    def read(self, data: Any) -> Sample:
        if as_statistics(data):
            raise FimlError("family= and exact products need the data's rows, and summary statistics have none.")
        return super().read(data)

    def matched(self, sample: Sample, data: Any) -> tuple[Specification, Sample]:
        """Match the model to the sample. Rows are selected first, since they decide what is conditioned on."""
        sample = self.cut_to(sample, sample.variables, set())
        variables = variables_of(self.syntax, self.settings.family, sample)
        if idle := [one.name for one in variables if one.family == GIVEN and one.name in self.settings.family]:
            sample.notes.append(f"family= names {listing(idle)}, but a complete predictor needs no distribution.")
        return self.specification_for(variables, sample.groups), sample

    def specification_for(self, variables: Sequence[Variable], groups: Sequence[str]) -> FactoredSpecification:
        self.check_groups(groups)
        syntax, defaults, parents = self.syntax, self.settings.defaults, parents_in(self.syntax)
        if absent_variables(syntax, groups):
            raise FimlError("With family= or exact products, every group's block must have the same variables.")
        sources = {variable.name: variable.columns for variable in variables}
        expansions = {name: list(product(*map(sources.__getitem__, parts))) for name, parts in syntax.products.items()}
        sources |= {name: tuple(map(":".join, several)) for name, several in expansions.items()}
        expanded = replace(
            expand_dummies(syntax, sources, {variable.name: variable.targets for variable in variables}),
            products={":".join(parts): parts for several in expansions.values() for parts in several},
        )
        mediators = {part for parts in syntax.products.values() for part in parts if parents[part]}
        table = build_table(expanded, defaults, self.kind, groups, FactoredRules(variables, len(groups), mediators))
        columns = {variable.name: variable.columns for variable in variables if not variable.is_latent}
        observed = [column for name in parents for column in columns.get(name, ())]
        named = dict.fromkeys(name for row in table.rows for name in (row.target, row.source))
        predictors = [one for one in variables if one.family == GIVEN or one.default_on is not None]
        table = replace(
            table,
            observed=observed,
            terms=[name for name in named if name not in ("", *observed, *table.latent)],
            exogenous={(name, group) for one in predictors for name in one.columns for group in range(len(groups))},
            ratios={name: RATIOS[one.family] for one in variables if one.family in RATIOS for name in one.targets},
            categories={},
            zero_intercepts=[],
        )
        return FactoredSpecification(
            table, None, self.settings.derivatives == "autodiff", defaults, expanded, variables
        )

    def remark(self, table: ParameterTable, sample: Sample) -> None:
        """The remarks on predictors and products that are treated as normal do not apply."""

    def sample_like(self, data: Any, table: ParameterTable) -> Sample:
        return self.prepare(data)[1]
