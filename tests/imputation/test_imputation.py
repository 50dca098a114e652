import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fiml
from fiml.imputation.parameters import split_r_hat
from fiml.imputation.rules import shrunken_fraction
from tests.support import REFERENCE, assert_same, named, normal_frame, stored

MICE = stored("mice_pool")
OZONE = "Ozone ~ Solar.R + Wind + Temp"


@pytest.mark.parametrize("method", ["posterior", "ml"])
def test_only_missing_values_change(airquality, method):
    data = airquality.assign(site="NY", day=pd.Timestamp("1973-05-01"), Ozone=airquality.Ozone.astype("Int64"))
    data = data.set_axis([f"r{i // 2}" for i in range(153)])
    before, imputations = data.copy(), fiml.impute(data, method, m=3, seed=1)
    pd.testing.assert_frame_equal(data, before)
    for frame in imputations:
        assert type(frame) is pd.DataFrame
        assert frame.notna().all(axis=None)
        pd.testing.assert_frame_equal(frame.iloc[:, 2:], data.iloc[:, 2:])
        assert (frame.Ozone.to_numpy() == data.Ozone).all()
    assert not imputations[0].equals(imputations[1])
    assert imputations[2].equals(fiml.impute(data, method, m=3, seed=1)[2])
    assert len(imputations.diagnostics) == (6 if method == "posterior" else 0)


@pytest.mark.parametrize("prior_df", [0, 2, 7])
def test_a_monotone_pattern_is_drawn_from_the_exact_predictive_t(prior_df):
    data = normal_frame("yx", 10, 0).assign(
        y=lambda frame: frame.y.where(frame.index < 8), x=lambda frame: frame.x.where(frame.index < 9, 3)
    )
    imputations = fiml.impute(data, m=2500, prior_df=prior_df, seed=1)
    design, new, df = data[["x"]][:8].assign(one=1).to_numpy(), np.array([3, 1]), 6 + prior_df
    coefficients, (rss,), *_ = np.linalg.lstsq(design, data.y[:8])
    scale = np.sqrt(rss / df * (1 + new @ np.linalg.solve(design.T @ design, new)))
    assert imputations.diagnostics.empty
    assert stats.kstest([frame.y[9] for frame in imputations], stats.t(df, new @ coefficients, scale).cdf).pvalue > 0.01


def test_data_augmentation_reaches_the_exact_posterior(monkeypatch):
    data = normal_frame("xy", 14, 0).assign(y=lambda frame: frame.y.where(frame.index < 8))
    exact = fiml.impute(data, m=600, seed=1)
    for module in ("joint_normal", "parameters"):
        monkeypatch.setattr(f"fiml.imputation.{module}.is_monotone", lambda patterns: np.zeros(len(patterns.n), bool))
    chained = fiml.impute(data, m=600, seed=2)
    assert chained.diagnostics.r_hat.between(0.99, 1.05).all()
    assert stats.ks_2samp(*([frame.y.var() for frame in draws] for draws in (exact, chained))).pvalue > 0.01


def test_the_diagnostic_notices_chains_that_disagree():
    noise = np.random.default_rng(0).normal(size=(200, 4, 1))
    assert split_r_hat(noise) < 1.02 < 1.3 < split_r_hat(noise + np.arange(4)[:, None])


def test_bare_pooling_equals_mice():
    ours = fiml.pool(estimates=MICE["estimates"], variances=MICE["variances"], df_complete=22, floor=False).table()
    theirs = pd.DataFrame(MICE["pooled"])
    np.testing.assert_allclose(ours[theirs.columns], theirs, rtol=1e-7)


def test_pooling_a_model_equals_mice_on_ml_variances():
    long = pd.read_csv(REFERENCE / "mice_imputations.csv")
    for imputations in (
        REFERENCE / "mice_imputations.csv",
        [frame for number, frame in long.groupby(".imp") if number],
    ):
        ours = fiml.pool("chl ~ bmi + age", imputations, floor=False).table(rows=["chl~1", "chl~bmi", "chl~age"])
        np.testing.assert_allclose(np.c_[ours.estimate, ours.se**2, ours.df], pd.DataFrame(MICE["ml"]), rtol=1e-6)


def test_the_floor_can_be_switched_off():
    figures = {"estimates": [0, 3, 9], "variances": [1, 1, 1], "df_complete": 20}
    assert fiml.pool(**figures).table().df[0] == 3 > fiml.pool(**figures, floor=False).table().df[0]


@pytest.mark.parametrize("method", ["posterior", "ml"])
def test_many_imputations_approach_fiml(airquality, method):
    pooled = fiml.pool(OZONE, fiml.impute(airquality.iloc[:, :4], method, m=200, seed=1))
    ours, direct = pooled.table()[:3], fiml.fit(OZONE, airquality).table()[:3]
    assert pooled.method == method
    assert (np.abs(ours.estimate - direct.estimate) < 0.15 * direct.se).all()
    np.testing.assert_allclose(ours.se, direct.se, rtol=0.1)
    np.testing.assert_allclose(ours.fmi, direct.fmi, atol=0.1)
    assert_same(pooled.regression("Ozone", ["Solar.R", "Wind", "Temp"])[:3], ours)
    mean = pooled.derive(lambda q: {"mean": q.mean("Ozone")})
    assert mean.se[0] == pytest.approx(named(pooled.moments()).se["Ozone~1"])
    assert "200" in str(pooled)


@pytest.mark.parametrize(("ratio", "df"), [(0.3, 9), (1.5, 9), (4.0, 499)])
def test_the_shrunken_fraction_is_a_posterior_mean(ratio, df):
    def weight(fraction):
        return np.exp(df / 2 * (ratio - np.log(fraction) - ratio / fraction)) / fraction

    expected = integrate.quad(lambda value: value * weight(value), 0, 1)[0] / integrate.quad(weight, 0, 1)[0]
    assert shrunken_fraction(np.array(ratio), df) == pytest.approx(expected, rel=1e-5)


def test_groups_are_imputed_apart_and_pooled_with_robust_errors(holzinger):
    data, options = holzinger.assign(x5=holzinger.x5 + 100 * holzinger.sex), {"group": "sex", "se": "robust"}
    imputations = fiml.impute(data, variables=["x4", "x5"], group="sex", m=5, seed=1)
    assert (imputations[0].x5 - 100 * data.sex).between(-2, 11).all()
    each = [fiml.fit("x5 ~ x4", frame, **options).table() for frame in imputations]
    by_hand = fiml.pool(estimates=[table.estimate for table in each], variances=[table.se**2 for table in each]).table()
    columns = ["estimate", "se", "fmi"]
    np.testing.assert_allclose(
        fiml.pool("x5 ~ x4", imputations, **options).table()[columns], by_hand[columns], atol=1e-6
    )


def test_misuse_is_explained(nhanes):
    with pytest.warns(fiml.FimlWarning, match="prior_df=-2"):
        fiml.impute(nhanes[["age", "bmi"]], prior_df=-2, m=2, seed=1)
    few = fiml.impute(nhanes, "ml", m=5, seed=1, variables=["bmi", "chl"])
    with pytest.raises(fiml.FimlError, match="more imputations than parameters"):
        fiml.pool("chl ~ bmi", list(few))
    with pytest.raises(fiml.FimlError, match="one method"):
        fiml.pool("chl ~ bmi", few, method="posterior")
    with pytest.raises(fiml.FimlError, match="still has missing values in 'hyp'"):
        fiml.pool("chl ~ hyp", few)
    drawn = fiml.impute(nhanes, m=5, seed=1, variables=["bmi", "chl"])
    with pytest.warns(fiml.FimlWarning, match="'age' took no part"), pytest.raises(fiml.FimlError, match="t and z"):
        fiml.pool("chl ~ age", drawn).table("rstar")
    with pytest.raises(fiml.FimlError, match="cannot be estimated"):
        fiml.impute(nhanes.assign(bmi=nhanes.bmi.where(nhanes.index < 5)), seed=1)


def test_labelled_figures_are_matched_by_label():
    first, variances = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 4.0, "a": 0.01})
    estimates = [first, first + 0.1, (first - 0.1)[::-1]]
    for given in (variances, pd.DataFrame(np.diag(variances), variances.index, variances.index)):
        table = fiml.pool(estimates=estimates, variances=[given] * 3).table()
        assert table.estimate.to_dict() == pytest.approx({"a": 1, "b": 2})
        assert table.se["a"] == pytest.approx(np.sqrt(0.01 + 4 / 3 * 0.01))


def test_stacked_imputations(nhanes):
    frames = fiml.impute(nhanes, m=4, seed=1)
    long = pd.concat([frame.assign(**{".imp": number}) for number, frame in enumerate(frames)])
    assert fiml.pool("chl ~ bmi", long).m == 4
    with pytest.warns(fiml.FimlWarning, match="several imputations"):
        fiml.fit("chl ~ bmi", long)
    assert (
        "taken as posterior"
        in fiml.pool("chl ~ bmi", [frame.merge(nhanes[["age"]].drop_duplicates()) for frame in frames]).notes[0]
    )
    with pytest.raises(fiml.FimlError, match="same order"):
        fiml.pool("chl ~ bmi", [frames[0], frames[1][::-1]], cluster="age")


@pytest.fixture
def trial():
    rng = np.random.default_rng(2)
    treated, x = rng.random(300) < 0.5, rng.normal(size=300)
    y = np.where(rng.random(300) < 0.4, np.nan, 0.5 * x - 1.4 * treated + rng.normal(size=300))
    return pd.DataFrame({"arm": np.where(treated, "treated", "control"), "x": x, "y": y})


@pytest.mark.parametrize("typed", [lambda arm: arm, lambda arm: arm.astype("category"), lambda arm: arm == "treated"])
def test_complete_categorical_columns_inform_the_imputations(trial, typed):
    # An identifier, a constant, a copy and a level whose outcomes are all missing must not get in the way.
    data = trial.assign(arm=typed(trial.arm), id=[f"p{row}" for row in trial.index], study="A", copy=trial.arm + "!")
    data["left"] = np.where(data.y.isna() & (data.x > 1), "early", "late")
    imputations = fiml.impute(data, m=30, seed=1)
    pooled, direct = (
        result.table().estimate[0] for result in (fiml.pool("y ~ arm + x", imputations), fiml.fit("y ~ arm + x", data))
    )
    assert pooled == pytest.approx(direct, abs=0.1)
    pd.testing.assert_frame_equal(imputations[0].drop(columns="y"), data.drop(columns="y"))
    with pytest.warns(fiml.FimlWarning, match="'left' took no part"):
        fiml.pool("y ~ left", imputations)


def test_pooling_by_group_wants_imputations_by_group(trial):
    with pytest.warns(fiml.FimlWarning, match="not imputed within the groups of 'arm'"):
        fiml.pool("y ~ x", fiml.impute(trial, m=3, seed=1), group="arm")
    by_group = fiml.impute(trial, m=3, seed=1, group="arm")
    assert fiml.pool("y ~ x", by_group, group="arm").caveats == fiml.pool("y ~ arm + x", by_group).caveats == []
