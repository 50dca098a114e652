"""Chained equations (van Buuren 2007), for columns of mixed types and for rows in clusters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fiml.common.errors import FimlError, warn
from fiml.common.words import counted
from fiml.imputation.columns import NOMINAL, NUMERIC, ORDERED, Column
from fiml.imputation.equations import BY_WEIGHT, DUMMY, OF_CLUSTERS, SCALED, Draws, Equation
from fiml.imputation.matching import nearest
from fiml.imputation.parameters import split_r_hat
from fiml.numerics.arrays import Array

CHAINS = 4
BURN_IN = 20  # sweeps; the later ones are used to estimate the chains' autocorrelation
LEFT_OVER = 0.02  # the autocorrelation allowed between successive imputations
GAPS = (3, 40)
LEAST_GAP_IN_CLUSTERS = 8  # their variances move slowly, and the imputed values' means hardly show it
LEAST_GAPS = 15  # in each chain, for the diagnostic's sake
ROWS_FOR_A_DUMMY = 30  # with fewer, an ordered predictor enters by its categories' numbers


@dataclass(frozen=True)
class _Variable:
    """A column in one group's rows: standardized, or numbered by the categories that the group has."""

    column: Column
    values: Array  # one for each cluster, if it is the cluster's own
    is_of_cluster: bool
    original: Array  # each category's number in the column; or the centre and the scale

    @classmethod
    def of(cls, column: Column, rows: Array, cluster: Array | None, place: str) -> _Variable:
        values = column.values[rows]
        if np.isnan(values).all():
            raise FimlError(
                f"{column.name!r} is wholly missing{place}, so it cannot be imputed. Leave it out of variables=."
            )
        by_cluster = None if cluster is None else column.of_clusters(rows, cluster)
        if by_cluster is not None and np.count_nonzero(~np.isnan(by_cluster)) == np.count_nonzero(~np.isnan(values)):
            warn(
                f"No cluster{place} has two values of {column.name!r}, which was taken as the cluster's own and copied "
                "to its other rows. If it is each row's own, impute without cluster=."
            )
        values = values if by_cluster is None else by_cluster
        seen = ~np.isnan(values)
        if column.kind == NUMERIC:
            original = np.array([values[seen].mean(), values[seen].std() or 1.0])
            values = (values - original[0]) / original[1]
        else:
            original, values[seen] = np.unique(values[seen], return_inverse=True)
        return cls(column, values, by_cluster is not None, original)

    @property
    def varies(self) -> bool:
        return bool(np.nanmax(self.values) > np.nanmin(self.values))

    def in_column(self, values: Array) -> Array:
        if self.column.kind != NUMERIC:
            return self.original[values.astype(int)]
        numbers = self.original[0] + self.original[1] * values
        # Standardizing a donor's value and undoing that can change its last digits.
        return nearest(self.column.values[~self.column.missing], numbers) if self.column.is_matched else numbers

    def coding(self, dummies: bool) -> Array | None:
        """The centred predictor values that code each category, as (categories, predictors). None if numeric."""
        if self.column.kind == NUMERIC:
            return None
        shares = np.bincount(self.values[~np.isnan(self.values)].astype(int)) / (~np.isnan(self.values)).sum()
        if self.column.kind == ORDERED and len(shares) > 2 and not dummies:
            codes = np.arange(len(shares)) - shares @ np.arange(len(shares))
            return codes[:, None] / np.sqrt(shares @ codes**2)
        return np.delete(np.eye(len(shares)) - shares, shares.argmax(), axis=1)


class Chains:
    """The chains of one group's chained equations, which are run side by side."""

    def __init__(
        self,
        columns: Sequence[Column],
        rows: Array,
        cluster: Array | None,
        prior_df: float,
        rng: np.random.Generator,
        place: str,
        is_weighted: bool = False,
    ) -> None:
        """`rows` marks the group's rows, `cluster` numbers their clusters from 0, and `place` names it in a message.

        If the rows are weighted, the last column holds their weights.
        """
        self._variables = [_Variable.of(column, rows, cluster, place) for column in columns]
        self._weights = columns[-1].values[rows] if is_weighted and self._variables[-1].varies else None
        self._cluster, self._rng, count = cluster, rng, int(rows.sum())
        width = sum(1 if one.column.kind == NUMERIC else len(one.original) - 1 for one in self._variables)
        self._codings = [one.coding(count >= ROWS_FOR_A_DUMMY * width) for one in self._variables]
        widths = [1 if coding is None else coding.shape[1] for coding in self._codings]
        self._owner = np.repeat(np.arange(len(widths)), widths)
        self._is_of_cluster = np.array([one.is_of_cluster for one in self._variables])[self._owner]
        is_dummy = [coding is not None and coding.shape[1] == len(coding) - 1 for coding in self._codings]
        self._kinds = np.where(np.array(is_dummy)[self._owner], DUMMY, SCALED)
        self._x = np.zeros((CHAINS, count, len(self._owner)))
        if cluster is not None:
            self._averaging = sparse.csr_array((1 / np.bincount(cluster)[cluster], (cluster, np.arange(count))))
        self._state = [np.tile(one.values, (CHAINS, 1)) for one in self._variables]
        for j, one in enumerate(self._variables):
            missing = np.isnan(one.values)
            self._set(j, rng.choice(one.values[~missing], (CHAINS, missing.sum())), everywhere=True)
        incomplete = [j for j, one in enumerate(self._variables) if np.isnan(one.values).any() and one.varies]
        self._equations = {j: self._equation(j, prior_df, place) for j in incomplete}
        self._draws: dict[int, Draws] = {}

    def _equation(self, j: int, prior_df: float, place: str) -> Equation:
        one, others = self._variables[j], self._owner != j
        kinds, shared = self._kinds[others & ~self._is_of_cluster], 0
        if self._cluster is not None:
            shared = int(others.sum())
            kinds = np.append(kinds[: 0 if one.is_of_cluster else None], np.full(shared, OF_CLUSTERS))
        seen = int((~np.isnan(one.values)).sum())
        if one.column.kind == NUMERIC and seen < len(kinds) - shared + 3:
            unit = counted(seen, "cluster" if one.is_of_cluster else "row")
            raise FimlError(
                f"{one.column.name!r} is observed in {unit}{place}, too few to impute it from "
                f"{counted(int(others.sum()), 'predictor')}. Name fewer in variables=."
            )
        weights, cluster = self._weights, None if one.is_of_cluster else self._cluster
        if weights is not None:
            kinds = np.append(np.full(others.sum() - 1, BY_WEIGHT), kinds)
            weights = self._averaging @ weights if one.is_of_cluster else weights
        return Equation(
            one.values, one.column.kind, kinds, CHAINS, prior_df, cluster, shared, one.column.is_matched, weights
        )

    def _set(self, j: int, drawn: Array, everywhere: bool = False) -> None:
        one, coding = self._variables[j], self._codings[j]
        missing, places = np.isnan(one.values), np.flatnonzero(self._owner == j)
        self._state[j][:, missing] = drawn
        of_rows = self._cluster if one.is_of_cluster else np.arange(len(missing))
        rows = np.flatnonzero(missing[of_rows] | everywhere)
        values = self._state[j][:, np.asarray(of_rows)[rows]]
        self._x[:, rows[:, None], places] = values[..., None] if coding is None else coding[values.astype(int)]

    def _predictors(self, j: int) -> Array:
        """The predictors of column j: the other columns and, with clusters, their cluster means.

        A cluster-level variable is predicted by the cluster means alone.
        """
        others = self._owner != j
        if self._cluster is None:
            return self._x.compress(others, axis=2)
        means = np.stack([self._averaging @ chain.compress(others, axis=1) for chain in self._x])
        if self._variables[j].is_of_cluster:
            return means
        return np.concatenate(
            [self._x.compress(others & ~self._is_of_cluster, axis=2), means[:, self._cluster]], axis=2
        )

    def _with_weights(self, j: int, predictors: Array) -> Array:
        """Put the other columns' products with the sampling weight before the predictors of column j.

        Its residuals are then uncorrelated with those columns in the weighted sample too (Seaman et al. 2012).
        """
        if self._weights is None:
            return predictors
        others = predictors if self._variables[j].is_of_cluster else self._x.compress(self._owner != j, axis=2)
        return np.concatenate([others[..., :-1] * others[..., -1:], predictors], axis=2)

    def _sweep(self) -> Array:
        """Impute each incomplete column once, and return what the convergence diagnostic monitors.

        That is each column's mean imputed value or, for a nominal column, the share of its commonest category.
        """
        watched = []
        for j, equation in self._equations.items():
            predictors = self._with_weights(j, self._predictors(j))
            self._draws[j], one = equation.draw(predictors, self._rng), self._variables[j]
            self._set(j, drawn := self._draws[j](0.0))
            if one.column.kind == NOMINAL:
                drawn = drawn == np.bincount(one.values[~np.isnan(one.values)].astype(int)).argmax()
            watched.append(drawn.mean(axis=1))
        return np.array(watched).reshape(-1, CHAINS).T

    def _completed(self, chain: int, odds_shifts: Mapping[int, Array]) -> Array:
        columns = []
        for j, one in enumerate(self._variables):
            values, missing = self._state[j][chain].copy(), np.isnan(one.values)
            if j in odds_shifts and j in self._draws:
                shift = (
                    odds_shifts[j][np.unique(np.asarray(self._cluster), return_index=True)[1]]
                    if one.is_of_cluster
                    else odds_shifts[j]
                )
                values[missing] = self._draws[j](shift[missing])[chain]
            columns.append(one.in_column(values[self._cluster] if one.is_of_cluster else values))
        return np.stack(columns, axis=1)

    def run(self, m: int, odds_shifts: Mapping[int, Array]) -> tuple[Array, list[tuple[str, float, int]]]:
        """Return the imputed data (m, rows, columns), and each imputed column's R-hat and sweeps between draws.

        `odds_shifts` has, by column, what to add to each row's log odds. The chains themselves go on without it.
        """
        gap = _gap(np.array([self._sweep() for _ in range(BURN_IN)])[BURN_IN // 4 :])
        gap, each = max(gap, LEAST_GAP_IN_CLUSTERS * (self._cluster is not None)), -(-m // CHAINS)
        gap *= -(-LEAST_GAPS // each)
        trace, found = [], list[Array]()
        for _ in range(each):
            trace += [self._sweep() for _ in range(gap)]
            found += [self._completed(chain, odds_shifts) for chain in range(min(CHAINS, m - len(found)))]
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(split_r_hat(np.array(trace)), nan=1.0, posinf=np.inf)  # of a constant, it is 0 / 0
        names = (self._variables[j].column.name for j in self._equations)
        return np.array(found), [(name, float(value), gap) for name, value in zip(names, r_hat, strict=True)]


@np.errstate(all="ignore")
def _gap(trace: Array) -> int:
    """The number of sweeps to leave between imputations.

    It follows from the largest lag-1 autocorrelation in the trace (sweeps, chains, columns), taken about the mean of
    all chains.
    """
    centred = trace - trace.mean(axis=(0, 1))
    correlation = np.nan_to_num((centred[1:] * centred[:-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1)))
    return int(np.clip(np.ceil(np.log(LEFT_OVER) / np.log(np.clip(correlation.max(initial=0), 1e-3, 0.999))), *GAPS))
