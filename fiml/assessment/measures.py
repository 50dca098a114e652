"""Fit measures, under lavaan's names."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fiml.assessment.indices import Figures, chi_square_p, incremental, rmsea_figures, suffixed
from fiml.information.solution import Solution
from fiml.kinds.normal.chisq_scaling import ChisqScaling
from fiml.kinds.normal.likelihood_ratio import rejects_too_often
from fiml.kinds.normal.reference_fits import ReferenceFits
from fiml.kinds.normal.score_test import ScoreTests
from fiml.numerics.arrays import Array, diagonal, mean_and_cov, outer

_INFLATED = (
    "At this sample size the likelihood-ratio p-values and the RMSEA's limits are approximate, and tend to "
    "overstate misfit; pvalue.score keeps its level."
)


@dataclass(frozen=True)
class Measures:
    """Each family of measures is worked out when it is first asked for."""

    solution: Solution
    converged: bool
    listwise: bool = False

    @property
    def families(self) -> tuple[str, ...]:
        """The properties that hold this fit's measures."""
        normal = ("standard", "scaled", "small_sample", "corrected", "score")
        return "likelihood", *(normal if self.solution.is_normal else ())

    @cached_property
    def df(self) -> int | None:
        return self.fits.df(self.solution) if self.solution.is_normal else None

    @cached_property
    def fits(self) -> ReferenceFits:
        return ReferenceFits(self.solution)

    @cached_property
    def scaling(self) -> ChisqScaling:
        return ChisqScaling(self.fits)

    @property
    def failure(self) -> str:
        return self.fits.failure if self.converged else "the fit did not converge"

    @property
    def restrictions(self) -> float:
        """The df; or where no saturated model gives them a zero, a number that differs between models as they would."""
        return self.likelihood.get("df", -self.likelihood["npar"])

    @property
    def saturated_loglik(self) -> float:
        return self.fits.saturated_loglik

    @property
    def caution(self) -> str:
        """About the likelihood ratio's p-values."""
        return _INFLATED if self.chisq_is_inflated else ""

    @property
    def remark(self) -> str:
        """Why other programs' chi-square would differ, if it would."""
        return ""

    @cached_property
    def _n(self) -> float:
        return float(self.solution.group_sizes.sum())

    def _chisq(self, solution: Solution) -> float:
        if self.failure or not solution.maximum.converged[0]:
            return np.nan
        chisq = 2 * (self.saturated_loglik - float(solution.maximum.loglik[0]))
        return chisq if chisq > 1e-7 else 0.0

    @cached_property
    def likelihood(self) -> Figures:
        table, n = self.solution.table, self._n
        count = int(self.solution.free_parameters[0]) - (not table.has_means) * len(table.observed) * len(table.groups)
        loglik = float(self.solution.loglik[0]) if self.converged else np.nan
        penalties = {"aic": 2.0, "bic": np.log(n), "bic2": np.log((n + 2) / 24)}
        criteria = {name: count * penalty - 2 * loglik for name, penalty in penalties.items()}
        df = {} if self.df is None else {"df": self.df}
        return {"npar": count, "ntotal": n, **df, "logl": loglik, **criteria}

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
    def chisq_is_inflated(self) -> bool:
        return self.converged and self.solution.is_normal and rejects_too_often(self.solution, self.likelihood["df"])

    @cached_property
    def standard(self) -> Figures:
        chisq, df = self._chisq(self.solution), self.fits.df(self.solution)
        base, base_df = np.nan, np.nan
        if not self.failure:
            base, base_df = self._chisq(self.fits.baseline), self.fits.df(self.fits.baseline)
        return self._standard_figures(chisq, df, base, base_df, {"srmr": np.nan if self.failure else self._srmr()})

    def _standard_figures(self, chisq: float, df: float, base: float, base_df: float, srmr: Figures) -> Figures:
        return {
            "chisq": chisq,
            "pvalue": chi_square_p(chisq, df),
            "baseline.chisq": base,
            "baseline.df": base_df,
            "baseline.pvalue": chi_square_p(base, base_df),
            **incremental(chisq - df, df, base - base_df, base_df),
            **self._rmsea(chisq, df),
            **srmr,
            "unrestricted.logl": float(self.solution.loglik[0]) + chisq / 2,
        }

    def _rmsea(self, chisq: float, df: float, factor: float = 1.0) -> Figures:
        return rmsea_figures(chisq, df, self._n / len(self.solution.table.group_names), factor)

    def residuals(self, group: int) -> tuple[Array, Array, Array]:
        """Saturated and implied moments in standardized units, and the saturated SDs' products.

        In each (d, d) matrix, row 0 holds the means. A pair that is never observed together is NaN.
        """
        pair = self.fits.saturated[group].moments, self.solution.normal.implied[group].moments
        means, covs = mean_and_cov(np.concatenate(pair))
        both = np.concatenate(pair)
        both[:, 1:, 1:], both[:, 0, 1:] = covs, means
        sd = np.sqrt(diagonal(both[0]))
        return np.where(self.fits.seen_together[group], both[0], np.nan), both[1], outer(sd, sd)

    def _srmr(self) -> float:
        by_group = []
        for group in range(len(self.solution.table.groups)):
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

    def _scaled_by(self, factor: float, base_factor: float) -> Figures:
        chisq, base, base_df = (self.standard[name] for name in ("chisq", "baseline.chisq", "baseline.df"))
        df = self.likelihood.get("df", np.nan)
        scaled = chisq if df <= 0 else chisq / factor if factor > 0 else np.nan
        base = base if base_factor > 0 else np.nan
        return {
            "chisq.scaled": scaled,
            "df.scaled": df,
            "pvalue.scaled": chi_square_p(scaled, df),
            "chisq.scaling.factor": factor,
            "baseline.chisq.scaled": base / base_factor,
            "baseline.chisq.scaling.factor": base_factor,
            **suffixed(incremental(scaled - df, df, base / base_factor - base_df, base_df), ".scaled"),
            **suffixed(self._rmsea(chisq, df * (factor if factor > 0 else np.nan) if df > 0 else df), ".scaled"),
        }

    @property
    def scaling_failure(self) -> str:
        """Why the scaled measures are missing although the plain ones are not, if they are."""
        factors = [value for name, value in self.scaled.items() if name.endswith("scaling.factor")]
        if not any(factor <= 0 for factor in factors):
            return ""
        return "the scaling factor is not positive, as happens when rows or clusters are too few for robust errors"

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
        each = min(t / len(table.groups), p * (p + 1) / 2)
        swain = _cubic(p) - _cubic((np.sqrt(1 + 8 * each) - 1) / 2)
        factors = {
            "bartlett": 1 - (2 * p + 4 * len(table.latent) + 5) / (6 * n),
            "yuan": (n - 2.381 - 0.361 * p - 0.006 * t) / n,
            "swain": 1 - swain * len(table.groups) ** 2 / (12 * max(df, 1) * n),
        }
        figures: Figures = {}
        for name, factor in factors.items():
            corrected = chisq * factor if factor > 0 else np.nan
            figures |= {f"chisq.{name}": corrected, f"pvalue.{name}": chi_square_p(corrected, df)}
        return figures


def _cubic(x: float) -> float:
    return x * (2 * x**2 + 3 * x - 1)
