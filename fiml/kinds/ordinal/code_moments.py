"""The variances and covariances of ordinal variables' codes, which are steps of their normal responses."""

from collections.abc import Mapping
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special

from fiml.estimands.item_moments import ItemMoments
from fiml.numerics import normal
from fiml.numerics.arrays import Array
from fiml.numerics.jets import Jet, compose


class CodeMoments(ItemMoments):
    """The implied moments of the items' numeric codes. A continuous variable is its own code."""

    def explained(self, loadings: Mapping[str, Any], variance: Any) -> Any:
        """The variance of the summed codes that the factor explains, by Green and Yang's (2009) formula."""
        if not any(map(self.is_ordinal, loadings)):
            return super().explained(loadings, variance)
        return sum(
            self.covariance(first, second, loadings[first] * loadings[second] * variance) * (2 - (first == second))
            for first, second in combinations_with_replacement(loadings, 2)
        )

    def extracted(self, name: str, loading: Any) -> tuple[Any, Any]:
        """An item's common and total variance. An ordinal item's response is standardized: its scale is arbitrary."""
        common, total = super().extracted(name, loading)
        return (common / total, 1) if self.is_ordinal(name) else (common, total)

    def is_ordinal(self, name: str) -> bool:
        return name in self.q.table.ordered

    def _steps(self, name: str) -> Array:
        return np.diff(self.codes[name, self.q.table.blocks.index(self.group)])

    def _cuts(self, name: str) -> list[Jet]:
        """The thresholds, standardized."""
        q, group = self.q, self.group
        rows = q.table.thresholds[name, q.table.blocks.index(group)]
        return q.once(
            ("cuts", name, group),
            lambda: [(q.parameter(row) - q.mean(name, group)) / q.sd(name, group) for row in rows],
        )

    def variance(self, name: str) -> Jet:
        if not self.is_ordinal(name):
            return self.q.var(name, self.group)
        below, steps = [_cdf(cut) for cut in self._cuts(name)], self._steps(name).tolist()
        squares = (share * (1 - share) * step**2 for share, step in zip(below, steps, strict=True))
        pairs = (below[a] * (1 - below[b]) * (2 * steps[a] * steps[b]) for a, b in combinations(range(len(steps)), 2))
        return self.q.jet(sum(squares) + sum(pairs))

    def covariance(self, first: str, second: str, of_responses: Jet) -> Jet:
        """The covariance of two codes whose responses have the covariance `of_responses`.

        A name given twice stands for two answers to the same item.
        """
        if not (self.is_ordinal(first) and self.is_ordinal(second)):
            return of_responses * self._slope(first) * self._slope(second)
        rho = of_responses / (self.q.sd(first, self.group) * self.q.sd(second, self.group))
        return _of_steps(self._cuts(first), self._cuts(second), rho, np.outer(self._steps(first), self._steps(second)))

    def _slope(self, name: str) -> Jet:
        """The slope of the regression of an item's code on its latent response."""
        if not self.is_ordinal(name):
            return self.q.jet(1.0)
        pairs = zip(self._cuts(name), self._steps(name).tolist(), strict=True)
        return (
            sum((cut * cut / -2).exp() * step for cut, step in pairs) / self.q.sd(name, self.group) / (2 * np.pi) ** 0.5
        )


def _cdf(x: Jet) -> Jet:
    density = normal.pdf(x.value)
    return compose([x], special.ndtr(x.value), density[:, None], (-x.value * density)[:, None, None])


def _of_steps(first: list[Jet], second: list[Jet], correlation: Jet, weights: Array) -> Jet:
    """The weighted sum, over pairs of cuts, of the covariance between lying below the one and below the other."""
    h = np.stack([cut.value for cut in first], axis=1)[:, :, None]
    k = np.stack([cut.value for cut in second], axis=1)[:, None, :]
    rho = correlation.value[:, None, None]
    left, joint = 1 - rho**2, normal.bivariate_pdf(h, k, rho) * weights
    value = (normal.bivariate_cdf(h, k, rho) - special.ndtr(h) * special.ndtr(k)) * weights
    size = len(first) + len(second) + 1
    slope, bend = np.zeros((len(h), size)), np.zeros((len(h), size, size))
    of_first, of_second = np.split(np.arange(size - 1), [len(first)])
    for this, other, places, axis in ((h, k, of_first, 2), (k, h, of_second, 1)):
        rise = normal.pdf(this) * (special.ndtr((other - rho * this) / np.sqrt(left)) - special.ndtr(other)) * weights
        slope[:, places] = rise.sum(axis=axis)
        bend[:, places, places] = -(this * rise + rho * joint).sum(axis=axis)
        bend[:, places, -1] = bend[:, -1, places] = (joint * (rho * other - this) / left).sum(axis=axis)
    across = joint - normal.pdf(h) * normal.pdf(k) * weights
    bend[:, of_first[:, None], of_second] = bend[:, of_second, of_first[:, None]] = across
    slope[:, -1] = joint.sum(axis=(1, 2))
    bend[:, -1, -1] = (joint * (rho / left + (h - rho * k) * (k - rho * h) / left**2)).sum(axis=(1, 2))
    return compose([*first, *second, correlation], value.sum(axis=(1, 2)), slope, bend)
