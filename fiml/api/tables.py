"""The tables that a fit and a pooled analysis both offer."""

from collections.abc import Mapping
from itertools import product
from typing import Any, TypeVar, Unpack

import pandas as pd

from fiml.common.errors import as_names
from fiml.common.front import Front
from fiml.estimands import implied
from fiml.estimands.derived import UserFunction, derived
from fiml.estimands.estimand import Estimand, chosen_groups, select
from fiml.estimands.null_values import Nulls, Scales
from fiml.intervals.inference import Inference, Names
from fiml.intervals.questions import Setting, crossed, questions_of, with_settings
from fiml.intervals.records import Interval, Keywords
from fiml.model.kind import Feature

Record_co = TypeVar("Record_co", bound=Inference, covariant=True)


class Tables(Front[Record_co]):
    """The tables that `Fit` and `Pooled` share. All have the columns, and take the keywords, of `table`."""

    def table(
        self,
        interval: Interval = "t",
        *,
        standardized: bool = False,
        exponentiate: bool = False,
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Tabulate every parameter and defined quantity, with its standard error, test and confidence interval.

        Args:
            interval: How the intervals are formed. `"auto"` chooses t, r*, the profile or the jackknife for each row,
                as the data need. `"t"` uses degrees of freedom that allow for the missing information, and `"z"` the
                normal distribution. `"profile"` inverts the likelihood-ratio test, and `"rstar"` its small-sample
                modification, r*. `"jackknife"` and `"bootstrap"` refit the model. `"montecarlo"` draws parameters from
                their estimated sampling distribution. A `Pooled` offers only `"t"` and `"z"`, so its `"auto"` is t.
            standardized: Whether to give the standardized solution; for a `MomentModel`, the implied correlations.
            exponentiate: Whether to give the slopes under a logit or log link (`family=`) as odds ratios and rate
                ratios, which are tested against 1. Their `note` says which they are, and other rows are unchanged.
            rows: The rows to keep, by label or by name, such as `["indirect", "y ~ x"]`. By default, all are kept.
            **keywords: The keywords below, which every other table takes too.

        Keyword Args:
            level (float): The confidence level, which is 0.95 by default.
            df_complete (float): The degrees of freedom on complete data. By default they are n - k, the number of rows
                less the number of coefficients in the equation.
            df_rule (str): How missing information reduces them: `"general"`, the default, is Barnard and Rubin's
                formula, and `"effective_n"` subtracts k from the effective sample size.
            seed (int): The seed for the bootstrap and Monte Carlo. Without one, a fresh seed is kept in `attrs`.
            draws (int): The number of bootstrap refits (1,000 by default) or Monte Carlo draws (20,000).
            resample (str): `"rows"`, the default, resamples the data. `"parametric"` draws from the fitted model, and
                keeps the patterns of missing values.
            bca (bool): Whether bootstrap limits are bias-corrected and accelerated, in place of percentiles.
            reduce_bias (bool): Whether to subtract its estimated first-order bias from each estimate. The other columns
                stay those of the maximum-likelihood estimate. It needs a `Fit` by maximum likelihood to rows of data.
            executor (Executor): A `concurrent.futures` executor, on which the bootstrap and the jackknife run.
            progress (bool): Whether to show a progress bar. By default, long runs in a terminal or notebook do.

        Returns:
            A DataFrame with a row for each parameter or defined quantity. `lhs`, `op`, `rhs`, `group` and `label` name
                it as lavaan does, and a two-level model adds `level`. `estimate` and `se` are its estimate and standard
                error, `fmi` its fraction of missing information, and `df` its degrees of freedom. `statistic` and
                `p_value` test that it is 0, and `lower` and `upper` are its confidence limits. `note` says why a figure
                is missing or needs care. With `"auto"`, a further column, `interval`, names each row's method.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.table(rows="chl ~ bmi")[["estimate", "se", "fmi", "df", "lower", "upper"]].round(2)
               estimate   se   fmi     df  lower  upper
            0      6.94  1.6  0.35  13.16   3.49  10.39
            >>> fit.table("profile", rows="chl ~ bmi", level=0.9)[["lower", "upper"]].round(2)
               lower  upper
            0    4.1   9.68
            >>> fit.table("auto", rows="chl ~ bmi")[["lower", "upper", "interval"]].round(2)
               lower  upper interval
            0   2.72  10.75    rstar
        """
        return self._record.table(interval, standardized=standardized, exponentiate=exponentiate, rows=rows, **keywords)

    def moments(
        self,
        variables: Names = None,
        *,
        group: object = None,
        standardized: bool = False,
        interval: Interval = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Tabulate the variances, covariances and means that the model implies.

        Args:
            variables: The variables, observed or latent. By default, the observed ones are taken.
            group: The name of one group, to get its rows alone.
            standardized: Whether to standardize the variables, so that covariances become correlations.
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. `op` is `~~` for a variance or a covariance, and `~1` for a mean.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.moments("chl")[["lhs", "op", "estimate", "se"]].round(1)
               lhs  op  estimate     se
            0  chl  ~~    1956.0  682.7
            1  chl  ~1     194.3   10.3
        """
        estimands = implied.moments(self._record.solution.table, as_names(variables), group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def regression(
        self,
        outcome: str,
        on: Names,
        *,
        group: object = None,
        standardized: bool = False,
        interval: Interval = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Compute a regression from the implied means and covariances, whether or not it is part of the model.

        Args:
            outcome: The dependent variable.
            on: The predictor, or a list of predictors.
            group: The name of one group, to get its rows alone.
            standardized: Whether to give standardized coefficients.
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. Its rows are the slopes (`~`), the residual variance (`~~`) and the
                intercept (`~1`).

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.regression("bmi", on="age")[["op", "estimate", "se"]].round(2)
               op  estimate    se
            0   ~     -2.41  1.14
            1  ~~     14.59  5.13
            2  ~1     30.77  2.27
        """
        estimands = implied.regression(self._record.solution.table, outcome, as_names(on), group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def effects(
        self,
        source: str | None = None,
        target: str | None = None,
        *,
        group: object = None,
        standardized: bool = False,
        interval: Interval = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Tabulate the direct, indirect and total effects of one variable on another.

        Args:
            source: The cause. Leave it out to get every variable from which a path leads to the target.
            target: The outcome. Leave it out to get every variable to which a path leads from the source.
            group: The name of one group, to get its rows alone.
            standardized: Whether to give standardized effects.
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. `lhs` is the target, `rhs` is the source, and `op` is `direct`,
                `indirect` or `total`.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("nhanes")
            >>> fit = fiml.fit("bmi ~ age; chl ~ age + bmi", data)
            >>> fit.effects("age", "chl")[["op", "estimate", "se"]].round(1)
                     op  estimate    se
            0    direct      48.0  10.0
            1  indirect     -16.7   8.8
            2     total      31.3  11.2
        """
        estimands = implied.effects(self._record.solution.table, source, target, group, standardized)
        return self._record.tabulate(estimands, rows, interval, keywords)

    def predictions(
        self,
        outcome: str,
        at: Mapping[str, Any] | None = None,
        *,
        group: object = None,
        interval: Interval = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Tabulate an outcome's mean on its own scale, with some variables set.

        It needs a fit with `family=` or exact products. The mean is averaged over the sample's other predictors, whose
        distribution is held fixed; a missing one counts by its distribution given its row. Factors and mediators that
        are not set follow their equations.

        Args:
            outcome: A variable that has an equation. A binomial one gives the probability of its later value, and an
                ordinal or multinomial one that of each category.
            at: A value, or a list of values, for each variable to set. Lists are crossed.
            group: The name of one group, to get its rows alone.
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by name, such as `"vote mean yes"` for one category. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with a column for each variable in `at`, and then those of `table`. `lhs` is the outcome, and
                `rhs` its category. A probability has its t limits formed on the logit scale, and is tested against 0.5;
                a mean count on the log scale, against 1.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("titanic")
            >>> fit = fiml.fit("survived ~ age + sex + class + age:sex", data, family={"survived": "binomial"})
            >>> table = fit.predictions("survived", at={"age": 30, "sex": ["female", "male"]})
            >>> table[["sex", "estimate", "lower", "upper"]].round(2)
                  sex  estimate  lower  upper
            0  female      0.70   0.65   0.74
            1    male      0.21   0.19   0.24
        """
        solution = self._record.solution
        solution.kind.require(Feature.PREDICTIONS)
        questions, settings, estimands = questions_of(solution), list[Setting](), list[Estimand]()
        for block, setting in product(chosen_groups(solution.table, group), crossed(at)):
            found = questions.predictions(outcome, setting, block)
            found = found if rows is None else select(found, rows, [block])
            settings, estimands = settings + [setting] * len(found), estimands + found
        return with_settings(self._record.tabulate(estimands, None, interval, keywords), settings)

    def r_squared(self, *, interval: Interval = "t", rows: Names = None, **keywords: Unpack[Keywords]) -> pd.DataFrame:
        """Tabulate R-squared, the share of each dependent variable's variance that the model explains.

        Args:
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. It has a row for each dependent variable, which is named in `lhs`.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.r_squared()[["lhs", "estimate", "lower", "upper"]].round(2)
               lhs  estimate  lower  upper
            0  chl      0.69   0.21   0.88
        """
        self._record.solution.kind.require(Feature.R_SQUARED)
        return self._record.tabulate(questions_of(self._record.solution).r_squared(), rows, interval, keywords)

    def reliability(
        self, *, interval: Interval = "t", rows: Names = None, **keywords: Unpack[Keywords]
    ) -> pd.DataFrame:
        """Tabulate the reliability of the sum of each factor's items, and the average variance extracted.

        Omega and the average variance extracted come from the model, and Cronbach's alpha from the saturated moments.
        With ordinal items, omega and alpha are those of the sum of their codes, both as the model implies them.

        Args:
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. `lhs` is the factor, and `op` is `omega`, `alpha` or `ave`.

        Examples:
            >>> import fiml
            >>> data = fiml.datasets.load("holzinger_holes")
            >>> fit = fiml.fit("visual =~ x1 + x2 + x3", data)
            >>> fit.reliability()[["op", "estimate", "lower", "upper"]].round(2)
                  op  estimate  lower  upper
            0  omega      0.64   0.56   0.72
            1  alpha      0.64   0.55   0.71
            2    ave      0.38   0.29   0.45
        """
        from fiml.assessment.reliability_table import reliability_table

        return reliability_table(self._record, rows, interval, keywords)

    def icc(self, *, interval: Interval = "t", rows: Names = None, **keywords: Unpack[Keywords]) -> pd.DataFrame:
        """Tabulate a two-level model's intraclass correlations, the shares of variance that lie between clusters.

        Args:
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. It has a row for each variable that is at both levels.

        Examples:
            >>> import fiml
            >>> model = "level: 1; Reaction ~ Days; level: 2; Reaction ~~ Reaction"
            >>> fit = fiml.fit(model, fiml.datasets.load("reaction_times"), cluster="Subject")
            >>> fit.icc()[["lhs", "estimate", "lower", "upper"]].round(2)
                    lhs  estimate  lower  upper
            0  Reaction      0.44   0.27   0.67
        """
        from fiml.kinds.two_level.intraclass import intraclass_correlations

        return self._record.tabulate(intraclass_correlations(self._record.solution.table), rows, interval, keywords)

    def derive(
        self,
        function: UserFunction,
        *,
        variances: Names = None,
        correlations: Names = None,
        null: Nulls = None,
        scale: Scales = None,
        interval: Interval = "t",
        rows: Names = None,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Estimate any differentiable function of the parameters, with its standard error and interval.

        Args:
            function: A function that takes a `Quantities` and returns a dict of named numbers. It may use arithmetic,
                NumPy's elementary functions and all of `jax.numpy`.
            variances: The names of results that are variances. Their t and z intervals are formed on a shifted cube
                root.
            correlations: The names of results that are correlations. Their t and z intervals are formed on Fisher's z.
            null: The value that each p-value tests, in the result's own units: one number, or a mapping by name. By
                default it is 0; but 1 on the log scale, and 0.5 on the logit scale.
            scale: Where t, z and jackknife intervals are formed: `"log"` for a positive result such as a ratio,
                `"logit"` for a proportion, or `"plain"`; or a mapping by name. The table stays in the result's own
                units. The other methods give the same limits on any scale.
            interval: How the intervals are formed, as in `table`.
            rows: The rows to keep, by label or by name, as in `table`. By default, all are kept.
            **keywords: The keywords of `table`, such as `level`.

        Returns:
            A DataFrame with the columns of `table`. It has a row for each result, which is named in `lhs`.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> table = fit.derive(lambda q: {"ratio": q["chl~age"] / q["chl~bmi"]})
            >>> table[["lhs", "estimate", "se"]].round(2)
                 lhs  estimate   se
            0  ratio      6.92  1.6
            >>> table = fit.derive(lambda q: {"ratio": q["chl~age"] / q["chl~bmi"]}, null=5, scale="log")
            >>> table[["p_value", "lower", "upper"]].round(2)
               p_value  lower  upper
            0     0.19   4.16   11.5
        """
        solution, scales = (
            self._record.solution,
            {"variance": as_names(variances), "correlation": as_names(correlations)},
        )
        estimands = derived(function, solution.coordinates, solution.point[:1], scales, scale, null)
        return self._record.tabulate(estimands, rows, interval, keywords)
