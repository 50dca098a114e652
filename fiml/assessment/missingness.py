"""A look at which values are missing."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from fiml.assessment.indices import chi_square_p
from fiml.common.errors import warn
from fiml.common.progress import working
from fiml.common.words import counted
from fiml.data.sample import Sample
from fiml.data.summary import merge
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.saturated import fit_saturated
from fiml.likelihood.normal.terms import NormalTerms
from fiml.numerics.arrays import quadratic, unpack


class Missingness:
    """A description of which values are missing, as `fiml.missingness` and `Fit.missingness` return it.

    Only rows that have at least one observed value are counted. `print` shows a summary.

    Examples:
        >>> import fiml
        >>> found = fiml.missingness(fiml.datasets.load("nhanes"), ["age", "bmi", "chl"])
        >>> len(found.patterns)
        4
    """

    def __init__(self, sample: Sample, groups: Sequence[Patterns]) -> None:
        self._sample, self._groups = sample, groups
        self._summary = merge(sample.summaries)

    @cached_property
    def patterns(self) -> pd.DataFrame:
        """The patterns of observed and missing values, the commonest first.

        Returns:
            A DataFrame with a row for each pattern and a column for each variable, which is True where the variable is
                observed. The index, `rows`, is the number of rows of the data that have the pattern.

        Examples:
            >>> import fiml
            >>> found = fiml.missingness(fiml.datasets.load("nhanes"), ["age", "bmi", "chl"])
            >>> found.patterns.index.tolist(), found.patterns.iloc[1].tolist()
            ([13, 7, 3, 2], [True, False, False])
        """
        order = np.argsort(-self._summary.counts, kind="stable")
        counts = pd.Index(self._summary.counts[order].round().astype(int), name="rows")
        return pd.DataFrame(self._summary.observed[order], counts, self._sample.variables)

    @cached_property
    def coverage(self) -> pd.DataFrame:
        """The share of rows in which each pair of variables is observed.

        Returns:
            A square DataFrame with the variables as index and columns. Its diagonal is each variable's share observed.

        Examples:
            >>> import fiml
            >>> found = fiml.missingness(fiml.datasets.load("nhanes"), ["age", "bmi", "chl"])
            >>> found.coverage.round(2)
                  age   bmi   chl
            age  1.00  0.64  0.60
            bmi  0.64  0.64  0.52
            chl  0.60  0.52  0.60
        """
        return pd.DataFrame(self._summary.pair_counts / self._summary.n, self._sample.variables, self._sample.variables)

    @cached_property
    @working("Little's test")
    def little(self) -> pd.Series:
        """Little's (1988) test that values are missing completely at random, summed over any groups.

        Returns:
            A Series with `chisq`, `df` and `p_value`. A small p-value is evidence against that hypothesis.

        Examples:
            >>> import fiml
            >>> found = fiml.missingness(fiml.datasets.load("nhanes"), ["age", "bmi", "chl"])
            >>> found.little.round(2).to_dict()
            {'chisq': 3.06, 'df': 5.0, 'p_value': 0.69}
        """
        chisq, df = 0.0, 0
        for patterns in self._groups:
            saturated, size = fit_saturated(patterns), patterns.cross.shape[-1]
            if not saturated.converged[0]:
                warn("Little's test is missing, because the saturated model cannot be estimated.")
                chisq = np.nan
            inverses, counts = unpack(NormalTerms(patterns, saturated.moments).inverse[0], size), patterns.counts[0]
            means = patterns.cross[0, :, :1] / counts[:, None, None]
            chisq += counts @ (quadratic(means, inverses)[:, 0] - 1)
            df += patterns.observed[0, :, 1:].sum() - patterns.observed[0, :, 1:].any(axis=0).sum()
        chisq = np.maximum(chisq, 0) * (df > 0)
        return pd.Series({"chisq": chisq, "df": df, "p_value": chi_square_p(chisq, df)})

    def __repr__(self) -> str:
        shown, (chisq, df, p_value) = self.patterns.head(20).map({True: "x", False: "."}.get), self.little
        lines = [f"{counted(self._summary.n, 'row')} in {counted(len(self.patterns), 'pattern')} (x is observed)"]
        lines += [shown.to_string(), f"Lowest pairwise coverage: {self.coverage.min(axis=None):.0%}"]
        return "\n".join(
            lines + ([f"Little's MCAR test: chi-square {chisq:.2f}, df {df:.0f}, p {p_value:.3f}"] if df > 0 else [])
        )
