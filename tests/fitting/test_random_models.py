import numpy as np
import pytest
from scipy import stats

import fiml
from tests.random_models import random_case
from tests.support import quietly


def independent_loglik(table, frame, group):
    """From the printed table alone, row by row, by SciPy's density."""
    total = 0
    for name, rows in table[table.op != ":="].groupby("group"):
        data = frame[frame[group].astype(str) == name].drop(columns=group) if group else frame
        names = list(dict.fromkeys([*data.columns, *rows.lhs]))
        paths, covariances = np.zeros((2, len(names), len(names)))
        intercepts = np.zeros(len(names))
        for row in rows.itertuples():
            i, j = names.index(row.lhs), names.index(row.rhs or row.lhs)
            if row.op == "~~":
                covariances[i, j] = covariances[j, i] = row.estimate
            elif row.op == "~1":
                intercepts[i] = row.estimate
            else:
                paths[(i, j) if row.op == "~" else (j, i)] = row.estimate
        reach = np.linalg.inv(np.eye(len(names)) - paths)[: data.shape[1]] / data.std().to_numpy()[:, None]
        mean, cov, values = reach @ intercepts, reach @ covariances @ reach.T, (data / data.std()).to_numpy()
        for seen in np.unique(~np.isnan(values), axis=0):
            alike = values[(np.isnan(values) != seen).all(axis=1)][:, seen]
            total += (
                stats.multivariate_normal.logpdf(alike, mean[seen], cov[np.ix_(seen, seen)]).sum() if seen.any() else 0
            )
        total -= data.count() @ np.log(data.std())
    return total


@pytest.mark.parametrize("seed", range(60))
def test_a_converged_fit_is_at_a_maximum(seed):
    model, frame, options = random_case(seed)
    fit = quietly(fiml.fit, model, frame, **options)
    if not fit.converged:
        assert "converge" in fit.caveats[-1]
        return
    table, rng = fit.table(), np.random.default_rng(seed)
    assert independent_loglik(table, frame, options.get("group")) == pytest.approx(fit.loglik, abs=1e-6)
    gradient = fit.row_scores().sum()
    assert gradient @ fit.vcov @ gradient < 1e-9
    # No step of a hundredth of a standard error goes up. Tied rows have equal figures, and so move together.
    _, tied = np.unique(table.estimate, return_inverse=True)
    step = 0.01 * rng.normal(size=len(table))[tied] * table.se
    for moved in (table.estimate + step, table.estimate - step):
        assert independent_loglik(table.assign(estimate=moved), frame, options.get("group")) < fit.loglik
