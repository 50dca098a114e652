"""A two-level model's tests of fit and indices, under lavaan's names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fiml.assessment.indices import TOLERATED_SIZE, Figures
from fiml.assessment.measures import RatioMeasures
from fiml.information.solution import Solution, solution_of
from fiml.kinds.two_level.levels import blocks_at, other_level
from fiml.kinds.two_level.reference_fits import LevelReferences, moments_of
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.quasi_newton import Refitted
from fiml.likelihood.solver import maximize
from fiml.model.blocks import BETWEEN, WITHIN
from fiml.model.coordinates import Coordinates
from fiml.numerics.arrays import Array, augment, diagonal, outer

FEW_CLUSTERS = (
    "With so few clusters the likelihood-ratio p-values and the RMSEA's limits are approximate, and tend to overstate "
    "misfit."
)
BOUNDED = (
    "The saturated model has a maximum only with admissible covariances between clusters, so the test is conservative."
)


def has_few_clusters(solution: Solution, df: float) -> bool:
    """Whether a chi-square on these df would reject too often, by Yuan's (2015) correction at level 2."""
    table, between = solution.table, blocks_at(solution.table, BETWEEN)
    clusters = solution.group_sizes[0, between].min()
    factor = 1 - (2.381 + 0.361 * len(table.present(table.observed, between[0]))) / clusters
    return bool(df > 0 and special.chdtrc(df, max(factor, 0) * special.chdtri(df, 0.05)) > TOLERATED_SIZE)


@dataclass(frozen=True)
class LevelMeasures(RatioMeasures):
    @property
    def families(self) -> tuple[str, ...]:
        return "likelihood", "standard", "scaled"

    @cached_property
    def references(self) -> LevelReferences:
        return LevelReferences(self.solution)

    @cached_property
    def df(self) -> int | None:
        if self.solution.table.random_paths:
            return None
        return self.references.df(self.solution)

    @property
    def restrictions(self) -> float:
        return -self.likelihood["npar"]

    @cached_property
    def failure(self) -> str:
        if not self.converged:
            return super().failure
        if self.references.obstacle:
            return self.references.obstacle
        if not self.references.saturated_loglik[0] > self.solution.maximum.loglik[0] - 1e-4:
            return "the saturated model cannot be estimated: the clusters are too few for its covariances"
        return ""

    @property
    def saturated_loglik(self) -> float:
        return float(self.references.saturated_loglik[0])

    @classmethod
    def saturated_on(cls, coordinates: Coordinates, likelihood: Likelihood, refits: Refitted) -> Array:
        start = np.where(refits.converged[:, None], refits.point, 0)
        maximum = maximize(likelihood, start, most_evaluations=2, tolerance=1e-6)
        return LevelReferences(solution_of(coordinates, likelihood, maximum, list)).saturated_loglik

    @property
    def has_robust_test(self) -> bool:
        """Whether the robust test, a scaled likelihood ratio, can be used. It needs many clusters."""
        return (df := self.df or 0) > 0 and not has_few_clusters(self.solution, df)

    def source_of_alpha(self, progress: bool) -> tuple[Solution | None, str]:
        if not self.references.obstacle and self.references.unrestricted.maximum.converged.all():
            return self.references.unrestricted, ""
        obstacle = "does not exist" if self.solution.table.random_paths else "cannot be estimated"
        return None, f"no alpha: the saturated model {obstacle}"

    def tests_in_a_study(self, robust: bool) -> dict[str, str]:
        return {"pvalue.scaled" if robust else "pvalue": "the likelihood ratio"} if (self.df or 0) > 0 else {}

    def p_values(self, names: Sequence[str]) -> Array:
        if self.solution.is_robust:
            return super().p_values(names)
        chisq = 2 * (self.references.saturated_loglik - self.solution.maximum.loglik)
        df = self.references.moment_count - self.solution.free_parameters
        return np.where(chisq > -2e-4, special.chdtrc(df, np.maximum(chisq, 0)), np.nan)[:, None]

    @property
    def is_bounded(self) -> bool:
        return not self.failure and not self.references.unrestricted.maximum.converged[0]

    @cached_property
    def chisq_is_inflated(self) -> bool:
        return not self.failure and has_few_clusters(self.solution, self.df or 0)

    @property
    def caution(self) -> str:
        return BOUNDED if self.is_bounded else FEW_CLUSTERS if self.chisq_is_inflated else ""

    @cached_property
    def remark(self) -> str:
        if self.failure or self.is_bounded or not self.references.unrestricted.improper or not self.df:
            return ""
        held = self.references.admissible(np.zeros(1, int)).maximum
        chisq = max(2 * float(held.loglik[0] - self.solution.maximum.loglik[0]), 0.0)
        return (
            "The saturated model's covariances between clusters are not admissible. They are left free here, as the "
            "model's own are. lavaan and Mplus keep them admissible, and so give a smaller chi-square"
            + (f", of about {chisq:.1f}." if held.converged[0] else ".")
        )

    @cached_property
    def standard(self) -> Figures:
        chisq, df = self._chisq(self.solution), np.nan if self.df is None else self.df
        base, base_df, srmr = np.nan, np.nan, [np.nan, np.nan]
        if not self.failure:
            baseline = self.references.baseline
            base, base_df = self._chisq(baseline), self.references.df(baseline)
            srmr = [self._srmr_at(level) for level in (WITHIN, BETWEEN)]
        by_level = {"srmr": sum(srmr), "srmr_within": srmr[0], "srmr_between": srmr[1]}
        return self._standard_figures(chisq, df, base, base_df, by_level)

    def residuals(self, block: int) -> tuple[Array, Array, Array]:
        """One block's saturated and implied moments, and the products of SDs that standardize their differences.

        A variable at both levels has its whole mean at level 2.
        """
        table, units, both = self.solution.table, self.solution.coordinates.units, []
        center, scale = (unit[block, : len(table.columns)] for unit in (units.center, units.scale))
        split = np.array([(name, other_level(table, block)) not in table.absent for name in table.columns])
        for solution in (self.references.saturated, self.solution):
            (mean, cov), other = moments_of(solution, block), moments_of(solution, other_level(table, block))[0]
            both.append(augment(0 * scale, cov[0] / outer(scale, scale)))
            both[-1][0, 1:] = (
                np.where(split, (mean + other) * (table.blocks[block].level == BETWEEN), mean)[0] - center
            ) / scale
        seen = np.pad(self.references.seen_together[block], (1, 0), constant_values=True)
        sd = np.sqrt(np.where(diagonal(both[0]) > 1e-8, diagonal(both[0]), np.nan))
        return np.where(seen, both[0], np.nan), both[1], outer(sd, sd)

    @np.errstate(all="ignore")
    def _srmr_at(self, level: int) -> float:
        """The SRMR at one level, computed from the correlations, as lavaan does for two levels."""
        table, by_group = self.solution.table, []
        for block in blocks_at(table, level):
            places = [table.position[name] for name in table.present(table.columns, block)]
            observed, implied, _ = (matrix[np.ix_(places, places)] for matrix in self.residuals(block))
            gaps = np.subtract(*(cov / outer(*[np.sqrt(diagonal(cov))] * 2) for cov in (observed, implied)))
            by_group.append(np.mean(gaps[np.triu(~np.isnan(observed))] ** 2))
        return float(np.sqrt(by_group) @ self.solution.group_sizes[0, blocks_at(table, WITHIN)] / self._n)

    @cached_property
    def scaled(self) -> Figures:
        if not self.solution.is_robust:
            return {}
        factors = [np.nan, np.nan]
        if not self.failure and not self.is_bounded:
            whole, models = (
                self.references.saturated.effective_parameters[0],
                (self.solution, self.references.baseline),
            )
            dfs = self.likelihood["df"], self.standard["baseline.df"]
            factors = [
                (whole - model.effective_parameters[0]) / df if df > 0 else np.nan
                for model, df in zip(models, dfs, strict=True)
            ]
        return self._scaled_by(*factors)
