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
    """The patterns, the pairwise coverage and Little's test, over the rows that have any value."""

    def __init__(self, sample: Sample, groups: Sequence[Patterns]) -> None:
        self._sample, self._groups = sample, groups
        self._summary = merge(sample.summaries)

    @cached_property
    def patterns(self) -> pd.DataFrame:
        """One row for each pattern, True where a variable is observed. The index is its number of rows."""
        order = np.argsort(-self._summary.counts, kind="stable")
        counts = pd.Index(self._summary.counts[order].round().astype(int), name="rows")
        return pd.DataFrame(self._summary.observed[order], counts, self._sample.variables)

    @cached_property
    def coverage(self) -> pd.DataFrame:
        """The share of rows in which each pair of variables is observed."""
        return pd.DataFrame(self._summary.pair_counts / self._summary.n, self._sample.variables, self._sample.variables)

    @cached_property
    @working("Little's test")
    def little(self) -> pd.Series:
        """Little's (1988) test that values are missing completely at random, summed over groups."""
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
