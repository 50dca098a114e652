"""The tables that a fit and a pooled analysis both offer."""

from typing import TypeVar, Unpack

import pandas as pd

from fiml.common.errors import as_names
from fiml.common.front import Front
from fiml.estimands import implied
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.standardized_solution import r_squared
from fiml.intervals.inference import Inference, Names
from fiml.intervals.records import Keywords
from fiml.kinds.two_level.intraclass import intraclass_correlations

Record_co = TypeVar("Record_co", bound=Inference, covariant=True)


class Tables(Front[Record_co]):
    """Every method here returns the same columns, and takes the keywords that `table` describes."""

    def table(
        self, interval: str = "t", *, standardized: bool = False, rows: Names = None, **keywords: Unpack[Keywords]
    ) -> pd.DataFrame:
        """Every parameter and defined quantity, one to a row.

        Args:
            interval: `"t"`, `"z"`, `"profile"`, `"rstar"`, `"jackknife"`, `"bootstrap"` or `"montecarlo"`.
            standardized: Give the standardized solution; for a MomentModel, the implied correlations.
            rows: Only these rows, by label or by name, such as `["indirect", "y ~ x"]`.

        Keyword Args:
            level (float): The confidence level; 0.95 by default.
            df_complete (float): The degrees of freedom on complete data, in place of n - k.
            df_rule (str): `"general"`, the default, or `"effective_n"`.
            seed (int): For the bootstrap and Monte Carlo. Without one, a fresh seed is kept in `attrs`.
            draws (int): How many refits (1,000 by default) or Monte Carlo draws (20,000).
            resample (str): `"rows"`, the default, or `"parametric"`, which keeps the patterns.
            bca (bool): Bias-corrected and accelerated bootstrap limits, in place of percentiles.
            executor (Executor): A `concurrent.futures` executor, on which the bootstrap and the jackknife run.
            progress (bool): Whether to show a bar. By default, long runs in a terminal or notebook do.

        Returns:
            The columns `lhs, op, rhs, group, label, estimate, se, fmi, df, statistic, p_value, lower, upper`,
                and `note`, which says why a figure is missing or needs care.
        """
        return self._record.table(interval, standardized=standardized, rows=rows, **keywords)

    def moments(
        self,
        variables: Names = None,
        *,
        group: object = None,
        standardized: bool = False,
        interval: str = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """The implied variances, covariances and means of the observed variables, or of any named ones."""
        estimands = implied.moments(self._record.solution.table, as_names(variables), group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def regression(
        self,
        outcome: str,
        on: Names,
        *,
        group: object = None,
        standardized: bool = False,
        interval: str = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Any regression that the implied moments determine, whether or not the model holds it."""
        estimands = implied.regression(self._record.solution.table, outcome, as_names(on), group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def effects(
        self,
        source: str | None = None,
        target: str | None = None,
        *,
        group: object = None,
        standardized: bool = False,
        interval: str = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Direct, indirect and total effects, named in `op`, of `source` (in `rhs`) on `target` (in `lhs`).

        Leave either out to get every pair that a path joins.
        """
        estimands = implied.effects(self._record.solution.table, source, target, group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def r_squared(self, *, interval: str = "t", rows: Names = None, **keywords: Unpack[Keywords]) -> pd.DataFrame:
        """The share of each dependent variable's variance that is not residual."""
        return self._record.tabulate(r_squared(self._record.solution.table), rows, interval, keywords)

    def reliability(self, *, interval: str = "t", rows: Names = None, **keywords: Unpack[Keywords]) -> pd.DataFrame:
        """For the sum of each factor's items, `omega`, `alpha` and `ave`, named in `op`.

        Omega and the average variance extracted come from the model; alpha, from the saturated moments. With
        ordinal items, omega and alpha are those of the sum of their codes, both as the model implies them.
        """
        from fiml.assessment.reliability_table import reliability_table

        return reliability_table(self._record, rows, interval, keywords)

    def icc(self, *, interval: str = "t", rows: Names = None, **keywords: Unpack[Keywords]) -> pd.DataFrame:
        """In a two-level model, the intraclass correlation of each variable that is at both levels, with its limits."""
        return self._record.tabulate(intraclass_correlations(self._record.solution.table), rows, interval, keywords)

    def derive(
        self,
        function: UserFunction,
        *,
        variances: Names = None,
        correlations: Names = None,
        interval: str = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Any differentiable function of the parameters.

        Args:
            function: Takes a `Quantities` and returns a dict of named numbers. It may use arithmetic,
                NumPy's elementary functions and all of `jax.numpy`.
            variances: Names whose Wald intervals are formed as a variance's are, on a shifted cube root.
            correlations: Names whose Wald intervals are formed on Fisher's z.
        """
        solution, scales = (
            self._record.solution,
            {"variance": as_names(variances), "correlation": as_names(correlations)},
        )
        estimands = derived(function, solution.coordinates, solution.point[:1], scales)
        return self._record.tabulate(estimands, rows, interval, keywords)
