"""The Wald test of equations among labels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fiml.assessment.indices import TOLERATED_SIZE
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError
from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import ModelAt
from fiml.information.estimates import estimate
from fiml.information.f_test import from_fit, joint_test, whitening
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.model.blocks import Block
from fiml.model.syntax import Formula


def wald_test(solution: Solution, hypotheses: Sequence[Formula]) -> pd.Series:
    estimands = [
        Estimand(f"{formula.lhs} == {formula.rhs}", ":=", "", Block(), "", partial(_gap, formula))
        for formula in hypotheses
    ]
    found = estimate(solution, estimands)
    for estimand, se, note in zip(estimands, found.se[0], found.note[0], strict=True):
        if not se > 0:
            raise FimlError(f"{estimand.name!r} cannot be tested: {note or 'the model already fixes it'}.")
    sampling, tested = from_fit(solution, found), np.ones(found.se.shape, bool)
    columns = whitening(sampling.cov, tested)[0]
    unexplained = (found.estimate[0] - sampling.cov[0] @ columns @ columns.T @ found.estimate[0]) / found.se[0]
    if np.abs(unexplained).max() > 1e-5 * (1 + np.abs(found.estimate / found.se).max()):
        raise FimlError("The hypotheses contradict each other, or are more than the clusters can test. Drop one.")
    rows = uncertainty_of(solution).jointly(found.rows, found.k, np.nan_to_num(found.fmi))
    test = joint_test(found.estimate, tested, sampling, rows, found.k.max())
    chisq, df, f, denominator = (float(figure[0]) for figure in test)
    figures = {"chisq": chisq, "df": df, "p_value": special.chdtrc(df, chisq), "f": f, "df_denominator": denominator}
    size = special.fdtrc(df, denominator, special.chdtri(df, 0.05) * f / chisq) if chisq else 0
    note = "At this sample size p_value is approximate, and too small. Rely on p_value_f."
    return annotated(pd.Series(figures | {"p_value_f": float(test.p_value[0])}), note if size > TOLERATED_SIZE else "")


def _gap(hypothesis: Formula, q: ModelAt) -> Any:
    return hypothesis.expression.evaluate(q.__getitem__)
