"""WLSMV's tests, which scale and shift a chi-square to the right mean and variance (Asparouhov and Muthén 2010)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fiml.data.stacks import cluster_count
from fiml.information.solution import Solution
from fiml.kinds.wlsmv.criterion.criterion import LeastSquares, Residuals
from fiml.numerics.arrays import Array, inverse


class Shifted(NamedTuple):
    plain: float
    df: float
    factor: float
    shift: float

    @classmethod
    def of(cls, plain: float, df: float, trace: float, trace_of_square: float) -> "Shifted":
        if df <= 0:
            return cls(plain, df, np.nan, np.nan)
        factor = float(np.sqrt(trace_of_square / df))
        return cls(plain, df, factor, df - trace / factor)

    @property
    def chisq(self) -> float:
        return self.plain if self.df <= 0 else max(self.plain / self.factor + self.shift, 0.0)


@dataclass(frozen=True)
class ShiftedTests:
    """The tests for a single problem. The statistics are divided by their standard errors, so their weights are 1."""

    solution: Solution

    @cached_property
    def criterion(self) -> LeastSquares:
        assert isinstance(self.solution.likelihood, LeastSquares)
        return self.solution.likelihood

    @cached_property
    def here(self) -> Residuals:
        return self.criterion.evaluate(self.solution.point)

    @cached_property
    def _slopes(self) -> list[Array]:
        """Each group's Jacobian of the weighted statistics, as (statistics, coordinates)."""
        pairs = zip(self.here.links, self.criterion.weights, strict=True)
        return [(links.jacobian[0] * np.sqrt(weights[0])).T for links, weights in pairs]

    @cached_property
    def _influence(self) -> list[Array]:
        """Each unit's influence on the weighted statistics, as (units, statistics) for each group.

        Clusters are numbered over all groups, so the groups share those units.
        """
        found, criterion = [], self.criterion
        for group, stack in enumerate(criterion.rows):
            scale = np.sqrt(criterion.weights[group][0] / criterion.shrinkage[0, group])
            found.append(criterion.statistics[group][0].influence * scale)
            if stack.cluster is not None:
                count = cluster_count(criterion.rows)
                totals = np.zeros((count, len(scale)))
                np.add.at(totals, stack.cluster, found[-1])
                found[-1] = totals * np.sqrt(count / (count - 1))
        return found

    @property
    def _clustered(self) -> bool:
        return self.criterion.rows[0].cluster is not None

    @cached_property
    def _scores(self) -> list[Array]:
        each = [influence @ slopes for influence, slopes in zip(self._influence, self._slopes, strict=True)]
        return [np.sum(each, axis=0)] * len(each) if self._clustered else each

    @cached_property
    def _score_products(self) -> Array:
        return np.sum([scores.T @ scores for scores in self._scores[: 1 if self._clustered else None]], axis=0)

    def _traces(self, influence: list[Array]) -> tuple[float, float]:
        """The traces of the statistics' covariance matrix and of its square."""
        groups = range(len(influence))
        pairs = combinations_with_replacement(groups, 2) if self._clustered else zip(groups, groups, strict=True)
        squares = (_squared_norm(influence[g], influence[h]) * (1 + (g != h)) for g, h in pairs)
        return sum(float((one**2).sum()) for one in influence), sum(squares)

    @cached_property
    def _cov(self) -> Array:
        """The inverse expected information under the equalities. As in lavaan, a bound removes no parameter."""
        return self.solution.freedom_of_equalities.invert(self.here.expected_information())[0]

    @property
    def plain(self) -> float:
        return chisq if (chisq := -2 * float(self.solution.maximum.loglik[0])) > 1e-9 else 0.0

    def of_fit(self, df: float) -> Shifted:
        (trace, square), fitted = self._traces(self._influence), self._cov @ self._score_products
        turned = np.vstack([one.T @ scores for one, scores in zip(self._influence, self._scores, strict=True)])
        square += (fitted * fitted.T).sum() - 2 * (turned @ self._cov * turned).sum()
        return Shifted.of(self.plain, df, trace - np.trace(fitted), square)

    def of_baseline(self) -> Shifted:
        """The test of the baseline model, whose variables are uncorrelated given the predictors. All else is free."""
        plain, df, influence, criterion = 0.0, 0, [], self.criterion
        for group, layout in enumerate(criterion.layouts):
            predictors, weights = set(self.solution.table.predictors(group)), criterion.weights[group][0]
            held = np.array([not {layout.names[j], layout.names[k]} <= predictors for j, k in layout.pairs], bool)
            places = layout.margins[-1].stop + np.flatnonzero(held)
            plain += weights[places] @ criterion.targets[group][0, places] ** 2
            df += int(np.count_nonzero(weights[places]))
            influence.append(self._influence[group][:, places])
        return Shifted.of(plain, df, *self._traces(influence))

    def of_difference(self, restricted: "ShiftedTests", df: float) -> Shifted:
        """Satorra's (2000) test. The restricted model's directions are those of this one that come nearest to them."""
        ours, theirs = self.spanned(self), restricted.spanned(self)
        kept = self.solution.free_directions @ np.linalg.lstsq(ours, theirs, rcond=1e-8)[0]
        information = self.here.expected_information()[0]
        released = (self._cov - kept @ inverse(kept.T @ information @ kept) @ kept.T) @ self._score_products
        return Shifted.of(restricted.plain - self.plain, df, np.trace(released), (released * released.T).sum())

    def spanned(self, like: "ShiftedTests") -> Array:
        """The Jacobian of the statistics along the free directions, with the statistics in the order of `like`."""
        parts = []
        for name, layout, weights in zip(
            like.solution.table.blocks, like.criterion.layouts, like.criterion.weights, strict=True
        ):
            group = self.solution.table.blocks.index(name)
            place = {key: place for place, key in enumerate(self.criterion.layouts[group].keys)}
            order = [place[key] for key in layout.keys]
            parts.append(self.here.links[group].jacobian[0].T[order][weights[0] > 0])
        return np.vstack(parts) @ self.solution.free_directions


def _squared_norm(first: Array, second: Array) -> float:
    """The squared Frobenius norm of first' second, computed in the cheaper of two ways."""
    if len(first) < min(first.shape[1], second.shape[1]):
        return float((first @ first.T * (second @ second.T)).sum())
    return float(((first.T @ second) ** 2).sum())
