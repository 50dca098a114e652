"""A fitted model. It is a thin front: each method hands its work to another module."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fiml.api.tables import Tables
from fiml.assessment import rowwise
from fiml.assessment.local_fit import modification_table, residual_table
from fiml.assessment.measures import Measures
from fiml.assessment.missingness import Missingness
from fiml.assessment.score_test import ScoreTests
from fiml.assessment.wald_test import wald_test
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, as_names, check_choice, check_count, suggestion, warn
from fiml.estimands.estimand import Estimand
from fiml.fitting.diagnosis import Diagnosis
from fiml.fitting.search import Search, estimates_of
from fiml.information.solution import Solution
from fiml.intervals.methods import infer
from fiml.intervals.records import Options
from fiml.model.syntax import parse_hypotheses
from fiml.numerics.batches import Runner, resolve_seed

_FAMILIES = ("likelihood", "standard", "scaled", "small_sample", "corrected", "score")
_INFLATED = (
    "At this sample size the likelihood-ratio p-values and the RMSEA's limits are approximate, and tend to "
    "overstate misfit; pvalue.score keeps its level."
)


class Fit(Tables):
    """What `fiml.fit` returns. `print` shows its report.

    Attributes:
        loglik (float): The log-likelihood.
        n (int): The rows used; those with nothing observed are not counted.
        converged (bool): Whether the estimates are at a maximum of a bounded likelihood.
        admissible (bool): Whether no variance is negative, and no correlation is beyond 1.
        identified (bool): Whether the data determine every free parameter.
        caveats (list[str]): Everything that was warned of.
        notes (list[str]): Choices that were made on the user's behalf, such as dummy coding.
    """

    def __init__(
        self, search: Search, solution: Solution, diagnosis: Diagnosis, summit: Solution | None = None
    ) -> None:
        self._search, self._sample, self._solution = search, search.data.sample, solution
        self._summit = summit  # the true maximum, if the estimates came from elsewhere
        self.loglik, self.n = float(solution.loglik[0]), self._sample.n
        self.converged, self.admissible = diagnosis.converged, diagnosis.admissible
        self.identified = not diagnosis.unidentified
        self.caveats = [*self._sample.caveats, *diagnosis.caveats]
        self.notes = [*self._sample.notes, *solution.table.notes]

    def _infer(self, estimands: Sequence[Estimand], options: Options) -> pd.DataFrame:
        options = replace(options, name_unit=lambda group, place: self._sample.rows.unit_name(group, place))
        if self._summit is None or options.interval not in ("profile", "rstar", "jackknife"):
            return infer(self._solution, estimands, options)
        table, given = infer(self._summit, estimands, options), infer(self._solution, estimands, Options())
        table["estimate"] = given["estimate"]
        return table

    @property
    def params(self) -> pd.Series:
        """The free parameters, each under its label or lavaan's name for it. Tied parameters appear once."""
        values = np.where(self._solution.undetermined, np.nan, estimates_of(self._solution))
        table = self._solution.table
        if not table.has_means:
            values[[rows[0].op == "~1" for rows in table.parameters]] = np.nan
        return pd.Series(values, table.names, name="estimate")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        transform, names = self._solution.jacobians[0], self._solution.table.names
        cov = transform @ self._solution.cov[0] @ transform.T
        cov[self._solution.undetermined] = cov[:, self._solution.undetermined] = np.nan
        return pd.DataFrame((cov + cov.T) / 2, names, names)

    def information(self, kind: str = "observed") -> pd.DataFrame:
        """The `"observed"` or the `"complete"`-data information about `params`, summed over the rows."""
        check_choice("kind", kind, ("observed", "complete"))
        solution, names = self._solution, self._solution.table.names
        matrix = solution.observed_information if kind == "observed" else solution.complete_information
        inverse = solution.jacobians[1]
        return pd.DataFrame(inverse.T @ matrix[0] @ inverse, names, names)

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self._solution, self.converged)

    def measures(
        self,
        names: str | Iterable[str] | None = None,
        *,
        bootstrap: int = 0,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Fit measures under lavaan's names. If they could not be computed, `attrs["reason"]` says why.

        `chisq.score` and `pvalue.score` are the score test of fit, which keeps its level in small samples; under
        robust or cluster errors, its robust form. Where the other tests do not, `attrs["note"]` says so.

        Args:
            names: Only these measures, which can save time.
            bootstrap: How many parametric draws to make for `pvalue.bootstrap`.
            seed: Their seed.
            executor: A `concurrent.futures` executor to run them on.
            progress: Whether to show a bar.
        """
        check_count("bootstrap", bootstrap, least=0)
        wanted, figures, details = as_names(names), dict[str, float](), dict[str, Any]()
        if bootstrap:
            details["seed"] = resolve_seed(seed)
            figures |= self._measures.bootstrap(bootstrap, details["seed"], Runner(executor, progress))
        by_score = {name for name in wanted if name.endswith(".score")}
        for family in _FAMILIES:
            needed = by_score if family == "score" else set(wanted) - by_score
            if not wanted or not figures.keys() >= needed:
                figures |= getattr(self._measures, family)
        for name in set(wanted) - figures.keys():
            raise FimlError(f"{name!r} is not a measure of this fit. {suggestion(name, figures)}")
        series = pd.Series({name: figures[name] for name in wanted or figures}, dtype=float)
        lacking, others = series.isna(), ~series.index.str.endswith(".score")
        if (lacking[others].any() or not self.converged) and lacking.any() and self._measures.failure:
            details["reason"] = self._measures.failure
            self._add_caveat(f"Fit measures are missing, because {self._measures.failure}.")
        elif lacking[~others].any() and (obstacle := ScoreTests(self._solution).obstacle):
            details["reason"] = f"there is no score test, because {obstacle}"
        elif lacking.any() and not self._measures.scaling.feasible:
            details["reason"] = "there are too many variables for the scaled and the corrected measures"
        if figures.get("bootstrap.failed", 0) > 0:
            warn(f"{figures['bootstrap.failed']:.0f} of {bootstrap:,} bootstrap refits failed, and were left out.")
        series.attrs = details
        tested = series.index.str.contains(r"^(?:pvalue|rmsea\.ci|rmsea\.pvalue)(?!.*(?:score|bootstrap))") & ~lacking
        return annotated(series, _INFLATED if tested.any() and self._measures.chisq_is_inflated else "")

    def _add_caveat(self, caveat: str) -> None:
        if caveat not in self.caveats:
            self.caveats.append(caveat)
        warn(caveat)

    def wald(self, hypotheses: str | Iterable[str]) -> pd.Series:
        """A joint Wald test of equations among labels, such as `"a == 0; b == c"`."""
        return wald_test(self._solution, parse_hypotheses("\n".join(as_names(hypotheses))))

    def modification_indices(self) -> pd.DataFrame:
        """For each fixed or absent parameter, the score test `mi` and the expected change `epc`; largest first.

        `mi` is lavaan's. `p_value` also allows for why values are missing, and for robust or cluster errors.
        """
        return modification_table(self._solution)

    def residuals(self) -> pd.DataFrame:
        """The saturated model's moments less the implied ones; `standardized` divides by the saturated SDs."""
        return residual_table(self._measures)

    def factor_scores(self) -> pd.DataFrame:
        """Each row's regression factor scores; then, as `name_se`, their standard errors given the parameters."""
        if not self._solution.table.latent:
            raise FimlError("The model has no latent variables, and so no factor scores.")
        return rowwise.predictions(self._solution, self._sample.rows, self._solution.table.latent)

    def predict_missing(self) -> pd.DataFrame:
        """The data with each missing value at its conditional mean; then, as `name_se`, the standard errors."""
        return rowwise.predictions(self._solution, self._sample.rows, self._solution.table.observed)

    def row_loglik(self) -> pd.Series:
        """Each row's log-likelihood."""
        return rowwise.logliks(self._solution, self._sample.rows)

    def row_scores(self) -> pd.DataFrame:
        """The gradient of each row's log-likelihood in `params`."""
        return rowwise.scores(self._solution, self._sample.rows)

    def missingness(self) -> Missingness:
        """The patterns, pairwise coverage and Little's test, for the model's variables."""
        return Missingness(self._sample, self._search.data.groups)

    def check_coverage(self, methods: str | Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
        """Can these intervals be trusted here? Simulates normal data at the estimates, with the same patterns.

        By default it compares z, t and r*. It takes the options of `fiml.simulate`, and returns its table.
        """
        from fiml.api.simulating import check_coverage

        return check_coverage(self, methods, **options)

    def report(self, format: str = "text", **options: Any) -> str:
        """The report as `"text"`, `"markdown"`, `"html"`, `"latex"`, `"json"` or `"csv"`.

        Takes the options of `table`, and `measures=False` to skip the tests of fit and the indices.
        """
        from fiml.report.entry import render

        return render(self, format, **options)

    def save(self, path: str | os.PathLike[str], format: str | None = None, **options: Any) -> None:
        """Write the report, whole or not at all, in the format that the file's extension names."""
        from fiml.report.entry import save

        save(self, path, format, **options)

    def __str__(self) -> str:
        return self.report()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from fiml.report.entry import notebook_html

        return notebook_html(self)
