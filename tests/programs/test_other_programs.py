"""Post-estimation on fits that were made elsewhere."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from tests.reference.make_semopy import MODEL as SEMOPY_MODEL
from tests.support import FIGURES, MEDIATION, REFERENCE, ROOT, assert_same

CLOSE = {"columns": ["estimate", "se", "fmi", "lower", "upper"], "rtol": 2e-3, "atol": 2e-3}
# In Mplus's layout, with lavaan's estimates.
MPLUS = """Mplus VERSION 8
MODEL FIT INFORMATION

MODEL RESULTS

                                                    Two-Tailed
                    Estimate       S.E.  Est./S.E.    P-Value

 BMI      ON
    AGE               -2.411      1.140     -2.115      0.034

 CHOLESTE ON
    BMI                6.939      1.597      4.344      0.000
    AGE               48.012     10.048      4.778      0.000

 Means
    AGE                1.760      0.163     10.812      0.000

 Intercepts
    BMI               30.774      2.269     13.564      0.000
    CHOLESTE         -74.261     52.456     -1.416      0.157

 Variances
    AGE                0.662      0.187      3.536      0.000

 Residual Variances
    BMI               14.589      5.126      2.846      0.004
    CHOLESTE         605.233    237.009      2.554      0.011

New/Additional Parameters
    AGE              -16.729      8.808     -1.899      0.058


STANDARDIZED MODEL RESULTS

 BMI      ON
    AGE               -0.457      0.184     -2.477      0.013
"""


def test_the_papers_example():
    general, effective = (
        fiml.small_sample(1.0, 1.0, 0.5**0.5, n=25, k=2, df_rule=rule).iloc[0] for rule in ("general", "effective_n")
    )
    assert (general.fmi, general.df, effective.df) == pytest.approx((0.5, 23 * 0.5 * 24 / 26, 10.5))
    assert general.upper == pytest.approx(1 + stats.t.ppf(0.975, general.df))
    assert fiml.small_sample(1.0, 1.0, fmi=0.95, n=25, k=2).df[0] == 3


def test_bare_figures_give_the_fits_own_table(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    table = fit.table()
    k, variance = [2, 3, 3, 2, 3, 1, 2, 3, 1, 3, 3], table.op == "~~"
    for given in ({"fmi": table.fmi}, {"se_complete": table.se * np.sqrt(1 - table.fmi)}):
        np.testing.assert_allclose(
            fiml.small_sample(table.estimate, table.se, n=25, k=k, variance=variance, **given)[FIGURES],
            table[FIGURES],
            atol=1e-9,
        )
    matrices = {"cov_observed": fit.vcov, "cov_complete": np.linalg.inv(fit.information("complete"))}
    product = fiml.small_sample(fit.params, n=25, k=3, transform=lambda theta: {"ab": jnp.prod(theta[:2])}, **matrices)
    np.testing.assert_allclose(product.loc[["ab"], FIGURES], table.query("lhs == 'indirect'")[FIGURES])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"se_observed": 0.2, "se_complete": 0.3, "n": 25}, "se_complete exceeds"),
        ({"se_observed": 0.2, "fmi": 45, "n": 25}, "fmi must be"),
        ({"se_observed": -0.2, "fmi": 0.4, "n": 25}, "negative"),
        ({"se_observed": 0.2, "fmi": 0.4}, "Give n"),
        ({"se_observed": 0.2, "fmi": 0.4, "n": 2, "k": 2}, "n must exceed k"),
        ({"se_observed": [1, 2], "fmi": [0.1, 0.2, 0.3], "n": 25}, "one length"),
    ],
)
def test_impossible_figures_are_refused(arguments, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.small_sample(1.0, **arguments)


@pytest.mark.parametrize("interval", ["t", "rstar"])
@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_lavaans_table(nhanes, read, interval):
    fit = fiml.from_estimates(MEDIATION, nhanes, read(REFERENCE / "lavaan_mediation.csv"))
    assert fit.converged
    assert fit.params["b"] == pytest.approx(pd.read_csv(REFERENCE / "lavaan_mediation.csv").est[1], rel=1e-12)
    assert_same(fit.table(interval), fiml.fit(MEDIATION, nhanes).table(interval), **CLOSE)


def test_groups_by_lavaans_numbers_or_by_name(holzinger):
    model, options = ROOT / "models" / "groups.lav", {"group": "school", "group_equal": ["loadings", "intercepts"]}
    ours = fiml.fit(model, holzinger, **options)
    for estimates in (REFERENCE / "lavaan_groups.csv", ours.table(), ours.params):
        assert_same(fiml.from_estimates(model, holzinger, estimates, **options).table(), ours.table(), **CLOSE)


def test_semopys_table_lacks_the_intercepts(holzinger):
    rows = holzinger.dropna()
    with pytest.warns(fiml.FimlWarning, match="lack 'x1~1', 'x2~1'"):
        fit = fiml.from_estimates(SEMOPY_MODEL, rows, pd.read_csv(REFERENCE / "semopy_inspect.csv"))
    assert fit.converged
    assert_same(fit.table(), fiml.fit(SEMOPY_MODEL, rows).table(), **CLOSE)


def test_mplus_output(nhanes, tmp_path):
    (tmp_path / "run.out").write_text(MPLUS, newline="\r\n")
    model, data = MEDIATION.replace("chl", "cholesterol"), nhanes.rename(columns={"chl": "cholesterol"})
    fit = fiml.from_estimates(model, data, tmp_path / "run.out")
    assert (fit.params["a"], fit.params["age~1"]) == pytest.approx((-2.411, 1.76))
    assert_same(fit.table(), fiml.fit(model, data).table(), **CLOSE)


def test_estimates_away_from_the_maximum_draw_a_warning(nhanes):
    estimates = fiml.fit(MEDIATION, nhanes).params.to_dict()
    with pytest.warns(fiml.FimlWarning, match="not at the maximum"):
        fit = fiml.from_estimates(MEDIATION, nhanes, estimates | {"a": -2.2})
    assert not fit.converged
    assert fit.table().estimate[0] == pytest.approx(-2.2)
    with pytest.raises(fiml.FimlError, match="'bmi~agee' is not a parameter"):
        fiml.from_estimates(MEDIATION, nhanes, {"bmi~agee": 1})
