"""Implied moments and effects with random slopes, and the variance between clusters."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing
from fiml.estimands.model_at import ModelAt
from fiml.kinds.two_level.levels import other_level
from fiml.model.blocks import Block
from fiml.model.table import Row


class LevelModelAt(ModelAt):
    def mean(self, variable: str, group: object = None) -> Any:
        mean, number = super().mean(variable, group), self.table.group_number(group)
        for path, reach in self._reaching(variable, number):
            mean = mean + reach * self._mean_slope(path) * self.mean(path.rhs, self.table.blocks[number])
        return mean

    def cov(self, first: str, second: str, group: object = None) -> Any:
        """The implied covariance. At level 1 it includes what random slopes add, about their predictors' means."""
        number, i, j = self.places(group, first, second)
        if not self.table.random_paths:
            return self.cov_at(number, i, j)
        return self.once(("with slopes", number, i, j), lambda: self._cov_with_slopes(number, first, second))

    def effect(self, source: str, target: str, group: object = None) -> Any:
        total = super().effect(source, target, group)
        for path, reach in self._reaching(target, self.table.group_number(group)):
            if path.rhs == source:
                total = total + reach * self._mean_slope(path)
        return total

    def block_for(self, group: object, level: int | None, names: Sequence[str]) -> object:
        table = self.table
        blocks = dict(enumerate(table.blocks_beside(table.group_number(group)), 1))
        having = [number for number, block in blocks.items() if len(table.present(names, block)) == len(names)]
        level = {"within": 1, "between": 2}.get(str(level), level)
        if str(level) not in ("1", "2") and (level is not None or len(having) != 1):
            raise FimlError(f"Say at which level {listing(names)} is meant, with level=1 or level=2.")
        return table.blocks[blocks[int(level or having[0])]]

    def _cov_with_slopes(self, group: int, first: str, second: str) -> Any:
        def plain(one: str, other: str, block: int = group) -> Any:
            return self.cov_at(block, self.table.position[one], self.table.position[other])

        total = plain(first, second)
        for one, other in ((first, second), (second, first)):
            for path, reach in self._reaching(one, group):
                total = total + reach * self._mean_slope(path) * plain(path.rhs, other)
        for (path, reach), (twin, onward) in product(self._reaching(first, group), self._reaching(second, group)):
            slopes = self._mean_slope(path) * self._mean_slope(twin) + plain(
                path.slope, twin.slope, other_level(self.table, group)
            )
            total = total + reach * onward * slopes * plain(path.rhs, twin.rhs)
        return total

    def _reaching(self, variable: str, group: int) -> list[tuple[Row, Any]]:
        """The block's random paths, each with the effect of its outcome on this variable."""
        paths = [row for row in self.table.random_paths if row.group == group]
        if any(row.rhs == variable for row in paths):
            return []
        return [(row, self.reach(group, row.lhs, variable)) for row in paths]

    def _mean_slope(self, path: Row) -> Any:
        return self.mean(path.slope, self.table.blocks[other_level(self.table, path.group)])

    def path(self, row: Row) -> Any:
        """The path's coefficient or, for a random slope, its mean."""
        return self._mean_slope(row) if row.slope else self.parameter(row)

    def variance_of_cluster_means(self, variable: str, within: Block) -> Any:
        """The variance of the true cluster means, with random slopes' predictors at their means.

        `within` is a block of level 1.
        """
        number = self.table.group_number(within)
        above = other_level(self.table, number)
        between = self.table.blocks[above]
        parts = [(variable, 1.0)] if (variable, above) not in self.table.absent else []
        parts += [(path.slope, reach * self.mean(path.rhs, within)) for path, reach in self._reaching(variable, number)]
        return sum(a * b * self.cov(one, other, between) for (one, a), (other, b) in product(parts, repeat=2))
