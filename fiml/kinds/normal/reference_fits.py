"""The saturated and baseline models that a fit is measured against. Each is fitted when first needed."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fiml.common.words import listing
from fiml.data.screening import aliased_pairs
from fiml.information.solution import Solution, solution_of
from fiml.kinds.normal.kind import KIND
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.saturated import FreeMoments, Saturated, collapsing_variables, fit_saturated
from fiml.likelihood.solver import Status, maximize
from fiml.model.coordinates import Units
from fiml.model.path_coordinates import PathCoordinates
from fiml.model.table import ParameterTable, Row
from fiml.numerics.arrays import Array, lower_triangle, mean_and_cov, outer


@dataclass(frozen=True)
class ReferenceFits:
    """A solution's reference fits. Their log-likelihoods are of the standardized variables, as the solver's are."""

    solution: Solution

    @cached_property
    def seen_together(self) -> list[Array]:
        """For each group, which entries of the moments (d, d) the data say anything about."""
        found = []
        for group in self.solution.normal.groups:
            found.append(seen := group.observed[0].T.astype(float) @ group.observed[0] > 0)
            for i, j in aliased_pairs(group.observed[0, :, 1:], group.cross[0]):
                seen[1 + i, 1 + j] = seen[1 + j, 1 + i] = False
        return found

    @cached_property
    def informative(self) -> list[Array]:
        """The entries of `seen_together`, in the order of the saturated model's coordinates."""
        return [seen[lower_triangle(len(seen))][1:] for seen in self.seen_together]

    def df(self, solution: Solution) -> int:
        return sum(int(kept.sum()) for kept in self.informative) - int(solution.free_parameters[0])

    @cached_property
    def saturated(self) -> list[Saturated]:
        solution = self.solution
        # A moment that the data leave open must stay near the model's, or it would count as misfit in the indices.
        is_determined = all(kept.all() for kept in self.informative) or bool(solution.table.absent)
        if (self.df(solution) > 0 and is_determined) or not solution.maximum.converged[0]:
            return [fit_saturated(patterns) for patterns in solution.normal.groups]
        pairs = zip(solution.normal.groups, solution.normal.implied, strict=True)
        return [fit_saturated(patterns, start=implied.moments) for patterns, implied in pairs]

    @cached_property
    def saturated_loglik(self) -> float:
        return np.nan if self.failure else float(sum(group.loglik[0] for group in self.saturated))

    @cached_property
    def failure(self) -> str:
        """Why there is no saturated fit, if there is none."""
        table = self.solution.table
        for group, unrestricted in zip(table.group_names, self.saturated, strict=True):
            if not unrestricted.converged[0]:
                names = [table.observed[place] for place in collapsing_variables(unrestricted.moments[0])]
                cause = f"too few rows have all of {listing(names)}" if names else "it did not converge"
                return f"the saturated model cannot be estimated{f' in group {group!r}' if group else ''}: {cause}"
        if sum(group.loglik[0] for group in self.saturated) < self.solution.maximum.loglik[0] - 1e-4:
            return "the saturated model cannot be estimated: it has several maxima, and the one found is a lesser one"
        return ""

    @cached_property
    def at_saturated(self) -> list[ClosedForms]:
        structure = FreeMoments(len(self.solution.table.observed) + 1)
        pairs = zip(self.solution.normal.groups, self.saturated, strict=True)
        return [
            ClosedForms(structure, structure.point(unrestricted.moments), [patterns])
            for patterns, unrestricted in pairs
        ]

    @cached_property
    def unrestricted(self) -> Solution:
        """The saturated model in the variables' own units, so that its moments can be estimands."""
        solution, table, size = self.solution, self.solution.table, len(self.solution.table.observed)
        center, scale = (
            unit[:, :size] for unit in (solution.coordinates.units.center, solution.coordinates.units.scale)
        )
        i, j = lower_triangle(size)
        keys = [
            *((name, "~1", "") for name in table.observed),
            *((table.observed[b], "~~", table.observed[a]) for a, b in zip(i, j, strict=True)),
        ]
        rows = [
            Row(*key, group, free=group * len(keys) + place)
            for group in range(len(center))
            for place, key in enumerate(keys)
        ]
        found = [fit_saturated(patterns) for patterns in solution.normal.groups]
        means, covs = mean_and_cov(np.stack([group.moments for group in found], axis=1))
        theta = np.concatenate([center + means * scale, (covs * outer(scale, scale))[..., i, j]], axis=2).reshape(
            len(means), -1
        )
        saturated = ParameterTable(rows, table.observed, blocks=table.blocks, kind=KIND)
        coordinates = PathCoordinates(saturated, theta[0], Units(center, scale), solution.coordinates.autodiff)
        likelihood = NormalLikelihood(coordinates, solution.normal.groups)
        maximum = maximize(likelihood, coordinates.point(theta), most_evaluations=10)
        maximum.status[~np.all([group.converged for group in found], axis=0)] = Status.STALLED
        return solution_of(coordinates, likelihood, maximum, solution.load_rows, solution.errors)

    @cached_property
    def baseline(self) -> Solution:
        """The baseline fit: only predictors covary among themselves, and auxiliary variables with all others."""
        solution, table = self.solution, self.solution.table
        rows: list[Row] = []
        for group in range(len(table.blocks)):
            names, predictors = table.observed, {name for name, where in table.exogenous if where == group}
            keys = [*((name, "~~", name) for name in names), *((name, "~1", "") for name in names)]
            keys += [(a, "~~", b) for a, b in combinations(names, 2) if b in table.auxiliary or {a, b} <= predictors]
            rows += [Row(*key, group, free=place) for place, key in enumerate(keys, len(rows))]
        shape = len(table.blocks), len(table.observed)
        start = np.array([float(row.is_variance) for row in rows])
        coordinates = PathCoordinates(
            ParameterTable(rows, table.observed, blocks=table.blocks, kind=KIND),
            start,
            Units(np.zeros(shape), np.ones(shape)),
        )
        problem = NormalLikelihood(coordinates, solution.normal.groups)
        maximum = maximize(problem, np.zeros((1, len(rows))), most_evaluations=100)
        return solution_of(coordinates, problem, maximum, solution.load_rows, solution.errors)
