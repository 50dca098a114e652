"""What the intervals need to know of a kind of model: its units, what it loses, and how to draw it again."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fiml.data.stacks import RowStack
from fiml.estimands.estimand import Estimand
from fiml.information.complete_df import Counts, Reach, reach_of, row_counts
from fiml.information.missing_information import Variances
from fiml.information.solution import Solution
from fiml.likelihood.resampling import ResampledRows, Sampler
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array


class Loss(NamedTuple):
    """What the missing values cost each estimand. Arrays are (batch, estimands)."""

    fmi: Array  # as the table shows it
    share: Array  # the missing share that the degrees of freedom allow for; equal to fmi wherever that exists
    complete_variance: Array
    unknown: Array | bool = False  # where the complete data give no information to compare with


@dataclass(frozen=True)
class Uncertainty:
    """The default counts, missing information and resampling, which suit any likelihood of independent rows."""

    solution: Solution
    trusted_interval: ClassVar[str] = ""  # the likelihood's own method, if its level has been measured for this kind

    @property
    def best_likelihood_interval(self) -> str:
        return "" if self.solution.is_robust else self.trusted_interval

    def counts(self, reach: Reach, gradients: Array) -> Counts:
        """Each estimand's n, k and complete-data df."""
        return row_counts(self.solution, reach)

    def loss(self, variances: Variances, se: Array, gradients: Array) -> Loss:
        return Loss(variances.fmi, variances.fmi, variances.complete)

    def jointly(self, rows: Array, k: Array, fmi: Array) -> Array:
        """The effective number of units behind a joint test, from that of each of its estimands."""
        return rows.mean(axis=1)

    def unit_name(self, estimand: Estimand) -> str:
        """The name of the units that this estimand's n counts, such as "rows"."""
        return "rows"

    def cautions(self, estimands: Sequence[Estimand], interval: str) -> Iterable[tuple[Array, str]]:
        """Notes on limits that are only approximate for this kind, each with a flag for every estimand."""
        return ()

    def seem_separated(self, points: Array) -> Array:
        """Flag the refits of a single problem (refits, coordinates) that seem to have no finite estimates."""
        return np.zeros(len(points), bool)

    def drawn_rows(self) -> Sequence[RowStack] | None:
        """Weighted rows that stand for a single problem's fitted distribution, with its patterns of missing values.

        r* takes its expectations over them, if they have no closed form. With None it takes the sample's own rows.
        """
        return None

    def resampler(self) -> Sampler:
        """A sampler that resamples a single problem's rows, for the bootstrap."""
        return ResampledRows(self.solution.likelihood, self.solution.rows)

    def sampler(self) -> Sampler:
        """A sampler for the parametric bootstrap.

        It draws new data from a single problem's estimates, with the same patterns of missing values.
        """
        raise self.solution.kind.refusal(Feature.PARAMETRIC_BOOTSTRAP)


def complete_counts(solution: Solution, estimands: Sequence[Estimand], gradients: Array) -> Counts:
    return uncertainty_of(solution).counts(reach_of(solution, estimands, gradients), gradients)


def uncertainty_of(solution: Solution) -> Uncertainty:
    return solution.kind.version_of(Uncertainty)(solution)
