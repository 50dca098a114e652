"""A normal model's tests of fit and indices, under lavaan's names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from fiml.assessment.indices import Figures, chi_square_p, incremental, suffixed
from fiml.assessment.measures import RatioMeasures
from fiml.common import limits
from fiml.common.progress import working
from fiml.information.solution import Solution
from fiml.kinds.normal.chisq_scaling import ChisqScaling
from fiml.kinds.normal.likelihood_ratio import batch_df, chi_squares, rejects_too_often
from fiml.kinds.normal.reference_fits import ReferenceFits
from fiml.kinds.normal.score_test import ScoreTests, moment_count
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.normal.likelihood import NormalLikelihood
from fiml.likelihood.normal.saturated import fit_saturated
from fiml.likelihood.quasi_newton import Refitted
from fiml.model.coordinates import Coordinates
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array, diagonal, mean_and_cov, outer
from fiml.numerics.batches import batch_size_for

_INFLATED = (
    "At this sample size the likelihood-ratio p-values and the RMSEA's limits are approximate, and tend to "
    "overstate misfit; pvalue.score keeps its level."
)


@dataclass(frozen=True)
class NormalMeasures(RatioMeasures):
    @property
    def families(self) -> tuple[str, ...]:
        return "likelihood", "standard", "scaled", "small_sample", "corrected", "score"

    @property
    def headline(self) -> tuple[str, ...]:
        return "likelihood", "score", "standard", "scaled"

    @cached_property
    def df(self) -> int:
        return self.fits.df(self.solution)

    @cached_property
    def fits(self) -> ReferenceFits:
        return ReferenceFits(self.solution)

    @cached_property
    def scaling(self) -> ChisqScaling:
        return ChisqScaling(self.fits)

    @property
    def failure(self) -> str:
        return super().failure or self.fits.failure

    @property
    def saturated_loglik(self) -> float:
        return self.fits.saturated_loglik

    @classmethod
    def saturated_on(cls, coordinates: Coordinates, likelihood: Likelihood, refits: Refitted) -> Array:
        assert isinstance(likelihood, NormalLikelihood)
        saturated = map(fit_saturated, likelihood.groups)
        return np.sum([np.where(group.converged, group.loglik, np.nan) for group in saturated], axis=0)

    @cached_property
    def chisq_is_inflated(self) -> bool:
        return self.converged and rejects_too_often(self.solution, self.likelihood["df"])

    @property
    def caution(self) -> str:
        return _INFLATED if self.chisq_is_inflated else ""

    def why_missing(self, names: Sequence[str]) -> str:
        if any(name.endswith(".score") for name in names) and (obstacle := ScoreTests(self.solution).obstacle):
            return f"there is no score test, because {obstacle}"
        return "" if self.scaling.feasible else "there are too many variables for the scaled and the corrected measures"

    @property
    def has_robust_test(self) -> bool:
        return bool(batch_df(self.solution)[0] > 0)

    def modification_indices(self) -> pd.DataFrame:
        from fiml.kinds.normal.local_fit import modification_table

        return modification_table(self.solution)

    def releases(self) -> pd.DataFrame:
        from fiml.kinds.normal.releases import release_table

        self.solution.kind.require(Feature.SCORE_TEST)
        return release_table(self.solution)

    def source_of_alpha(self, progress: bool) -> tuple[Solution | None, str]:
        table = self.solution.table
        if len(table.observed) * (len(table.observed) + 3) // 2 * len(table.blocks) > limits.FREE_PARAMETERS:
            return None, "no alpha: the saturated model has too many parameters"
        with working("Fitting the saturated model", progress):
            saturated = self.fits.unrestricted
        return (
            (saturated, "")
            if saturated.maximum.converged.all()
            else (None, "no alpha: the saturated model cannot be estimated")
        )

    def tests_in_a_study(self, robust: bool) -> dict[str, str]:
        tests = {"pvalue.score": "the score test", "pvalue.scaled" if robust else "pvalue": "the likelihood ratio"}
        return tests if batch_df(self.solution)[0] > 0 and not ScoreTests(self.solution).obstacle else {}

    def p_values(self, names: Sequence[str]) -> Array:
        solution = self.solution
        found, size = np.empty((len(solution.point), 2)), batch_size_for(solution.cells + moment_count(solution) ** 2)
        for first in range(0, len(found), size):
            part = solution.take(which := np.arange(len(found))[first : first + size])
            df = batch_df(part)
            found[which, 0] = ScoreTests(part).of_fit(df).p_value
            found[which, 1] = np.where(df > 0, special.chdtrc(df, np.maximum(chi_squares(part), 0)), np.nan)
        return found

    @cached_property
    def score(self) -> Figures:
        """The score test, which needs neither the saturated nor the baseline fit; and the RMSEA that it implies."""
        solution, df, chisq, p_value = self.solution, self.likelihood["df"], np.nan, np.nan
        if self.converged and df <= 0 and not (solution.maximum.active & ~solution.constraints.equality).any():
            chisq = 0.0
        elif self.converged and df > 0 and not (tests := ScoreTests(solution)).obstacle:
            chisq, p_value = (float(figure[0]) for figure in tests.of_fit(int(df)))
        # The robust statistic cannot grow past the number of rows or clusters, so it is no measure of misfit.
        rmsea = self._rmsea(chisq, df) if not solution.is_robust else {}
        return suffixed({"chisq": chisq, "pvalue": p_value, **rmsea}, ".score")

    @cached_property
    def standard(self) -> Figures:
        chisq, df = self._chisq(self.solution), self.fits.df(self.solution)
        base, base_df = np.nan, np.nan
        if not self.failure:
            base, base_df = self._chisq(self.fits.baseline), self.fits.df(self.fits.baseline)
        return self._standard_figures(chisq, df, base, base_df, {"srmr": np.nan if self.failure else self._srmr()})

    def residuals(self, block: int) -> tuple[Array, Array, Array]:
        pair = self.fits.saturated[block].moments, self.solution.normal.implied[block].moments
        means, covs = mean_and_cov(np.concatenate(pair))
        both = np.concatenate(pair)
        both[:, 1:, 1:], both[:, 0, 1:] = covs, means
        sd = np.sqrt(diagonal(both[0]))
        return np.where(self.fits.seen_together[block], both[0], np.nan), both[1], outer(sd, sd)

    def _srmr(self) -> float:
        by_group = []
        for group in range(len(self.solution.table.blocks)):
            observed, implied, scale = self.residuals(group)
            skipped = 1 if self.solution.table.has_means else len(scale)
            by_group.append(np.nanmean(((observed - implied) / scale)[np.triu_indices(len(scale))][skipped:] ** 2))
        return float(np.sqrt(by_group) @ self.solution.group_sizes[0] / self._n)

    @cached_property
    def scaled(self) -> Figures:
        """The robust test, for `se="robust"` and clusters."""
        if not self.solution.is_robust:
            return {}
        if self.failure or not self.scaling.feasible:
            return self._scaled_by(np.nan, np.nan)
        return self._scaled_by(*(self.scaling.robust_factor(model) for model in (self.solution, self.fits.baseline)))

    @cached_property
    def corrected(self) -> Figures:
        """What CFI, TLI and RMSEA would have been on complete data."""
        df, base_df = self.likelihood["df"], self.standard["baseline.df"]
        (chisq, mean), (base, base_mean) = (np.nan, np.nan), (np.nan, np.nan)
        if df <= 0 and self.standard["chisq"] == 0:
            chisq = mean = 0.0
        elif not self.failure and self.scaling.feasible:
            # As in lavaan, only FIML has its data completed.
            scaled = self.solution.errors == "satorra_bentler" or (self.listwise and self.solution.is_robust)
            corrected = self.scaling.scaled_chisq if scaled else self.scaling.completed_chisq
            (chisq, mean), (base, base_mean) = map(corrected, (self.solution, self.fits.baseline))
            chisq = chisq if mean > 0 or df <= 0 else np.nan
        indices = incremental(chisq - mean, df, base - base_mean, base_df) | self._rmsea(chisq, df, mean / max(df, 1))
        return suffixed(indices, ".robust")

    @cached_property
    def small_sample(self) -> Figures:
        """Corrections derived for complete data; they correct too little when much is missing."""
        table, n, df = self.solution.table, self._n, self.likelihood["df"]
        chisq, p = self.scaled.get("chisq.scaled", self.standard["chisq"]), len(table.observed)
        means = len({row.free for row in table.rows if row.op == "~1" and row.free >= 0}) if table.has_paths else p
        t = max(int(self.solution.free_parameters[0]) - means, 0)
        each = min(t / len(table.blocks), p * (p + 1) / 2)
        swain = _cubic(p) - _cubic((np.sqrt(1 + 8 * each) - 1) / 2)
        factors = {
            "bartlett": 1 - (2 * p + 4 * len(table.latent) + 5) / (6 * n),
            "yuan": (n - 2.381 - 0.361 * p - 0.006 * t) / n,
            "swain": 1 - swain * len(table.blocks) ** 2 / (12 * max(df, 1) * n),
        }
        figures: Figures = {}
        for name, factor in factors.items():
            corrected = chisq * factor if factor > 0 else np.nan
            figures |= {f"chisq.{name}": corrected, f"pvalue.{name}": chi_square_p(corrected, df)}
        return figures


def _cubic(x: float) -> float:
    return x * (2 * x**2 + 3 * x - 1)
