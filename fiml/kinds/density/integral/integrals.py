"""One group's log-likelihood and its derivatives in the parameters, from the posterior of what each unit lacks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fiml.kinds.density.integral.integrand import Integrand, Posterior
from fiml.kinds.density.integral.units import Units
from fiml.numerics.arrays import Array, diagonal, outer

QUICK_ERROR = 3e-4  # in the information, as a share of its diagonal
KEPT_CELLS = 20_000_000  # beyond this, the points are placed again for each derivative


@dataclass(frozen=True)
class Integrals:
    integrand: Integrand
    units: Units
    thetas: Array  # (problems, parameters)
    weights: Array  # (problems, units)

    @cached_property
    def _kept(self) -> list[Posterior] | None:
        cells = self.integrand.total_size(self.units) * (self.weights > 0).sum() / len(self.units)
        return list(self._placed()) if cells * len(self.units.points) < KEPT_CELLS else None

    def _placed(self) -> Iterator[Posterior]:
        return self.integrand.posteriors(self.units, self.thetas, self.weights > 0)

    @property
    def posteriors(self) -> Iterable[Posterior]:
        return self._placed() if self._kept is None else self._kept

    @cached_property
    def unit_logliks(self) -> Array:
        """(problems, units), with 0 for a unit that has no weight."""
        found = np.zeros(self.weights.shape)
        for part in self.posteriors:
            found[part.problem, part.unit] = part.loglik
        return found

    @property
    def loglik(self) -> Array:
        with np.errstate(invalid="ignore"):
            total = (self.unit_logliks * self.weights).sum(axis=1)
        return np.where(np.isfinite(total), total, np.nan)

    def _scores(self, part: Posterior) -> tuple[Array, Array]:
        """The complete-data score at each point, and its posterior mean, which is the unit's score (Fisher)."""
        scores = self.integrand.kernels.scores(self.thetas, part.problem[part.integral], part.points)
        is_exact = len(scores) == len(part.unit)
        return scores, scores if is_exact else np.add.reduceat(scores * part.share[:, None], part.firsts)

    @cached_property
    def unit_scores(self) -> Array:
        found = np.zeros((*self.weights.shape, self.thetas.shape[1]))
        for part in self.posteriors:
            found[part.problem, part.unit] = self._scores(part)[1]
        return found

    @cached_property
    def gradient(self) -> Array:
        return self._derivatives(second=False)[0]

    @cached_property
    def information(self) -> Array:
        """The complete-data information less the complete-data score's variance, given what was seen (Louis 1982)."""
        gradient, information = self._derivatives(second=True)
        vars(self).setdefault("gradient", gradient)
        return information

    @np.errstate(all="ignore")
    def _derivatives(self, second: bool) -> tuple[Array, Array]:
        gradient, information = np.zeros(self.thetas.shape), np.zeros((*self.thetas.shape, self.thetas.shape[1]))
        for part in self.posteriors:
            (scores, means), weights = self._scores(part), self.weights[part.problem, part.unit]
            np.add.at(gradient, part.problem, means * weights[:, None])
            if not second:
                continue
            owner, of_points = part.problem[part.integral], weights[part.integral] * part.share
            information -= self.integrand.kernels.hessians(self.thetas, owner, part.points, of_points)
            if len(scores) > len(means):
                gaps = (scores - means[part.integral]) * np.sqrt(of_points)[:, None]
                problems, firsts = np.unique(owner, return_index=True)
                for problem, block in zip(problems.tolist(), np.split(gaps, firsts[1:]), strict=True):
                    information[problem] -= block.T @ block
        return gradient, information

    def score_squares(self) -> Array:
        """The sum of the squared scores that a single problem would have, if even its latent values were known."""
        total = np.zeros(self.thetas.shape[1])
        for part in self.posteriors:
            total += self.weights[0, part.unit][part.integral] * part.share @ self._scores(part)[0] ** 2
        return total

    def completed(self) -> Iterator[tuple[int, "Integrals"]]:
        """Yield the complete data in parts, each with its problem."""
        for part in self.posteriors:
            for problem in np.unique(part.problem).tolist():
                weights = self.weights[problem, part.unit] * (part.problem == problem) * np.isfinite(part.loglik)
                if weights.any():
                    units, of_units = self.integrand.completed(self.units, part, weights, self.thetas[problem])
                    yield problem, Integrals(self.integrand, units, self.thetas[[problem]], of_units[None])

    def complete_information(self) -> Array:
        """Quick rules serve each problem in which they reproduce the observed information."""
        total, quick = np.zeros((*self.thetas.shape, self.thetas.shape[1])), self.integrand.quickly()
        suffices = np.zeros(len(total), bool)
        if self.integrand.has_latent and quick is not self.integrand:
            error = replace(self, integrand=quick).information - self.information
            scale = np.abs(diagonal(self.information))
            suffices = (error**2 <= QUICK_ERROR**2 * outer(scale, scale)).all(axis=(1, 2))
        for problem, part in self.completed():
            total[problem] += (replace(part, integrand=quick) if suffices[problem] else part).information[0]
        return total
