"""A fitted model. It is a thin front: each method hands its work to another module."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal, Unpack

import pandas as pd

from fiml.api.choices import CoverageOptions, FileFormat, InformationKind, ReportOptions, SimulationMethod, TextFormat
from fiml.api.tables import Tables
from fiml.assessment.missingness import Missingness
from fiml.assessment.residual_moments import residual_table
from fiml.assessment.wald_test import wald_test
from fiml.common.errors import as_names, check_choice
from fiml.estimands.derived import UserFunction, derived
from fiml.fitting.fitted import Fitted
from fiml.information.matrices import KINDS, about_estimands, about_parameters
from fiml.intervals.inference import Names
from fiml.intervals.questions import table_estimands
from fiml.intervals.records import Interval, Keywords
from fiml.model.kind import Feature
from fiml.model.syntax import parse_hypotheses
from fiml.numerics.batches import Runner
from fiml.report.entry import notebook_html, render, save


class Fit(Tables[Fitted]):
    """A fitted model, as `fiml.fit` returns it. `print` shows its report, and `table` gives its estimates.

    Attributes:
        loglik (float): The log-likelihood at the estimates.
        n (int): The number of rows used. Rows with nothing observed are not counted.
        converged (bool): Whether the estimates are at a maximum of a bounded likelihood.
        admissible (bool): Whether no variance is negative, and no correlation is beyond 1.
        identified (bool): Whether the data determine every free parameter.
        caveats (list[str]): The text of each warning that was issued about the fit.
        notes (list[str]): Choices that were made on the user's behalf, such as dummy coding.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> fit.n, fit.converged, round(fit.loglik, 2)
        (25, True, -144.57)
    """

    def __init__(self, record: Fitted) -> None:
        super().__init__(record)
        self.loglik, self.n = record.loglik, record.sample.n
        self.converged, self.admissible, self.identified = record.converged, record.admissible, record.identified
        self.caveats, self.notes = record.caveats, record.notes

    @property
    def params(self) -> pd.Series:
        """The estimates of the free parameters.

        Returns:
            A Series indexed by each parameter's label or, if it has none, by lavaan's name for it, such as `y~x`.
                Parameters that share a label appear once.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.params[["chl~age", "chl~bmi"]].round(2).to_dict()
            {'chl~age': 48.01, 'chl~bmi': 6.94}
        """
        return self._record.params

    @property
    def vcov(self) -> pd.DataFrame:
        """The estimated covariance matrix of the free parameters.

        Returns:
            A square DataFrame whose index and columns are those of `params`. Its diagonal holds the squared standard
                errors.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> round(float(fit.vcov.loc["chl~bmi", "chl~bmi"]) ** 0.5, 2)
            1.6
        """
        return self._record.vcov

    def likelihood(self, kind: InformationKind = "observed") -> Callable[[Any], Any]:
        """Return the log-likelihood as a pure JAX function of the parameters.

        The function works under `jit`, `grad`, `hessian` and `vmap`. It ignores `==` constraints and bounds, and is NaN
        where the implied covariance matrix is not positive definite. A WLSMV fit has no likelihood.

        Args:
            kind: `"observed"` gives the log-likelihood of the observed values. `"complete"` gives that of the complete
                data, averaged over the missing values as this fit's estimates predict them.

        Returns:
            A function that takes one array, ordered as `params`, and returns a scalar.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> import jax
            >>> with jax.enable_x64(True):
            ...     at_estimates = float(fit.likelihood()(fit.params.to_numpy()))
            >>> round(at_estimates, 2), round(fit.loglik, 2)
            (-144.57, -144.57)
        """
        from fiml.information.likelihood_function import likelihood_function

        check_choice("kind", kind, KINDS)
        self._record.solution.kind.require(Feature.LIKELIHOOD)
        return likelihood_function(self._record.solution, kind, self.params.isna().to_numpy())

    def information(self, kind: InformationKind = "observed", transform: UserFunction | None = None) -> pd.DataFrame:
        """Compute the information matrix of the parameters, summed over the rows.

        Args:
            kind: `"observed"` gives the information in the observed values, and `"complete"` the information that
                complete data would have held.
            transform: A function as `derive` takes it, to get the information about its results instead. If they are
                fewer than the parameters, this is the information that is left once the rest are estimated too. A
                result that is fixed, or is a function of the others, raises an error.

        Returns:
            A square DataFrame, whose index and columns are those of `params` or the names of the function's results.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> observed = fit.information().loc["chl~1", "chl~1"]
            >>> complete = fit.information("complete").loc["chl~1", "chl~1"]
            >>> round(float(observed / complete), 2)
            0.56
        """
        check_choice("kind", kind, KINDS)
        solution = self._record.solution
        solution.kind.require(Feature.INFORMATION)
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
        """Compute the tests of fit and the fit indices, such as chi-square, CFI, RMSEA and AIC.

        `chisq.score` and `pvalue.score` are the score test of fit, which keeps its level in small samples. Under robust
        or cluster errors, they are its robust form.

        Args:
            names: The measures to compute, which can save time. By default, all are computed.
            bootstrap: The number of parametric bootstrap draws for `pvalue.bootstrap`. By default, none is made.
            seed: A seed that makes those draws repeatable.
            executor: A `concurrent.futures` executor to run them on.
            progress: Whether to show a progress bar. By default, long runs in a terminal or notebook do.

        Returns:
            A Series indexed by lavaan's names for the measures. If they could not be computed, `attrs["reason"]` says
                why. Where the tests other than the score test do not keep their level, `attrs["note"]` says so.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6", data)
            >>> fit.measures(["chisq", "df", "cfi", "rmsea"]).round(2).to_dict()
            {'chisq': 17.85, 'df': 8.0, 'cfi': 0.98, 'rmsea': 0.06}
        """
        return self._record.measure_series(as_names(names), bootstrap, seed, Runner(executor, progress))

    def cluster_effects(self) -> pd.DataFrame:
        """Predict each cluster's values of the level-2 variables in a two-level model.

        These are the random intercepts and slopes, the factors, and the cluster's own values where those are missing.

        Returns:
            A DataFrame with a row for each cluster. It has a column of posterior means for each variable and then, as
                `name_se`, their posterior standard deviations, which take the parameters as known.

        Examples:
            >>> import fiml
            >>> model = "level: 1; Reaction ~ Days; level: 2; Reaction ~~ Reaction"
            >>> fit = fiml.fit(model, fiml.datasets.load("reaction_times"), cluster="Subject")
            >>> effects = fit.cluster_effects()
            >>> len(effects), effects.iloc[0].round(1).to_dict()
            (18, {'Reaction': 275.4, 'Reaction_se': 9.8})
        """
        return self._record.rowwise.cluster_effects()

    def sensitivity(
        self,
        variables: str | Iterable[str] | Mapping[str, float],
        shifts: Iterable[float] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        rows: Names = None,
        standardized: bool = False,
        interval: Interval = "t",
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Show how the results change if the missing values are higher or lower than missing at random implies.

        Args:
            variables: The variables whose missing values are shifted. A mapping gives each its own multiple of the
                shift.
            shifts: The shifts to try, in the variables' units. By default there are 21, which span about two standard
                deviations either way.
            where: Applies the shift only in the rows that have these values, as in `{"arm": "drug"}`. A list accepts
                several values.
            rows: The rows to keep, by label or by name, as in `Fit.table`. By default, all are kept.
            standardized: Whether to give the standardized solution.
            interval: Any interval method of `table`. At a shift of 0 the limits are the fit's own. At other shifts,
                they lie as many standard errors from the t limits as they do at 0.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame that holds the rows of `table` for each shift, with a leading column `shift`. The tipping
                points, at which a confidence limit reaches 0, are printed beneath it and kept in
                `attrs["sensitivity"]["tipping_points"]`. Give the table to `fiml.plot.sensitivity`, or to `report` as
                `sensitivity=`.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> curve = fit.sensitivity("chl", [-20, 0, 20], rows="chl ~ bmi")
            >>> curve["estimate"].round(2).tolist()
            [6.69, 6.94, 7.19]
        """
        from fiml.sensitivity.curve import sensitivity_curve

        record = self._record
        chosen = record.chosen(table_estimands(record.solution, standardized), rows, interval, keywords)
        return sensitivity_curve(record, variables, shifts, where, *chosen, named=rows is not None)

    def wald(self, hypotheses: str | Iterable[str]) -> pd.Series:
        """Test several hypotheses about the parameters at once, by a Wald test.

        Args:
            hypotheses: Equations among the model's labels, such as `"a == 0; b == c"`, or a list of them.

        Returns:
            A Series with the chi-square test in `chisq`, `df` and `p_value`, and its small-sample F form in `f`,
                `df_denominator` and `p_value_f`. Where the sample is too small for the chi-square test, `attrs["note"]`
                says so.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("nhanes")
            >>> fit = fiml.fit("chl ~ a*age + b*bmi", data)
            >>> fit.wald("a == 0; b == 0")[["f", "df", "df_denominator", "p_value_f"]].round(3).to_dict()
            {'f': 11.337, 'df': 2.0, 'df_denominator': 10.849, 'p_value_f': 0.002}
        """
        return wald_test(self._record.solution, parse_hypotheses("\n".join(as_names(hypotheses))))

    def modification_indices(self) -> pd.DataFrame:
        """Estimate how much the fit would improve if each fixed or absent parameter were freed.

        Returns:
            A DataFrame with a row for each such parameter (`lhs, op, rhs, group`), the largest index first. `mi` is the
                modification index, as lavaan computes it. `p_value` is that of a score test which also allows for why
                values are missing, and for robust or cluster errors. `epc` is the expected parameter change, and
                `standardized_epc` is its standardized form.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6", data)
            >>> indices = fit.modification_indices()
            >>> indices.query("lhs == 'textual' and rhs == 'x1'")[["mi", "epc"]].round(2).to_dict("records")
            [{'mi': 8.24, 'epc': 0.43}]
        """
        return self._record.measures.modification_indices()

    def score_test(self) -> pd.DataFrame:
        """Test whether the model's equality constraints should be released, by score tests.

        Returns:
            A DataFrame whose first row tests all the equalities together, and whose other rows test each alone. `lhs`,
                `op` and `rhs` name the equality. `chisq` and `df` are as lavaan computes them. `p_value` also allows
                for why values are missing, for robust or cluster errors, and for equalities that only identify the
                model.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + a*x2 + a*x3", data)
            >>> fit.score_test().iloc[0][["chisq", "p_value"]].astype(float).round(2).to_dict()
            {'chisq': 0.8, 'p_value': 0.36}
        """
        return self._record.measures.releases()

    def residuals(self) -> pd.DataFrame:
        """Compare the means and covariances that the model implies with those of the saturated model.

        Returns:
            A DataFrame with a row for each moment (`lhs, op, rhs, group`). `observed` is the saturated model's
                estimate, `implied` is this model's, and `residual` is the first less the second. `standardized` divides
                the residual by the saturated model's standard deviations; it is not a z statistic.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6", data)
            >>> fit.residuals().loc[1:2, ["lhs", "rhs", "observed", "implied", "residual"]].round(2)
              lhs rhs  observed  implied  residual
            1  x1  x2      0.46     0.51     -0.06
            2  x1  x3      0.55     0.57     -0.02
        """
        return residual_table(self._record.measures)

    def factor_scores(self) -> pd.DataFrame:
        """Predict each row's values of the latent variables, by their posterior means given its observed values.

        Auxiliary variables take no part in the prediction.

        Returns:
            A DataFrame with the index of the data. It has a column of scores for each latent variable and then, as
                `name_se`, their posterior standard deviations, which take the parameters as known.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6", data)
            >>> fit.factor_scores().head(2).round(2)
               visual  textual  visual_se  textual_se
            0   -0.86    -0.65       0.55        0.51
            1   -0.09    -1.05       0.49        0.39
        """
        return self._record.rowwise.factor_scores()

    def predict_missing(self) -> pd.DataFrame:
        """Predict each missing value by its conditional mean, given the row's observed values.

        The predictions vary less than real values do, so use `fiml.impute` for data that are to be analysed. Models
        with ordinal variables are refused.

        Returns:
            A DataFrame with the index of the data. It holds the model's observed variables with the missing values
                filled in and then, as `name_se`, their conditional standard deviations, which are 0 for observed
                values.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.predict_missing()[["chl", "chl_se"]].head(2).round(1)
                 chl  chl_se
            0  170.6    36.2
            1  187.0     0.0
        """
        self._record.solution.kind.require(Feature.PREDICT_MISSING)
        return self._record.rowwise.predictions(self._record.solution.table.columns)

    def row_loglik(self) -> pd.Series:
        """Compute each row's contribution to the log-likelihood.

        Returns:
            A Series with the index of the data, which sums to `loglik`. A row that the fit leaves out has 0. In a
                two-level model, there is an entry for each cluster instead.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> round(float(fit.row_loglik().sum()), 2), round(fit.loglik, 2)
            (-144.57, -144.57)
        """
        return self._record.rowwise.logliks()

    def row_scores(self) -> pd.DataFrame:
        """Compute each row's scores, the gradient of its log-likelihood with respect to the parameters.

        Returns:
            A DataFrame with the index of the data, and a column for each of `params`. In a two-level model, there is a
                row for each cluster instead.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> scores = fit.row_scores()
            >>> scores.shape, round(float(scores.loc[1, "chl~bmi"]), 2)
            ((25, 9), 0.29)
        """
        return self._record.rowwise.scores()

    def missingness(self) -> Missingness:
        """Describe which values of the model's variables are missing.

        Returns:
            A `Missingness`, which holds the patterns of missing values, the pairwise coverage and Little's test.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.missingness().coverage.round(2)
                  chl   age   bmi
            chl  0.60  0.60  0.52
            age  0.60  1.00  0.64
            bmi  0.52  0.64  0.64
        """
        return self._record.missingness

    def check_coverage(
        self, methods: SimulationMethod | Iterable[SimulationMethod] | None = None, **options: Unpack[CoverageOptions]
    ) -> pd.DataFrame:
        """Check by simulation how often the confidence intervals cover the true values in data like these.

        Data are drawn from the fitted model, with the same number of rows and patterns of missing values.

        Args:
            methods: The methods to compare, as in `fiml.simulate`. By default they are z, t and r*; with ordinal
                variables, the profile takes the place of r*.
            **options: The options of `fiml.simulate`, such as `replications`, `rows` and `seed`. Another `n` needs
                `missing` too.

        Returns:
            The DataFrame of `fiml.simulate`, with a row for each quantity and `method`. Its `coverage` column should be
                close to the confidence level.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> study = fit.check_coverage(["z", "t"], rows="chl ~ bmi", replications=100, seed=1)
            >>> study[["method", "coverage"]].round(2)
              method  coverage
            0      z      0.88
            1      t      0.92
        """
        from fiml.api.simulating import simulate
        from fiml.simulation.study import like_fit

        return simulate(self, **like_fit(self._record, methods, options))

    def report(self, format: TextFormat = "text", **options: Unpack[ReportOptions]) -> str:
        """Write up the fit: the sample, the tests of fit, the estimates and a paragraph on the methods.

        Args:
            format: `"text"`, `"markdown"`, `"html"`, `"latex"` or `"json"` gives the report. `"csv"` gives the table of
                estimates alone, and `"dot"` the path diagram for Graphviz.
            **options: The options of `table`; `measures=False`, to skip the tests of fit and the indices; and
                `sensitivity=`, to include a table from `sensitivity`.

        Returns:
            The report, as a string.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.report().splitlines()[0]
            'Full-information maximum likelihood'
            >>> fit.report("csv", interval="z").splitlines()[0]
            'lhs,op,rhs,group,label,estimate,se,fmi,df,statistic,p_value,lower,upper,note'
        """
        return render(self._record, format, **options)

    def save(
        self,
        path: str | os.PathLike[str],
        format: FileFormat | Literal["fiml"] | None = None,
        *,
        columns: str | Iterable[str] | None = None,
        **options: Unpack[ReportOptions],
    ) -> None:
        """Write the report to a file or, if its name ends in .fiml, the fit itself, which `fiml.load` opens.

        A .fiml file holds the data: every row's values of the model's columns, and the index. Share it only as you
        would share those. Any file is written whole or not at all, and replaces one of the same name.

        Args:
            path: The path of the file.
            format: Any format of `report`, `"xlsx"` for a workbook, or `"fiml"` for the fit. By default, the file's
                extension decides.
            columns: The columns outside the model that a .fiml file keeps for `sensitivity(where=)`; `[]` keeps none.
                By default, a fit that has a sensitivity analysis keeps those that sort the rows into at most 50 groups.
            **options: The options of `report`. A .fiml file takes none.

        Returns:
            Nothing. The report or the fit is in the file.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "report.txt")
            ...     fit.save(path)
            ...     print(path.read_text(encoding="utf-8").splitlines()[0])
            Full-information maximum likelihood
        """
        save(self._record, path, format, columns, **options)

    def __str__(self) -> str:
        return self.report()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return notebook_html(self._record)
