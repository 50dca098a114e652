"""A design with rows in clusters, and its model's true values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fiml.estimands.constraints import ModelConstraints
from fiml.information.solution import Solution, solution_of
from fiml.kinds.two_level.coordinates import TwoLevelCoordinates
from fiml.kinds.two_level.likelihood.draws import ClusterSource, standardized_rows
from fiml.kinds.two_level.likelihood.likelihood import TwoLevelLikelihood
from fiml.likelihood.solver import maximize
from fiml.model.blocks import BETWEEN
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams
from fiml.simulation.design import DATA, TOLERANCE, Design, Replications
from fiml.simulation.disturbances import draw_terms
from fiml.simulation.mechanisms import Complete, Listwise

INSIDE = 0.1


@dataclass(frozen=True)
class ClusterDesign(Design):
    """A simulation design with rows in clusters. Its replications hold the values in their original units."""

    sources: Sequence[ClusterSource] = field(kw_only=True)
    clusters: Sequence[Array] = field(kw_only=True)  # by group, each row's cluster, numbered from 0 and in order

    @property
    def cells(self) -> int:
        count, size = sum(cluster[-1] + 1 for cluster in self.clusters), len(self.specification.table.observed) + 1
        return super().cells + int(count * (self.truth.size + min(2**size, max(self.sizes))) * size**2)

    def draw(self, numbers: Sequence[int]) -> Replications:
        """Draw these replications. A cluster-level value is missing if it is deleted from the cluster's first row."""
        streams, population, drawn = Streams.seeded(self.seed, numbers, DATA), self.population, []
        for group, (source, cluster) in enumerate(zip(self.sources, self.clusters, strict=True)):
            values = self._values(streams, source, cluster)
            complete = Complete(
                values, population.variables, population.means[group], population.sds[group], group, streams
            )
            missing = np.any(
                [np.zeros(values.shape, bool), *(rule.missing(complete) for rule in self.mechanisms)], axis=0
            )
            of_clusters = source.variables.places(source.variables.of_clusters)
            missing[..., of_clusters] = missing[:, np.searchsorted(cluster, cluster)][..., of_clusters]
            if self.mechanisms and isinstance(self.mechanisms[-1], Listwise):
                missing |= missing[..., population.places(self.specification.table.columns)].any(axis=2, keepdims=True)
            drawn.append(np.where(missing, np.nan, values))
        return Replications(self, np.asarray(numbers), drawn)

    def _values(self, streams: Streams, source: ClusterSource, cluster: Array) -> Array:
        counts, terms = (len(cluster), cluster[-1] + 1), self.population.terms
        if not (self.shapes and terms):
            within, between = (self._noise(streams, *shape) for shape in zip(counts, source.widths, strict=True))
            return source.rows(within, between, cluster)
        levels = zip(counts, source.levels, terms.weights[source.variables.within :], strict=False)
        drawn = [
            draw_terms(self.shapes, streams, count) @ weights[places].T for count, (places, _, _), weights in levels
        ]
        return source.rows_of(drawn, cluster)

    def fit(self, values: Sequence[Array]) -> Solution:
        """Fit the model to each replication, starting from the true values."""
        coordinates, places = self.coordinates, self.population.places(self.specification.table.columns)
        assert isinstance(coordinates, TwoLevelCoordinates)
        firsts = np.cumsum([0, *(cluster[-1] + 1 for cluster in self.clusters)])
        stacks = [
            standardized_rows(coordinates, group, of_group[..., places], first + cluster)
            for group, (of_group, cluster, first) in enumerate(zip(values, self.clusters, firsts, strict=False))
        ]
        problem, start = TwoLevelLikelihood.of(coordinates, stacks), np.repeat(self.truth, len(values[0]), axis=0)
        if coordinates.kept_proper:  # the truth may lie on the edge, or beyond
            first = [rows[0] for rows in coordinates.table.parameters]
            between = np.array([row.is_variance and row.level == BETWEEN for row in first])
            start = start + INSIDE * between
        found = maximize(
            problem, start, ModelConstraints(coordinates), tolerance=TOLERANCE, most_evaluations=60, cold=True
        )
        return solution_of(coordinates, problem, found, lambda: stacks, self.errors)

    @property
    def fallback(self) -> Design | None:
        """The same design with level 2 kept admissible. As in a fit, it is used where there is no maximum otherwise."""
        coordinates = self.coordinates.held_admissible()
        return replace(self, coordinates=coordinates) if coordinates else None
