"""Bringing a two-level model and its data together."""

from typing import Any

import numpy as np

from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.data.sample import Sample
from fiml.data.subsets import complete_rows, rows_with_predictors, without_variables
from fiml.fitting.incomplete_predictors import incomplete_predictors, remark_on_categorical_predictors
from fiml.fitting.prepare import Preparation
from fiml.fitting.search import Search
from fiml.kinds.two_level.cluster_data import nested_in_groups, with_cluster_values
from fiml.kinds.two_level.cluster_layout import ClusterVariables
from fiml.kinds.two_level.level_variables import LevelVariables
from fiml.kinds.two_level.search import LevelSpecification, TwoLevelSearch
from fiml.kinds.two_level.table_rules import LevelRules
from fiml.model.specification import Specification
from fiml.model.table import ParameterTable
from fiml.model.table_rules import TableRules


class LevelPreparation(Preparation):
    specification_type = LevelSpecification

    @property
    def errors(self) -> str:
        """The kind of standard error that was asked for. Clusters are the likelihood's units, and need no sandwich."""
        return self.settings.se

    def check_clusters(self) -> None:
        if self.settings.cluster is None:
            raise FimlError("A model with level: blocks needs cluster=, the column that names each row's cluster.")

    def rules(self) -> TableRules:
        return LevelRules(self.syntax.slopes)

    def matched(self, sample: Sample, data: Any) -> tuple[Specification, Sample]:
        specification = self.specify(sample.groups, sample.dummies)
        return specification, _for_levels(sample, specification.table, self.settings.listwise)

    def sample_like(self, data: Any, table: ParameterTable) -> Sample:
        return self.prepare(data)[1]

    def remark_on_predictors(self, table: ParameterTable, sample: Sample) -> None:
        if names := incomplete_predictors(table, sample):
            share = len(np.unique(np.asarray(sample.rows.cluster)[sample.rows.used])) / sample.n
            remark_on_categorical_predictors(
                sample, {name: share if (name, 0) in table.absent else 1.0 for name in names}
            )

    def search_on(self, specification: Specification, sample: Sample) -> Search:
        assert isinstance(specification, LevelSpecification)
        return TwoLevelSearch(specification, LevelVariables(sample, table=specification.table), self.errors)


def _for_levels(sample: Sample, table: ParameterTable, listwise: bool) -> Sample:
    """Prepare the sample for a two-level model. Cluster-level values are collected before any row is dropped."""
    groups = [ClusterVariables.of(table, group) for group in range(len(sample.groups))]
    limits.check(max(len(one.predictors) for one in groups), limits.SLOPE_PREDICTORS, "predictors with random slopes")
    sample = nested_in_groups(sample.reordered(table.columns))
    sample = with_cluster_values(sample, [(name, one.group) for one in groups for name in one.of_clusters])
    absent = {
        (name, one.group) for one in groups for name in table.columns if name not in (*one.of_rows, *one.of_clusters)
    }
    if absent:
        sample = without_variables(sample, absent)
    if listwise:
        return complete_rows(sample)
    if predictors := {name for one in groups for name in one.predictors}:
        return rows_with_predictors(sample, predictors, "a random slope", "A fixed slope would keep them.")
    return sample
