"""OpenMx's tables of parameters, as tests/reference/make_openmx.R wrote them. The log-likelihoods are its own."""

import jax.numpy as jnp
import pandas as pd
import pytest

import fiml
from tests.support import MEDIATION, REFERENCE, assert_same, warnings_of

CLOSE = {"columns": ["estimate", "se", "fmi"], "rtol": 1e-3, "atol": 1e-4}
FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6"
GROUPS = {"group": "school", "group_equal": "loadings"}


def table_of(name):
    return pd.read_csv(REFERENCE / f"openmx_{name}.csv", index_col=0)


@pytest.mark.parametrize("as_file", [True, False])
def test_a_path_model_is_matched_by_its_cells(as_file, nhanes):
    theirs = table_of("mediation")
    fit = fiml.from_estimates(MEDIATION, nhanes, REFERENCE / "openmx_mediation.csv" if as_file else theirs)
    assert fit.converged and fit.loglik == pytest.approx(-144.5667905, abs=1e-6)
    assert fit.params[["a", "c", "b"]].tolist() == pytest.approx(theirs.Estimate[:3].tolist(), rel=1e-12)
    assert_same(fit.table(), fiml.fit(MEDIATION, nhanes).table(), **CLOSE)


def test_other_estimates_and_errors_are_noticed(nhanes):
    theirs = table_of("mediation")
    (moved,) = warnings_of(fiml.from_estimates, MEDIATION, nhanes, theirs.assign(Estimate=theirs.Estimate * 1.05))
    assert "not at the maximum" in moved
    (errors,) = warnings_of(fiml.from_estimates, MEDIATION, nhanes, theirs, se="robust")
    assert "standard errors here are not those" in errors
    caveats = warnings_of(fiml.from_estimates, "bmi ~ age; chl ~ bmi", nhanes, theirs)
    assert "no place for the estimates of 'chl~age'" in caveats[0]
    with pytest.raises(fiml.FimlError, match="None of OpenMx's parameters"):
        fiml.from_estimates(MEDIATION, nhanes, theirs.assign(row=1, col=2))


def test_groups_are_matched_by_name_or_else_by_order(holzinger):
    theirs = table_of("groups")
    fit = fiml.from_estimates(FACTORS, holzinger, theirs, **GROUPS)
    assert fit.converged and not fit.notes and fit.loglik == pytest.approx(-2148.626697, abs=1e-5)
    renamed = theirs.assign(matrix=theirs.matrix.str.replace("GrantWhite", "one").str.replace("Pasteur", "two"))
    in_order = fiml.from_estimates(FACTORS, holzinger[::-1], renamed, **GROUPS)
    assert in_order.loglik == pytest.approx(fit.loglik) and "in that order" in in_order.notes[0]
    assert "not at the maximum" in warnings_of(fiml.from_estimates, FACTORS, holzinger, renamed, **GROUPS)[0]
    with pytest.raises(fiml.FimlError, match="in 2 models, but the data have 1 group"):
        fiml.from_estimates(FACTORS, holzinger, theirs)


def test_thresholds_are_read():
    answers = (fiml.datasets.load("bfi")[["N1", "N2", "N3"]][:200] + 1) // 2
    options = {"ordered": True, "std_lv": True, "parameterization": "theta"}
    fit = fiml.from_estimates("f =~ N1 + N2 + N3", answers, table_of("ordinal"), **options)
    assert fit.converged and fit.loglik == pytest.approx(-545.5519253, abs=1e-3)
    assert fit.params["N2|t2"] == pytest.approx(table_of("ordinal").Estimate[7], rel=1e-12)


def test_other_matrices_are_matched_by_their_labels(nhanes):
    def moments(p):
        cov = jnp.array([[p["var_age"], p["cov"]], [p["cov"], p["var_chl"]]])
        return jnp.array([p["mean_age"], p["mean_chl"]]), cov

    start = {"mean_age": 2, "mean_chl": 190, "var_age": 1, "cov": 0, "var_chl": 1500}
    syntax = "age ~~ var_age*age + cov*chl; chl ~~ var_chl*chl; age ~ mean_age*1; chl ~ mean_chl*1"
    for model in (syntax, fiml.MomentModel(["age", "chl"], moments, start)):
        fit = fiml.from_estimates(model, nhanes, table_of("matrices"))
        assert fit.converged and fit.loglik == pytest.approx(-106.0298065, abs=1e-6)
