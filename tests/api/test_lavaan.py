"""Against the stored output of lavaan and semTools. Tolerances are those of lavaan's own optimiser."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import ROOT, THREE_FACTORS, key, named, reference_fit, stored

FITS, EXTRAS = stored("lavaan_fits"), stored("lavaan_extras")
# lavaan's corrected measures change with how a predictor's variance is written, and it gives ours when the variance
# is named (as in "growth"). Its baseline for them takes no account of auxiliary variables, nor its df of bounds.
CORRECTED_DIFFER = {
    "feedback",
    "second_order",
    "single_indicator",
    "group_values",
    "equal_regressions",
    "nonlinear",
    "inequality",
    "auxiliary",
}


@pytest.mark.parametrize("name", FITS)
def test_parameters(name):
    case = FITS[name]
    fit = reference_fit(case)
    assert fit.converged
    assert fit.n == case["n"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    plain, standardized = named(fit.table()), named(fit.table(standardized=True))
    hidden = set(dict(case["options"]).get("auxiliary", ()))
    rows = [row for row in case["parameters"] if not hidden & {row["lhs"], row["rhs"]}]
    assert sorted(plain.index) == sorted(map(key, rows))
    for row in rows:
        ours, std, se = plain.loc[key(row)], standardized.loc[key(row)], row["se"] or 0
        assert ours.estimate == pytest.approx(row["estimate"], abs=2e-3 * se + 1e-6), key(row)
        assert std.estimate == pytest.approx(row["std"], abs=2e-3 * (row["std_se"] or 0) + 1e-6), key(row)
        if name == "nonlinear":  # lavaan leaves out its curvature; test_curved_constraints.py has the right errors
            continue
        assert ours.se == pytest.approx(se, rel=2e-3, abs=1e-6), key(row)
        if row["fmi"] is not None:
            assert ours.fmi == pytest.approx(row["fmi"], abs=2e-3), key(row)
        assert std.se == pytest.approx(row["std_se"] or 0, rel=2e-3, abs=1e-6), key(row)


@pytest.mark.parametrize("name", FITS)
def test_every_measure_that_both_report(name):
    theirs, ours = FITS[name]["measures"], reference_fit(FITS[name]).measures()
    shared = [measure for measure in ours.index if theirs.get(measure) is not None]
    shared = [measure for measure in shared if not (measure.endswith(".robust") and name in CORRECTED_DIFFER)]
    assert {"chisq", "df", "cfi", "tli", "rmsea", "srmr", "aic", "bic"} <= set(shared)
    assert ours[shared].to_dict() == pytest.approx({measure: theirs[measure] for measure in shared}, rel=1e-4, abs=3e-4)


def test_corrected_measures_do_not_depend_on_how_predictors_are_written(holzinger):
    implicit, named_too = (fiml.fit(f"x5 ~ x4 + 0*x2 {more}", holzinger).measures() for more in ("", "; x4 ~~ x2"))
    assert implicit["rmsea.robust"] == pytest.approx(named_too["rmsea.robust"])
    assert implicit["rmsea.robust"] > implicit["rmsea"] > 0


@pytest.mark.parametrize(("name", "se"), [("ladder", "observed"), ("robust_ladder", "robust")])
def test_invariance_ladder(holzinger, name, se):
    ours, theirs = fiml.invariance(THREE_FACTORS, holzinger, "school", se=se), pd.DataFrame(EXTRAS[name], dtype=float)
    assert list(ours.index) == ["configural", "metric", "scalar", "strict"]
    np.testing.assert_allclose(ours[theirs.columns], theirs, rtol=2e-3)


def test_compare_takes_either_order_and_refuses_other_data(holzinger):
    full = fiml.fit(THREE_FACTORS, holzinger, group="school")
    restricted = fiml.fit(THREE_FACTORS, holzinger, group="school", group_equal="loadings")
    test = fiml.compare(restricted, full)
    assert test.chisq_diff["restricted"] == pytest.approx(EXTRAS["ladder"][1]["chisq_diff"], abs=1e-3)
    pd.testing.assert_frame_equal(test, fiml.compare(full, restricted))
    with pytest.raises(fiml.FimlError, match="same rows"):
        fiml.compare(restricted, fiml.fit(THREE_FACTORS, holzinger[1:], group="school"))


@pytest.mark.parametrize("name", ["cfa", "sem"])
def test_modification_indices(name):
    ours, theirs = (
        named(reference_fit(FITS[name]).modification_indices()),
        named(pd.DataFrame(EXTRAS["modification"][name])),
    )
    # lavaan also lists tied parameters, by a formula that does not test their tie.
    theirs = theirs.drop([key(row) for row in FITS[name]["parameters"] if row["se"]], errors="ignore")
    np.testing.assert_allclose(ours.loc[theirs.index, ["mi", "epc"]], theirs[["mi", "epc"]], rtol=5e-3, atol=2e-3)
    np.testing.assert_allclose(ours.standardized_epc[theirs.index], theirs["sepc.all"], rtol=5e-3, atol=2e-3)
    assert ours.mi.is_monotonic_decreasing


def test_residuals_r_squared_and_wald_test():
    fit, theirs = reference_fit(FITS["sem"]), EXTRAS["residuals"]
    ours, names = named(fit.residuals()), theirs["names"]
    cells = [[key({"lhs": a, "op": "~~", "rhs": b}) for b in names] for a in names]
    np.testing.assert_allclose([ours.residual[row] for row in cells], theirs["cov"], atol=1e-3)
    np.testing.assert_allclose([ours.standardized[row] for row in cells], theirs["standardized"], atol=1e-4)
    np.testing.assert_allclose(ours.residual[[f"{name}~1" for name in names]], theirs["mean"], atol=1e-4)
    assert fit.r_squared().set_index("lhs").estimate.to_dict() == pytest.approx(EXTRAS["r_squared"], abs=1e-4)
    assert list(fit.wald("a == b; c == 1")[["chisq", "df", "p_value"]]) == pytest.approx(
        list(EXTRAS["wald"].values()), rel=1e-3
    )


def test_factor_scores():
    scores = reference_fit(FITS["cfa"]).factor_scores().head(12)
    np.testing.assert_allclose(scores.iloc[:, :3], EXTRAS["factor_scores"], atol=1e-4)
    np.testing.assert_allclose(scores.iloc[:, 3:], EXTRAS["factor_score_se"], atol=1e-4)


def test_summary_statistics_and_small_sample_corrections(holzinger):
    rows = holzinger.filter(regex="^x").dropna()
    fit, theirs = fiml.fit(THREE_FACTORS, fiml.SummaryStatistics(rows.cov(), len(rows))), EXTRAS["from_moments"]
    ours, expected, measures = named(fit.table()), named(pd.DataFrame(theirs["parameters"])), fit.measures()
    assert sorted(ours.index) == sorted(expected.index)
    np.testing.assert_allclose(ours.loc[expected.index, ["estimate", "se"]], expected[["est", "se"]], atol=2e-4)
    for name in ("npar", "chisq", "df", "cfi", "rmsea", "srmr", "aic"):
        assert measures[name] == pytest.approx(theirs["measures"][name], abs=1e-4)
    assert list(measures[["chisq.bartlett", "chisq.yuan", "chisq.swain"]]) == pytest.approx(
        list(EXTRAS["small_n"].values())
    )


def test_gallery_models_are_those_that_lavaan_was_given():
    for name in ("regression", "mediation", "sem"):
        assert (ROOT / "models" / f"{name}.lav").read_text().strip() == FITS[name]["model"]
