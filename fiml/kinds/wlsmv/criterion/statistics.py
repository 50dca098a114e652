"""What least squares fits, in one group: from the rows, and as the model implies it.

The statistics are each variable's margin in turn, and then each pair's covariance. All are given the continuous
predictors, and an ordinal variable's response has the variance 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fiml.data.stacks import RowStack
from fiml.kinds.wlsmv.criterion.margins import Margin, continuous_margin, ordinal_margin, unseen_margin
from fiml.kinds.wlsmv.criterion.pairs import correlations
from fiml.likelihood.chain import Chain
from fiml.model.coordinates import Units
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, inverse, transpose
from fiml.numerics.elimination import symmetric_inverse

CHUNK_CELLS = 500_000  # pairs times rows


class Statistics(NamedTuple):
    values: Array
    influence: Array  # (rows, statistics); 0 for a statistic that the rows say nothing of
    variances: Array


@dataclass(frozen=True)
class Layout:
    names: list[str]  # the variables, with the ordinal ones first
    outcomes: Array  # their positions
    counts: list[int]  # each ordinal one's thresholds
    predictors: list[str]
    given: Array  # the positions of the constant and of the predictors
    origin: Array  # where the predictors are 0 in their own units. The weights, and so the estimates, depend on it

    @classmethod
    def of(cls, table: ParameterTable, group: int, units: Units) -> Layout:
        items, predictors = table.items(group), continuous_predictors(table, group)
        names = [*items, *(name for name in table.present(table.observed, group) if name not in (*items, *predictors))]
        outcomes, given = (np.array([table.position[name] for name in some]) for some in (names, ["", *predictors]))
        counts, origin = (
            [len(table.thresholds[name, group]) for name in items],
            -units.center[group] / units.scale[group],
        )
        return cls(names, outcomes, counts, predictors, given, origin[given[1:] - 1])

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.names)), 2))

    @cached_property
    def margins(self) -> list[slice]:
        """Where each variable's own statistics stand."""
        sizes = [count + len(self.origin) for count in self.counts]
        sizes += [len(self.origin) + 2] * (len(self.names) - len(self.counts))
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    @cached_property
    def keys(self) -> list[tuple[str, str, str]]:
        """Each statistic's name, as a row of a parameter table has it."""
        found = []
        for j, name in enumerate(self.names):
            slopes = [(name, "~", predictor) for predictor in self.predictors]
            if j < len(self.counts):
                found += [*((name, "|", f"t{place + 1}") for place in range(self.counts[j])), *slopes]
            else:
                found += [(name, "~1", ""), *slopes, (name, "~~", name)]
        pairs = (sorted((self.names[j], self.names[k])) for j, k in self.pairs)
        return [*found, *((first, "~~", second) for first, second in pairs)]

    @cached_property
    def structure(self) -> tuple[Array, ...]:
        """The arguments for `_implied`. The last one picks the statistics out of all that it computes."""
        count, slopes, cuts = len(self.names), len(self.origin), np.cumsum([0, *self.counts])
        coefficients = cuts[-1] + np.arange(count * (1 + slopes)).reshape(count, -1)
        covariances = coefficients.max() + 1 + np.arange(count**2).reshape(count, count)
        places = [[*range(cuts[j], cuts[j + 1]), *coefficients[j, 1:]] for j in range(len(self.counts))]
        places += [[*coefficients[j], covariances[j, j]] for j in range(len(self.counts), count)]
        places.append([covariances[pair] for pair in self.pairs])
        owners, is_item = np.repeat(np.arange(len(self.counts)), self.counts), np.arange(count) < len(self.counts)
        return self.outcomes, self.given, self.origin, owners, is_item, np.concatenate(places).astype(int)

    @np.errstate(all="ignore")
    def implied(self, inputs: Array) -> Array:
        return _implied(np, inverse, inputs, *self.structure)

    @np.errstate(all="ignore")
    def observed(self, rows: RowStack, counts: Array) -> Statistics:
        """The sample statistics of one data set, with `counts` as row frequencies.

        Rows that lack a predictor are left out.
        """
        sampling = rows.weights[0] * rows.present[0][:, self.given].all(axis=1)
        margins = self._fitted_margins(rows, sampling * counts)
        rho, of_pairs = self._correlations(margins, sampling * counts)
        marginal = [self._at_origin(j, np.vstack([one.estimates, one.influence])) for j, one in enumerate(margins)]
        # A continuous variable's covariances are its correlations times its SD.
        log_sds = np.zeros((1 + len(counts), len(margins)))
        for j in range(len(self.counts), len(margins)):
            log_sds[:, j] = np.append(np.log(marginal[j][0, -1]), marginal[j][1:, -1] / marginal[j][0, -1]) / 2
        both = log_sds[:, [j for j, _ in self.pairs]] + log_sds[:, [k for _, k in self.pairs]]
        figures = np.hstack([*marginal, np.vstack([rho, of_pairs + rho * both[1:]]) * np.exp(both[0])])
        influence = figures[1:] * sampling[:, None]
        return Statistics(figures[0], influence, counts @ influence**2)

    def _fitted_margins(self, rows: RowStack, weights: Array) -> list[Margin]:
        values, present = rows.values[0], rows.present[0]
        x, categories = values[:, self.given[1:]], np.where(present, values, -1).astype(int)

        def margin(j: int, place: int) -> Margin:
            if not present[:, place].any():
                return unseen_margin(self.margins[j].stop - self.margins[j].start, len(x), j < len(self.counts))
            if j < len(self.counts):
                return ordinal_margin(categories[:, place], self.counts[j], x, weights)
            return continuous_margin(values[:, place], present[:, place], x, weights)

        return [margin(*pair) for pair in enumerate(self.outcomes)]

    def coverage(self, rows: RowStack) -> Array:
        """The share of the rows that each statistic comes from: (batch, statistics)."""
        present = 1.0 * rows.present[..., self.outcomes]
        both = transpose(present) @ present / rows.values[..., :1].sum(axis=1, keepdims=True)
        owners = [j for j, places in enumerate(self.margins) for _ in range(places.start, places.stop)]
        return both[:, [*owners, *(j for j, _ in self.pairs)], [*owners, *(k for _, k in self.pairs)]]

    def _correlations(self, margins: list[Margin], weights: Array) -> tuple[Array, Array]:
        """Each pair's correlation and the rows' influence on it. Both are 0 for a pair never observed together."""
        rho, influence = np.zeros(len(self.pairs)), np.zeros((len(weights), len(self.pairs)))
        kinds = np.array([sum(j >= len(self.counts) for j in pair) for pair in self.pairs], int)
        together = np.array([(margins[j].seen & margins[k].seen).any() for j, k in self.pairs], bool)
        step = max(CHUNK_CELLS // len(weights), 1)
        for kind in range(3):
            places = np.flatnonzero((kinds == kind) & together)
            for first in range(0, len(places), step):
                some = places[first : first + step]
                pairs = [(margins[j], margins[k]) for j, k in map(self.pairs.__getitem__, some)]
                rho[some], influence[:, some] = correlations(pairs, weights, tabulated=not len(self.origin))
        return rho, influence

    def _at_origin(self, variable: int, figures: Array) -> Array:
        if variable < len(self.counts):
            count = self.counts[variable]
            figures[:, :count] -= (figures[:, count:] @ self.origin)[:, None]
        else:
            figures[:, 0] += figures[:, 1:-1] @ self.origin
        return figures


def continuous_predictors(table: ParameterTable, group: int) -> list[str]:
    return [name for name in table.predictors(group) if name not in table.ordered]


def _implied(xp: Any, invert: Any, inputs: Any, *structure: Any) -> Any:
    outcomes, given, origin, owners, is_item, places = structure
    size = round((len(inputs) - len(owners)) ** 0.5)
    moments, thresholds = inputs[: size**2].reshape(size, size), inputs[size**2 :]
    moments = (moments + moments.T) / 2
    across = moments[outcomes[:, None], given]
    coefficients = across @ invert(moments[given[:, None], given])
    cov = moments[outcomes[:, None], outcomes] - coefficients @ across.T
    sd, means = xp.sqrt(xp.where(is_item, xp.diag(cov), 1.0)), coefficients @ xp.append(1.0, origin)
    cuts = (thresholds - means[owners]) / sd[owners]
    coefficients = xp.hstack([means[:, None], coefficients[:, 1:]]) / sd[:, None]
    return xp.concatenate([cuts, coefficients.ravel(), (cov / xp.outer(sd, sd)).ravel()])[places]


def _traced(*arrays: Any) -> Any:
    return _implied(jnp, lambda matrix: symmetric_inverse(matrix)[1], *arrays)


IMPLIED = Chain(_traced, "implied statistics")
