"""A fitted model. It is a thin front: each method hands its work to another module."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Unpack

import pandas as pd

from fiml.api.tables import Tables
from fiml.assessment import rowwise
from fiml.assessment.missingness import Missingness
from fiml.assessment.wald_test import wald_test
from fiml.common.errors import FimlError, as_names, check_choice
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.standardized_solution import table_estimands
from fiml.fitting.fitted import Fitted
from fiml.information.matrices import KINDS, about_estimands, about_parameters
from fiml.intervals.inference import Names
from fiml.intervals.records import Keywords
from fiml.kinds.normal.local_fit import modification_table, residual_table
from fiml.model.syntax import parse_hypotheses
from fiml.numerics.batches import Runner
from fiml.report.entry import notebook_html, render, save


class Fit(Tables[Fitted]):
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

    def __init__(self, record: Fitted) -> None:
        super().__init__(record)
        self.loglik, self.n = record.loglik, record.sample.n
        self.converged, self.admissible, self.identified = record.converged, record.admissible, record.identified
        self.caveats, self.notes = record.caveats, record.notes

    @property
    def params(self) -> pd.Series:
        """The free parameters, each under its label or lavaan's name for it. Tied parameters appear once."""
        return self._record.params

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return self._record.vcov

    def likelihood(self, kind: str = "observed") -> Callable[[Any], Any]:
        """The log-likelihood as a pure JAX function of one array, which is ordered as `params`.

        It works under `jit`, `grad`, `hessian` and `vmap`. It knows nothing of `==` constraints and bounds, and is NaN
        where the implied covariances are not positive definite.

        Args:
            kind: `"observed"`; or `"complete"`, for the complete data's log-likelihood, averaged over the missing
                values as this fit's estimates predict them.
        """
        from fiml.information.likelihood_function import likelihood_function

        check_choice("kind", kind, KINDS)
        self._record.solution.refuse_least_squares("likelihood()")
        return likelihood_function(self._record.solution, kind, self.params.isna().to_numpy())

    def information(self, kind: str = "observed", transform: UserFunction | None = None) -> pd.DataFrame:
        """The `"observed"` or the `"complete"`-data information about `params`, summed over the rows.

        Args:
            kind: Which of the two.
            transform: A function as `derive` takes it, for the information about its quantities instead. If they are
                fewer than the parameters, it is what is left once the rest are estimated too. Quantities that are
                fixed, or are functions of each other, are refused by name.
        """
        check_choice("kind", kind, KINDS)
        solution = self._record.solution
        solution.refuse_least_squares("information()")
        if transform is None:
            return pd.DataFrame(about_parameters(solution, kind), solution.table.names, solution.table.names)
        estimands = derived(transform, solution.coordinates, solution.point, {})
        names = [estimand.name for estimand in estimands]
        return pd.DataFrame(about_estimands(solution, kind, estimands), names, names)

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
        return self._record.measure_series(as_names(names), bootstrap, seed, Runner(executor, progress))

    def cluster_effects(self) -> pd.DataFrame:
        """For each cluster, the posterior mean of every variable of level 2; then, as `name_se`, its SD.

        They are the random intercepts and slopes, the factors, and the cluster's own values where those are missing.
        The SDs are given the parameters.
        """
        from fiml.kinds.two_level.predictions import cluster_effects

        return cluster_effects(self._record.solution, self._record.sample)

    def sensitivity(
        self,
        variables: str | Iterable[str] | Mapping[str, float],
        shifts: Iterable[float] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        rows: Names = None,
        standardized: bool = False,
        interval: str = "t",
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """What if the missing values lie higher or lower than missing at random implies?

        Args:
            variables: Whose missing values to shift. A mapping gives each its own multiple of the shift.
            shifts: In the variables' units; by default, 21 that span about two SDs either way.
            where: Only in the rows that have these values, as in `{"arm": "drug"}`. A list accepts several.
            rows: Only these rows of the table.
            standardized: Give the standardized solution.
            interval: Any method of `table`. At a shift of 0 the limits are the fit's own; at other shifts, they lie
                as many standard errors from the t limits as they do there.
            **keywords: Those of `table`.

        Returns:
            The usual table for each shift, under a leading column `shift`. The tipping points, at which a limit
                reaches 0, are printed beneath it, and kept in `attrs["sensitivity"]["tipping_points"]`. Give the table
                to `fiml.plot.sensitivity`, or to `report` as `sensitivity=`.
        """
        from fiml.sensitivity.curve import sensitivity_curve

        record = self._record
        chosen = record.chosen(table_estimands(record.solution.table, standardized), rows, interval, keywords)
        return sensitivity_curve(record, variables, shifts, where, *chosen, named=rows is not None)

    def wald(self, hypotheses: str | Iterable[str]) -> pd.Series:
        """A joint Wald test of equations among labels, such as `"a == 0; b == c"`."""
        return wald_test(self._record.solution, parse_hypotheses("\n".join(as_names(hypotheses))))

    def modification_indices(self) -> pd.DataFrame:
        """For each fixed or absent parameter, the score test `mi` and the expected change `epc`; largest first.

        `mi` is lavaan's. `p_value` also allows for why values are missing, and for robust or cluster errors.
        """
        return modification_table(self._record.solution)

    def score_test(self) -> pd.DataFrame:
        """Score tests for releasing the model's equalities: first all together, and then each alone.

        `chisq` and `df` are lavaan's. `p_value` also allows for why values are missing, for robust or cluster errors,
        and for equalities that only identify the model.
        """
        from fiml.kinds.normal.releases import release_table

        return release_table(self._record.solution)

    def residuals(self) -> pd.DataFrame:
        """The saturated model's moments less the implied ones; `standardized` divides by the saturated SDs."""
        return residual_table(self._record.measures)

    def factor_scores(self) -> pd.DataFrame:
        """Each row's factor scores, which are posterior means; then, as `name_se`, their SDs given the parameters.

        Auxiliary variables take no part in them.
        """
        if not self._record.solution.table.latent:
            raise FimlError("The model has no latent variables, and so no factor scores.")
        return rowwise.predictions(self._record.solution, self._record.sample, self._record.solution.table.latent)

    def predict_missing(self) -> pd.DataFrame:
        """The data with each missing value at its conditional mean; then, as `name_se`, the standard errors."""
        self._record.solution.refuse_ordinal("predict_missing()")
        return rowwise.predictions(self._record.solution, self._record.sample, self._record.solution.table.columns)

    def row_loglik(self) -> pd.Series:
        """Each row's log-likelihood; with two levels, each cluster's."""
        return rowwise.logliks(self._record.solution, self._record.sample)

    def row_scores(self) -> pd.DataFrame:
        """The gradient of each row's log-likelihood in `params`; with two levels, of each cluster's."""
        return rowwise.scores(self._record.solution, self._record.sample)

    def missingness(self) -> Missingness:
        """The patterns, pairwise coverage and Little's test, for the model's variables."""
        return self._record.missingness

    def check_coverage(self, methods: str | Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
        """Can these intervals be trusted here? Simulates normal data at the estimates, with the same patterns.

        By default it compares z, t and r*; with ordinal variables, the profile stands for r*. It takes the options of
        `fiml.simulate`, and returns its table.
        """
        from fiml.api.simulating import simulate
        from fiml.simulation.study import like_fit

        return simulate(self, **like_fit(self._record, methods, options))

    def report(self, format: str = "text", **options: Any) -> str:
        """The report as `"text"`, `"markdown"`, `"html"`, `"latex"`, `"json"` or `"csv"`; or the diagram as `"dot"`.

        Takes the options of `table`; `measures=False`, to skip the tests of fit and the indices; and `sensitivity=`,
        with a table from `sensitivity`.
        """
        return render(self._record, format, **options)

    def save(self, path: str | os.PathLike[str], format: str | None = None, **options: Any) -> None:
        """Write the report, whole or not at all, in the format that the file's extension names; `.xlsx` too."""
        save(self._record, path, format, **options)

    def __str__(self) -> str:
        return self.report()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return notebook_html(self._record)
