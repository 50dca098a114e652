"""The toy kind of docs/contributing.md, added as that page says, beside its closed forms."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fiml
from fiml.fitting import known_kinds
from tests.support import ROOT

ROWS, SEEN = 40, 30
TIMES = np.random.default_rng(2).exponential(3, SEEN)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kind")
    (source,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "contributing.md").read_text(), re.DOTALL)
    (folder / "lifetimes.py").write_text(source)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(known_kinds, "KINDS", ["lifetimes", *known_kinds.KINDS])
        from lifetimes import Lifetimes

        data = pd.DataFrame({"months": np.append(TIMES, [np.nan] * (ROWS - SEEN)), "age": np.arange(ROWS)})
        yield fiml.fit(Lifetimes("months", beside="age"), data)


def test_fmi_df_and_the_t_interval(fit):
    row, fmi = fit.table().iloc[0], 1 - SEEN / ROWS
    df = (ROWS - 1) * (1 - fmi) * ROWS / (ROWS + 2)
    limits = stats.t.interval(0.95, df, -np.log(TIMES.mean()), SEEN**-0.5)
    np.testing.assert_allclose([row.fmi, row.df, row.lower, row.upper], [fmi, df, *limits], rtol=1e-6)


def test_the_profile_interval(fit):
    def excess(change):
        return 2 * SEEN * (np.exp(change) - 1 - change) - stats.chi2.ppf(0.95, 1)

    limits = [optimize.brentq(excess, *ends) - np.log(TIMES.mean()) for ends in ((-2, 0), (0, 2))]
    np.testing.assert_allclose(fit.table("profile").loc[0, ["lower", "upper"]].astype(float), limits, rtol=1e-5)


def test_r_star_is_nearly_the_exact_interval(fit):
    exact = np.log(stats.gamma(SEEN).ppf([0.025, 0.975]) / TIMES.sum())
    np.testing.assert_allclose(fit.table("rstar").loc[0, ["lower", "upper"]].astype(float), exact, atol=5e-4)


def test_the_jackknife(fit):
    without = -np.log(np.append((TIMES.sum() - TIMES) / (SEEN - 1), [TIMES.mean()] * (ROWS - SEEN)))
    row = fit.table("jackknife").iloc[0]
    assert row.se == pytest.approx(np.sqrt((ROWS - 1) * without.var()), rel=1e-4)
    assert row.lower < row.estimate < row.upper


def test_the_report_and_the_refusals(fit):
    report = str(fit)
    assert "log_rate" in report and "no test of fit for this likelihood" in report and "normal" not in report
    with pytest.raises(fiml.FimlError, match=r"residuals\(\) cannot go with exponential lifetimes"):
        fit.residuals()
