"""Joint Wald tests."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fiml.arrays import unit_diagonal
from fiml.errors import FimlError
from fiml.inference.estimands import Estimand
from fiml.inference.estimates import estimate
from fiml.inference.quantities import Quantities
from fiml.inference.records import Options
from fiml.inference.solution import Solution
from fiml.model.syntax import Formula


def wald_test(solution: Solution, hypotheses: Sequence[Formula]) -> pd.Series:
    """The chi-square, and an F test on the least of the hypotheses' own degrees of freedom."""
    estimands = [Estimand(f"{own.lhs} == {own.rhs}", ":=", "", "", "", partial(_gap, own)) for own in hypotheses]
    found = estimate(solution, estimands, Options())
    for own, se, note in zip(estimands, found.se[0], found.note[0], strict=True):
        if not se > 0:
            raise FimlError(f"{own.name!r} cannot be tested: {note or 'the model already fixes it'}.")
    gradient, scores = found.gradient[0], found.estimate[0] / found.se[0]
    values, vectors = np.linalg.eigh(unit_diagonal(gradient @ solution.cov[0] @ gradient.T))
    kept, along = values > 1e-10, vectors.T @ scores
    if (np.abs(along[~kept]) > 1e-5 * (1 + np.abs(scores).max())).any():
        raise FimlError("The hypotheses contradict each other, or are more than the clusters can test. Drop one.")
    chisq, df, denominator = (along[kept] ** 2 / values[kept]).sum(), kept.sum(), found.df[0].min()
    figures = {"chisq": chisq, "df": df, "p_value": special.chdtrc(df, chisq), "f": chisq / df}
    return pd.Series(figures | {"df_denominator": denominator, "p_value_f": special.fdtrc(df, denominator, chisq / df)})


def _gap(hypothesis: Formula, q: Quantities) -> Any:
    return hypothesis.expression.evaluate(q.__getitem__)
