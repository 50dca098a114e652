"""The two-level likelihood's derivatives in a model's coordinates, in closed form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Protocol

import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.likelihood.clusters import Clusters
from fiml.kinds.two_level.likelihood.forms import (
    Directions,
    along_directions,
    expected_form,
    observed_form,
    truth_forms,
)
from fiml.kinds.two_level.likelihood.moments import Moments, given_predictors
from fiml.kinds.two_level.likelihood.terms import ClusterTerms
from fiml.likelihood.interface import Evaluation, Likelihood
from fiml.model.path_moments import PathMoments
from fiml.numerics.arrays import Array, positive_definite, transpose


class ClusteredData(Protocol):
    """What an evaluation needs of its likelihood."""

    @property
    def coordinates(self) -> TwoLevelCoordinates: ...

    @property
    def groups(self) -> Sequence[Sequence[Clusters]]: ...

    def completed(self, points: Array) -> Likelihood: ...


@dataclass(frozen=True)
class GroupAt:
    inputs: PathMoments
    blocks: Sequence[Clusters]

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(self.blocks[0].shape, self.inputs.moments)

    @cached_property
    def jacobian(self) -> Moments:
        return self.moments.jacobian(self.inputs.jacobian)

    @cached_property
    def terms(self) -> list[ClusterTerms]:
        return [ClusterTerms(block, self.moments) for block in self.blocks]

    @cached_property
    def slope(self) -> Array:
        """The gradient in the inputs."""
        return reduce(add, (self.moments.in_inputs(terms.gradient) for terms in self.terms))

    def information(self) -> Array:
        """The observed information. The inputs hold G + m m', so G is not linear in them, which adds a term."""
        found = reduce(add, (observed_form(Directions(terms, self.jacobian)) for terms in self.terms))
        first, mean = 1 + self.moments.within.shape[-1], self.jacobian.mean
        return found + 2 * mean @ self.slope[:, first:, first:] @ transpose(mean) - self.inputs.curvature(self.slope)

    @cached_property
    def conditional(self) -> tuple[Moments, Moments]:
        return given_predictors(self.blocks[0].shape, self.moments, self.jacobian)

    def conditional_directions(self) -> Iterator[Directions]:
        moments, jacobian = self.conditional
        terms = self.terms if moments is self.moments else (ClusterTerms(block, moments) for block in self.blocks)
        return (Directions(one, jacobian) for one in terms)


@dataclass(frozen=True)
class TwoLevelEvaluation(Evaluation):
    """The two-level likelihood at some points. A cluster's log-likelihood and score are put in its first row."""

    likelihood: ClusteredData
    points: Array

    @cached_property
    def groups(self) -> list[GroupAt]:
        return self._groups_at(self.points)

    def _groups_at(self, points: Array) -> list[GroupAt]:
        pairs = zip(self.likelihood.coordinates.inputs(points), self.likelihood.groups, strict=True)
        return [GroupAt(*pair) for pair in pairs]

    @cached_property
    def loglik(self) -> Array:
        proper = np.all([positive_definite(group.moments.within) for group in self.groups], axis=0)
        return np.where(proper, reduce(add, (terms.loglik for group in self.groups for terms in group.terms)), np.nan)

    @cached_property
    def gradient(self) -> Array:
        return reduce(add, (group.inputs.tangents.pull_back(group.slope) for group in self.groups))

    @cached_property
    def information(self) -> Array:
        total = reduce(add, (group.information() for group in self.groups))
        return (total + transpose(total)) / 2

    def complete_information(self) -> Array:
        complete = self.likelihood.completed(self.points).at(self.points)
        return np.where(np.isnan(complete.loglik)[:, None, None], np.nan, complete.information)

    def expected_information(self) -> Array:
        """The expected information, given each row's missing-data pattern and the random slopes' predictors."""
        return reduce(add, (expected_form(along) for group in self.groups for along in group.conditional_directions()))

    def truth_derivatives(self, truth: Array) -> tuple[Array, Array]:
        parts = [
            truth_forms(along, *true.conditional)
            for group, true in zip(self.groups, self._groups_at(truth), strict=True)
            for along in group.conditional_directions()
        ]
        return reduce(add, (phi for phi, _ in parts)), reduce(add, (mixed for _, mixed in parts))

    def cluster_logliks(self, group: int) -> Array:
        return np.concatenate([terms.logliks() for terms in self.groups[group].terms], axis=1)

    def cluster_scores(self, group: int) -> Array:
        at = self.groups[group]
        parts = [along_directions(terms.gradients(), at.jacobian) * terms.weights[..., None] for terms in at.terms]
        return np.concatenate(parts, axis=1)

    def row_logliks(self, group: int, rows: RowStack) -> Array:
        found = np.zeros((len(self.points), rows.values.shape[1]))
        found[:, rows.first_rows] = self.cluster_logliks(group)
        return found

    def row_scores(self, group: int, rows: RowStack) -> Iterator[tuple[Array, Array]]:
        yield rows.first_rows, self.cluster_scores(group)
