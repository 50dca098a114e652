"""Fit measures, under lavaan's names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fiml.assessment.indices import Figures, chi_square_p, incremental, rmsea_figures, suffixed
from fiml.information.estimates import NOT_CONVERGED
from fiml.information.solution import Solution
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.quasi_newton import Refitted
from fiml.model.coordinates import Coordinates
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array


@dataclass(frozen=True)
class Measures:
    """The fit measures that any likelihood has. Each family of measures is computed when it is first asked for."""

    solution: Solution
    converged: bool
    listwise: bool = False

    @property
    def families(self) -> tuple[str, ...]:
        """The properties that hold this fit's measures."""
        return ("likelihood",)

    @property
    def headline(self) -> tuple[str, ...]:
        """The families that a report shows."""
        return self.families

    @cached_property
    def df(self) -> int | None:
        """The model's degrees of freedom, or None if there is no saturated model to count from."""
        return None

    @property
    def failure(self) -> str:
        """Why there is no test of fit, if there should have been one."""
        return "" if self.converged else NOT_CONVERGED

    @property
    def restrictions(self) -> float:
        """The model's df or, without a saturated model, minus its number of parameters.

        Either way, the difference between two models is the df of their comparison.
        """
        return self.likelihood.get("df", -self.likelihood["npar"])

    @property
    def caution(self) -> str:
        """A caution about the likelihood ratio's p-values, or an empty string."""
        return ""

    @property
    def remark(self) -> str:
        """Why other programs' chi-square would differ, if it would."""
        return ""

    @cached_property
    def _n(self) -> float:
        return self.solution.row_count

    @cached_property
    def likelihood(self) -> Figures:
        table, n = self.solution.table, self._n
        count = int(self.solution.free_parameters[0]) - (not table.has_means) * len(table.observed) * len(table.blocks)
        loglik = float(self.solution.loglik[0]) if self.converged else np.nan
        penalties = {"aic": 2.0, "bic": np.log(n), "bic2": np.log((n + 2) / 24)}
        criteria = {name: count * penalty - 2 * loglik for name, penalty in penalties.items()}
        df = {} if self.df is None else {"df": self.df}
        return {"npar": count, "ntotal": n, **df, "logl": loglik, **criteria}

    def _rmsea(self, chisq: float, df: float, factor: float = 1.0) -> Figures:
        return rmsea_figures(chisq, df, self._n / len(self.solution.table.group_names), factor)

    @cached_property
    def standard(self) -> Figures:
        """The chi-square and the indices that follow from it."""
        return {}

    @cached_property
    def scaled(self) -> Figures:
        """The scaled chi-square and the indices that follow from it, for a fit with robust errors."""
        return {}

    @property
    def scaling_failure(self) -> str:
        """Why the scaled measures are missing although the plain ones are not, if they are."""
        factors = [value for name, value in self.scaled.items() if name.endswith("scaling.factor")]
        if not any(factor <= 0 for factor in factors):
            return ""
        return "the scaling factor is not positive, as happens when rows or clusters are too few for robust errors"

    def why_missing(self, names: Sequence[str]) -> str:
        """Why these measures are missing, if there is a reason besides `failure` and `scaling_failure`."""
        return ""

    @property
    def has_robust_test(self) -> bool:
        """Whether se="robust" would give a test of fit that keeps its level."""
        return False

    def residuals(self, block: int) -> tuple[Array, Array, Array]:
        """Saturated and implied moments in standardized units, and the saturated SDs' products.

        In each (d, d) matrix, row 0 holds the means. A pair that is never observed together is NaN.
        """
        raise self.solution.kind.refusal(Feature.RESIDUALS)

    def modification_indices(self) -> pd.DataFrame:
        raise self.solution.kind.refusal(Feature.MODIFICATION_INDICES)

    def releases(self) -> pd.DataFrame:
        """Score tests of the model's equalities."""
        raise self.solution.kind.refusal(Feature.SCORE_TEST)

    def source_of_alpha(self, progress: bool) -> tuple[Solution | None, str]:
        """The fit whose moments give Cronbach's alpha, and a note on it; or None, and the reason."""
        return None, "no alpha: the saturated model does not exist"

    def tests_in_a_study(self, robust: bool) -> dict[str, str]:
        """The title of each test of fit that a simulation counts, under the name of its p-value."""
        return {}

    def p_values(self, names: Sequence[str]) -> Array:
        """The named p-values of `tests_in_a_study` for a batch of converged problems: (batch, tests)."""
        found = []
        for problem in range(len(self.solution.point)):
            one = measures_of(self.solution.take(np.array([problem])), converged=True)
            found.append([getattr(one, one.families[-1])[name] for name in names])
        return np.array(found)


@dataclass(frozen=True)
class RatioMeasures(Measures):
    """The fit measures of a kind of model whose likelihood can be compared with a saturated and a baseline model's."""

    @property
    def saturated_loglik(self) -> float:
        raise NotImplementedError

    @classmethod
    def saturated_on(cls, coordinates: Coordinates, likelihood: Likelihood, refits: Refitted) -> Array:
        """The saturated model's log-likelihood for each of a batch of bootstrap samples."""
        raise NotImplementedError

    def _chisq(self, solution: Solution) -> float:
        if self.failure or not solution.maximum.converged[0]:
            return np.nan
        chisq = 2 * (self.saturated_loglik - float(solution.maximum.loglik[0]))
        return chisq if chisq > 1e-7 else 0.0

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


def measures_of(solution: Solution, converged: bool, listwise: bool = False) -> Measures:
    return solution.kind.version_of(Measures)(solution, converged, listwise)
