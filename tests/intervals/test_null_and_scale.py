"""`null=` and `scale=`: tests against any value, and limits on the log or the logit scale."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fiml
from fiml.cli import main
from tests.support import MEDIATION

FIGURES = ["estimate", "se", "fmi", "df", "statistic", "p_value", "lower", "upper"]


def ratio(q):
    return {"ratio": q["c"] / q["b"]}


def share(q):
    return {"share": q["c"] / (q["c"] + 5 * q["b"])}


@pytest.fixture(scope="module")
def fit():
    return fiml.fit(MEDIATION, fiml.datasets.load("nhanes"))


@pytest.mark.parametrize(
    ("function", "scale", "null", "forward", "back"),
    [(ratio, "log", 5, np.log, np.exp), (share, "logit", 0.4, lambda p: np.log(p / (1 - p)), special.expit)],
)
def test_it_is_the_plain_interval_of_the_transform_carried_back(fit, function, scale, null, forward, back):
    row = fit.derive(function, scale=scale, null=null).iloc[0]
    other = fit.derive(lambda q: forward(*function(q).values()) - forward(null)).iloc[0]
    assert [row.lower, row.upper] == pytest.approx(back(np.array([other.lower, other.upper]) + forward(null)))
    assert [row.statistic, row.p_value, row.df] == pytest.approx([other.statistic, other.p_value, other.df])
    assert [row.estimate, row.se] == pytest.approx(fit.derive(function).iloc[0][["estimate", "se"]].tolist())


@pytest.mark.parametrize("interval", ["t", "z", "profile", "rstar", "jackknife", "bootstrap", "montecarlo", "auto"])
def test_every_method_has_a_p_value_of_alpha_at_its_own_limits(fit, interval):
    def results(q):
        return ratio(q) | {"variance": q["chl~~chl"], "slope": q["b"]}

    options = {"scale": {"ratio": "log"}, "variances": "variance", "interval": interval, "level": 0.8, "seed": 1}
    table = fit.derive(results, **options).set_index("lhs")
    for end in ("lower", "upper"):
        again = fit.derive(results, null=table[end].to_dict(), **options)
        assert again.p_value.tolist() == pytest.approx([0.2] * 3, abs=0.002 if interval == "bootstrap" else 2e-4)
        assert again[end].tolist() == pytest.approx(table[end].tolist())
        assert again.attrs["null"] == table[end].to_dict()


def test_so_does_a_pooled_analysis(nhanes):
    pooled = fiml.pool(MEDIATION, fiml.impute(nhanes[["age", "bmi", "chl"]], m=5, seed=1))
    row = pooled.derive(ratio, scale="log").iloc[0]
    assert row.lower * row.upper == pytest.approx(row.estimate**2)
    assert pooled.derive(ratio, scale="log", null=row.upper).p_value[0] == pytest.approx(0.05)


def test_likelihood_limits_are_the_same_on_any_scale(fit):
    plain, logged = (fit.derive(ratio, interval="rstar", null=5, scale=scale) for scale in (None, "log"))
    np.testing.assert_allclose(plain[FIGURES], logged[FIGURES], rtol=1e-4)


def test_the_null_that_is_not_given_is_0_on_the_scale(fit):
    for function, scale, null in ((ratio, "log", 1), (share, "logit", 0.5)):
        table = fit.derive(function, scale=scale)
        assert table.p_value[0] == fit.derive(function, scale=scale, null=null).p_value[0]
        assert f"tested against {null}" in table.note[0]


def test_an_estimate_outside_the_scale_gets_plain_limits_and_a_note(fit):
    table = fit.derive(lambda q: q["a"], scale="log", null=1)
    assert "not on the log scale" in table.note[0]
    pd.testing.assert_frame_equal(table[FIGURES], fit.derive(lambda q: q["a"], null=1)[FIGURES])


def test_curvature_is_judged_on_the_scale_of_the_limits(fit):
    assert "far from linear" in fit.derive(lambda q: np.exp(q["a"])).note[0]
    assert fit.derive(lambda q: np.exp(q["a"]), scale="log", null=1).note[0] == ""
    assert "far from linear" in fit.derive(lambda q: -q["a"], scale="log", null=1).note[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "log", "null": 0}, "outside the range of the log scale"),
        ({"scale": "logit", "null": 1}, "outside the range of the logit scale"),
        ({"correlations": "ratio", "null": 2}, "outside the range of a correlation"),
        ({"scale": "sqrt"}, "logit"),
        ({"null": {"ration": 1}}, "Did you mean 'ratio'"),
        ({"null": "one"}, "finite number"),
        ({"null": np.nan}, "finite number"),
        ({"null": [1, 2]}, "one value"),
        ({"scale": "log", "variances": "ratio"}, "scale of its own"),
    ],
)
def test_bad_choices_are_named(fit, options, message):
    with pytest.raises(fiml.FimlError, match=message):
        fit.derive(ratio, **options)


def test_bare_figures_take_them_too(tmp_path, capsys):
    estimates = pd.Series({"odds": 2.0, "slope": 0.5})
    table = fiml.small_sample(estimates, [0.8, 0.2], fmi=0.2, n=30, scale={"odds": "log"}, null={"slope": 1})
    quantile = stats.t.ppf(0.975, table.df["odds"])
    assert table.upper.tolist() == pytest.approx([2 * np.exp(quantile * 0.4), 0.5 + quantile * 0.2])
    assert table.statistic.tolist() == pytest.approx([np.log(2) / 0.4, -2.5])
    (path := tmp_path / "figures.csv").write_text("estimate,se,fmi\n2,0.8,0.2\n")
    assert main(["small-sample", str(path), "--n", "30", "--scale", "log", "--null", "2"]) == 0
    assert f",0.0,1.0,{table.lower['odds']:.3f}"[:-1] in capsys.readouterr().out


def test_a_ratio_of_variances_keeps_its_level_on_the_log_scale_alone():
    def study(**options):
        design = {"derive": lambda q: {"ratio": q["x~~x"] / q["y~~y"]}, "rows": "ratio", "methods": "t", "null": 1}
        return fiml.simulate("x ~~ 0.2*y", 15, replications=4000, seed=1, **design, **options).iloc[0]

    logged = study(scale="log")
    assert logged.coverage == pytest.approx(0.95, abs=0.012) and logged.power == pytest.approx(1 - logged.coverage)
    assert study().coverage < 0.93
