"""What WLSMV asks of the data: complete predictors, whose moments it takes as given."""

from dataclasses import replace
from typing import Any

import numpy as np

from fiml.data.sample import Sample
from fiml.data.subsets import rows_with_predictors
from fiml.fitting.diagnosis import screen
from fiml.kinds.ordinal.preparation import OrdinalPreparation
from fiml.model.specification import Specification
from fiml.model.ties import fix_rows

PAIRWISE = (
    "WLSMV deletes missing values pair by pair, which assumes that they are missing completely at random, given the "
    'predictors. If other answers predict which are missing, it is biased, and estimator="ml" is not.'
)


class LeastSquaresPreparation(OrdinalPreparation):
    @property
    def errors(self) -> str:
        return "robust" if self.settings.cluster is None else "cluster"

    def usable_rows(self, sample: Sample, predictors: set[str]) -> Sample:
        return rows_with_predictors(sample, predictors, "WLSMV", 'estimator="ml" would keep them.')

    def matched(self, sample: Sample, data: Any) -> tuple[Specification, Sample]:
        specification, sample = super().matched(sample, data)
        if sample.missing_values.any():
            sample.notes.append(PAIRWISE)
        return _given_predictors(specification, sample), sample


def _given_predictors(specification: Specification, sample: Sample) -> Specification:
    """For least squares, the continuous predictors' moments are no parameters, but are fixed at the sample's."""
    table, rows, values = specification.table, sample.rows, {}
    screen(table, sample)
    for group in range(len(table.blocks)):
        names = [name for name in table.predictors(group) if name not in table.ordered]
        members = rows.used & (rows.group == group)
        x = rows.values[np.ix_(members, np.array([sample.variables.index(name) for name in names], int))]
        weights = np.ones(len(x)) if rows.weight is None else rows.weight[members] / rows.weight[members].mean()
        mean = weights @ x / len(x)
        cov = ((x - mean).T * weights) @ (x - mean) / (len(x) - 1)
        for row in table.rows:
            if row.group == group and row.lhs in names and row.op == "~1":
                values[row.name] = float(mean[names.index(row.lhs)])
            elif row.group == group and row.lhs in names and row.op == "~~" and row.rhs in names:
                values[row.name] = float(cov[names.index(row.lhs), names.index(row.rhs)])
    fix_rows(table.rows, values)
    return replace(specification, table=replace(table))  # a new table, which has worked nothing out yet
