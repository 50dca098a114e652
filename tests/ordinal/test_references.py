"""Ordinal fits beside lavaan, semTools, OpenMx and MASS."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.ordinal.samples import ITEMS, ONE, bfi
from tests.support import key, named, stored

R = stored("ordinal")


def wlsmv(model, **options):
    return fiml.fit(model, bfi(), ordered=ITEMS, estimator="wlsmv", **options)


@pytest.mark.parametrize("case", R["wlsmv"].values(), ids=list(R["wlsmv"]))
def test_wlsmv_is_lavaans(case):
    fit = wlsmv(case["model"], **dict(case["options"]))
    table, groups = named(fit.table()), ["1", "2"] if "group" in case["options"] else [""]
    ours = table.loc[[key(row | {"group": groups[row["group"] - 1]}) for row in case["rows"]]]
    np.testing.assert_allclose(
        ours[["estimate", "se"]], pd.DataFrame(case["rows"])[["est", "se"]], rtol=2e-4, atol=2e-5
    )
    np.testing.assert_allclose(
        fit.measures(list(case["measures"])), list(case["measures"].values()), rtol=2e-4, atol=1e-12
    )


def test_the_wlsmv_difference_test_is_lavaans():
    test = fiml.compare(wlsmv(R["difference"]["model"]), wlsmv(ONE)).loc["restricted"]
    assert test["chisq_diff"] == pytest.approx(R["difference"]["chisq"], rel=1e-4)
    assert test["p_value"] == pytest.approx(R["difference"]["p_value"], rel=1e-2)


@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_the_invariance_ladder_is_wu_and_estabrooks(parameterization):
    table = fiml.invariance(ONE, bfi(), "gender", ordered=True, estimator="wlsmv", parameterization=parameterization)
    assert list(table.index) == ["configural", "thresholds", "metric", "scalar", "strict"]
    np.testing.assert_allclose(table[["df", "chisq", "rmsea.scaled"]], pd.DataFrame(R["ladder"]), rtol=1e-4)


@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_omega_is_green_and_yangs(parameterization):
    table = wlsmv(ONE, parameterization=parameterization).reliability().set_index("op")
    np.testing.assert_allclose(table.loc[["omega", "ave"], "estimate"], list(R["reliability"].values()), atol=1e-5)


def test_an_ordinal_outcome_is_a_probit_regression():
    table = fiml.fit("N1 ~ age + gender", bfi(), ordered=True).table()
    ours = table[table["op"].isin(["~", "|"])]
    np.testing.assert_allclose(ours["estimate"], R["probit"]["est"], atol=1e-5)
    np.testing.assert_allclose(ours["se"], R["probit"]["se"], rtol=1e-3)  # MASS differences its gradient


def test_full_information_is_openmxs():
    coarse = (bfi()[ITEMS[:3]] + 1) // 2
    fit = fiml.fit("f =~ N1 + N2 + N3", coarse, ordered=True, std_lv=True, parameterization="theta")
    assert fit.loglik == pytest.approx(R["openmx"]["loglik"], abs=1e-3)
    np.testing.assert_allclose((fit.params - R["openmx"]["est"]) / R["openmx"]["se"], 0, atol=0.01)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov)), R["openmx"]["se"], rtol=0.01)


def test_lavaans_estimates_are_read_with_their_thresholds():
    rows = pd.DataFrame(R["wlsmv"]["delta"]["rows"])
    given = fiml.from_estimates(ONE, bfi(), rows, ordered=True, estimator="wlsmv")
    assert given.converged
    np.testing.assert_allclose(given.params, wlsmv(ONE).params, atol=1e-4)
