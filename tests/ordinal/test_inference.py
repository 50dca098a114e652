"""What is built on an ordinal fit: intervals, scores, reliability, tests and simulations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.common.front import record_of
from fiml.estimands.model_at import ModelAt
from fiml.estimands.reliability import reliabilities
from fiml.kinds.ordinal.likelihood import prediction
from tests.ordinal.samples import ITEMS, ONE, answers
from tests.support import named, quietly

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(101)
WEIGHTS /= WEIGHTS.sum()


@pytest.fixture(scope="module")
def fit():
    return fiml.fit(ONE, answers(), ordered=True, std_lv=True, parameterization="theta")


def curves(fit):
    """(items, categories, nodes)"""
    loadings, cuts = fit.params[:4].to_numpy(), fit.params[4:].to_numpy().reshape(4, 2)
    return np.diff(stats.norm.cdf(cuts[..., None] - loadings[:, None, None] * NODES), axis=1, prepend=0, append=1)


def test_a_profile_limit_is_where_the_likelihood_ratio_is_critical(fit):
    row = fit.table("profile", rows="f=~N2").iloc[0]
    for limit in row[["lower", "upper"]]:
        model = ONE.replace("N2", f"{limit}*N2")
        held = fiml.fit(model, answers(), ordered=True, std_lv=True, parameterization="theta")
        assert fiml.compare(held, fit).loc["restricted", "p_value"] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
def test_the_jackknife_is_that_of_plain_refits(estimator):
    data, options = answers(), {"ordered": True, "estimator": estimator}
    data["cluster"] %= 12
    left_out = np.array([fiml.fit(ONE, data[data["cluster"] != k], **options).params["f=~N2"] for k in range(12)])
    se = quietly(fiml.fit, ONE, data, cluster="cluster", **options).table("jackknife", rows="f=~N2")["se"].iloc[0]
    assert se == pytest.approx(np.sqrt(11 * left_out.var()), rel=0.02)  # it centres on the estimate


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
def test_the_bootstrap_survives_a_category_of_one_row(estimator):
    data = answers()
    data.loc[0, "N1"], data.loc[data["N1"] == 0, "N1"] = -1, 1
    fit = fiml.fit(ONE, data, ordered=True, std_lv=True, estimator=estimator)
    table, wald = named(fit.table("bootstrap", draws=60, seed=1)), named(fit.table())
    assert table.attrs["failed"] == 0
    assert "fewer than 5 rows" in wald.loc["N1|t1", "note"]
    np.testing.assert_allclose(
        *(one.loc["f=~N2", ["lower", "upper"]].to_numpy(float) for one in (table, wald)), atol=0.08
    )


def test_factor_scores_are_posterior_means(fit, monkeypatch):
    probabilities = curves(fit)
    posteriors = np.array(
        [
            np.prod([WEIGHTS, *(probabilities[j, int(k)] for j, k in enumerate(row) if k == k)], axis=0)
            for row in answers()[ITEMS].to_numpy()
        ]
    )
    mean, square = (posteriors @ NODES**power / posteriors.sum(axis=1) for power in (1, 2))
    expected = np.column_stack([mean, np.sqrt(square - mean**2)])
    np.testing.assert_allclose(fit.factor_scores(), expected, atol=1e-5)
    monkeypatch.setattr(prediction, "MOST_WORK", 0)
    np.testing.assert_allclose(fit.factor_scores(), expected, atol=0.01)  # expectation propagation approximates


def test_factor_scores_use_continuous_values_and_the_factors_own_units():
    data = answers()
    data.loc[0, [*ITEMS, "x"]] = [np.nan] * 4 + [15]
    fit = fiml.fit(f"{ONE}; f ~ x", data, ordered=ITEMS)
    scores, table = fit.factor_scores(), named(fit.table())["estimate"]
    np.testing.assert_allclose(scores.loc[0], [15 * table["f~x"], table["f~~f"] ** 0.5], rtol=1e-5)
    moments = named(fit.moments(["f"]))["estimate"]
    assert scores["f"].mean() == pytest.approx(moments["f~1"], abs=0.01)
    assert scores["f"].var() + (scores["f_se"] ** 2).mean() == pytest.approx(moments["f~~f"], rel=0.02)


def test_omega_and_alpha_are_those_of_the_sum_of_the_codes(fit):
    codes = np.array([[0, 1, 2]] * 3 + [[0, 1, 4]])
    data = answers().assign(N4=lambda frame: frame["N4"] ** 2)
    table = fiml.fit(ONE, data, ordered=True).reliability().set_index("op")["estimate"]
    true, square = (np.einsum("jk,jkn->jn", codes**power, curves(fit)) for power in (1, 2))
    common = true.sum(axis=0) ** 2 @ WEIGHTS - (true.sum(axis=0) @ WEIGHTS) ** 2
    total = common + ((square - true**2) @ WEIGHTS).sum()
    assert table["omega"] == pytest.approx(common / total, abs=1e-6)
    assert table["alpha"] == pytest.approx(
        (1 - (square @ WEIGHTS - (true @ WEIGHTS) ** 2).sum() / total) * 4 / 3, abs=1e-6
    )


def test_omegas_derivatives_with_mixed_items_match_differences():
    record = record_of(fiml.fit(f"{ONE} + x", answers(), ordered=ITEMS))
    solution, omega = record.solution, reliabilities(record.solution.table, record.codes)[0].function
    step = 1e-5 * np.random.default_rng(0).standard_normal(solution.point.shape[1])
    jet = omega(ModelAt(solution.coordinates, solution.point + np.outer([-1, 0, 1], step), 2))
    assert (jet.value[2] - jet.value[0]) / 2 == pytest.approx(jet.gradient[1] @ step, rel=1e-6)
    np.testing.assert_allclose((jet.gradient[2] - jet.gradient[0]) / 2, jet.hessian[1] @ step, atol=1e-11)


def test_m2_is_pearsons_statistic_where_the_margins_are_the_whole_table():
    data = answers(missing=0, cuts=[0.3])[["N1", "N2"]]
    fit = fiml.fit("N1 + N2 | a*t1; N1 ~~ N2", data, ordered=["N1", "N2"])
    cut, rho = fit.params[["a", "N1~~N2"]]
    cuts, normal = [-9, cut, 9], stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    expected = np.diff(np.diff([[normal.cdf([h, k]) for k in cuts] for h in cuts]), axis=0) * len(data)
    pearson = ((pd.crosstab(data["N1"], data["N2"]).to_numpy() - expected) ** 2 / expected).sum()
    # M2's covariances are integrated on 32,768 Sobol points, which gives three digits.
    np.testing.assert_allclose(fit.measures(["chisq.m2", "df.m2"]), [pearson, 1], rtol=2e-3)


def test_m2_finds_a_missing_factor_and_keeps_a_true_model():
    first, second = answers(), answers(seed=2)
    assert fiml.fit(ONE, first, ordered=True).measures()["pvalue.m2"] > 0.01
    two = first.assign(N3=second["N3"], N4=second["N4"])
    assert quietly(fiml.fit, ONE, two, ordered=True).measures()["pvalue.m2"] < 1e-3


@pytest.mark.parametrize(
    ("cuts", "steps"),
    [([0.2], {"scalar": 2, "strict": 4}), ([-0.5, 0.6], {"metric": 3, "scalar": 3, "strict": 4})],
)
def test_the_ladder_leaves_out_steps_that_test_nothing(cuts, steps):
    # Unlike thresholds, or a factor's mean could not be told from its scale.
    data = answers(1000, cuts=cuts).assign(N1=answers(1000, cuts=np.subtract(cuts, 0.9))["N1"])
    table = fiml.invariance(ONE, data, "g", ordered=True)
    assert table["df_diff"].dropna().to_dict() == steps
    np.testing.assert_allclose(table["chisq_diff"][1:], -2 * table["logl"].diff()[1:])
    assert (table["p_value"][1:] > 0.01).all()


def test_unlike_fits_are_not_compared(fit):
    for options, message in (({}, "as ordinal"), ({"ordered": True, "estimator": "wlsmv"}, "same estimator")):
        with pytest.raises(fiml.FimlError, match=message):
            fiml.compare(fiml.fit(ONE, answers(), **options), fit)


def test_a_simulation_recovers_its_ordinal_truth():
    population = "f =~ 0.7*N1 + 0.7*N2 + 0.7*N3 + 0.7*N4; N1 + N2 + N3 + N4 | -0.5*t1 + 0.6*t2"
    options = {"model": ONE, "std_lv": True, "rows": ["f=~N2", "N3|t2"], "methods": "t", "tests": False}
    table = fiml.simulate(population, 300, replications=60, missing=fiml.MCAR(0.15), seed=1, **options)
    np.testing.assert_allclose(table["true"], [0.7, 0.6])
    assert (table["bias"].abs() < 0.03).all()
    assert (table["coverage"] > 0.85).all()


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
def test_a_sample_that_lacks_a_category_is_counted_as_failed(estimator):
    population = "f =~ 0.7*N1 + 0.7*N2 + 0.7*N3 + 0.7*N4; N1 + N2 + N3 | 0*t1; N4 | 0*t1 + 2.3*t2"
    options = {"model": ONE, "std_lv": True, "rows": "f=~N2", "estimator": estimator, "seed": 1}
    table = fiml.simulate(population, 100, replications=8, missing=fiml.MCAR(0.15), methods=["z", "t"], **options)
    assert table["failed"].between(1, 7).all()
    assert np.isfinite(table["coverage"]).all()


def test_check_coverage_tries_the_profile(fit):
    table = fit.check_coverage(replications=3, rows="f=~N2", seed=1, tests=False)
    assert list(table["method"]) == ["z", "t", "profile"]
    np.testing.assert_allclose(table["true"], fit.params["f=~N2"])


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.table("bootstrap", resample="parametric"),
        lambda fit: fit.measures(bootstrap=10),
        lambda fit: fit.modification_indices(),
        lambda fit: fit.score_test(),
        lambda fit: fit.residuals(),
        lambda fit: fit.predict_missing(),
    ],
)
def test_what_is_not_there_is_refused_by_name(fit, call):
    with pytest.raises(fiml.FimlError, match=r"ordinal variables \(ordered=\)"):
        call(fit)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.table("profile"),
        lambda fit: fit.likelihood(),
        lambda fit: fit.information(),
        lambda fit: fit.row_loglik(),
        lambda fit: fit.row_scores(),
    ],
)
def test_wlsmv_has_no_likelihood(call):
    with pytest.raises(fiml.FimlError, match="wlsmv"):
        call(fiml.fit(ONE, answers(), ordered=True, estimator="wlsmv"))


@pytest.mark.parametrize("ordered", [False, ITEMS[:3]])
def test_an_auxiliary_variable_does_not_distort_factor_scores(ordered):
    fits = (fiml.fit("f =~ N1 + N2 + N3", answers(missing=0), ordered=ordered, auxiliary=names) for names in ([], "x"))
    np.testing.assert_allclose(*(fit.factor_scores() for fit in fits), atol=0.03)


@pytest.mark.parametrize(
    ("exempt", "steps"),
    [
        (["N2|t1", "N2|t2"], {"metric": 2, "scalar": 2, "strict": 4}),  # its loading only gives N2 a scale
        (["N2~1", "N3~~N3"], {"metric": 3, "scalar": 2, "strict": 3}),
        (["f=~N2", "N2|t1", "N2|t2", "N2~~N2"], {"metric": 2, "scalar": 2, "strict": 3}),
    ],
)
@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_partial_invariance_stays_identified(exempt, steps, parameterization):
    options = {"ordered": True, "estimator": "wlsmv", "parameterization": parameterization, "group_partial": exempt}
    assert fiml.invariance(ONE, answers(1000), "g", **options)["df_diff"].dropna().to_dict() == steps
