"""Separation: what runs off beside a linear program, and the one limit beside a profile by brute force.

Counts are left to the tests of a `DensityModel`, and to the benchmark, since each family is compiled anew.
"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fiml
from fiml.simulation.setup import build_design
from tests.factored.separation import ends_by_linear_program, ends_of, highest, log_chance, small_data
from tests.support import quietly

FIGURES = ["estimate", "se", "lower", "upper"]
WITHOUT_X = "y ~ b*x + z; b == 0"  # which needs no compilation of its own
CRITICAL = stats.chi2.ppf(0.95, 1)


def fitted(data, family="binomial", model="y ~ x + z", **options):
    return quietly(fiml.fit, model, data, family={"y": family}, **options)


@pytest.fixture(scope="module")
def data():
    """Every row with x = 1 has y = 1."""
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=40), 1.0 * (rng.random(40) < 0.3)
    return pd.DataFrame({"y": np.maximum(x, rng.logistic(size=40) < z), "x": x, "z": z})


@pytest.fixture(scope="module")
def fit(data):
    with pytest.warns(fiml.FimlWarning, match=r"no maximum.*'y~x' goes to \+inf.*separation"):
        return fiml.fit("y ~ x + z", data, family={"y": "binomial"})


def loglik_of(family, data):
    """The log-likelihood of `y ~ x + z`, with the parameters in the order of `ends_by_linear_program`."""
    y, design = data["y"].to_numpy().astype(int), np.c_[data["x"], data["z"], np.ones(len(data))]
    rows = np.arange(len(y))

    def ordinal(p):
        below = special.expit(np.r_[-np.inf, p[2:], np.inf] - (design[:, :2] @ p[:2])[:, None])
        return np.log(np.maximum(np.diff(below)[rows, y], 1e-300))

    of_rows = {
        "binomial": lambda p: log_chance(y, design @ p),
        "ordinal": ordinal,
        "multinomial": lambda p: special.log_softmax(design @ np.c_[[0, 0, 0], p[:3], p[3:]], axis=1)[rows, y],
    }[family]
    return lambda p: of_rows(p).sum()


@pytest.mark.parametrize(
    ("family", "seeds"),
    [("binomial", [0, 4, 10, 17]), ("ordinal", [0, 13, 21]), ("multinomial", [1, 3, 4])],
)
def test_what_runs_off_is_what_a_linear_program_says(family, seeds):
    for seed in seeds:
        data = small_data(family, seed)
        fit, theirs = fitted(data, family), ends_by_linear_program(family, data)
        pd.testing.assert_series_equal(ends_of(fit.params)[theirs.index], theirs, check_names=False)
        assert fit.converged == (theirs == 0).all() == (seed == seeds[0])
        assert fit.identified


def test_a_steep_slope_is_finite_as_long_as_two_rows_overlap(data):
    x = np.r_[np.linspace(-2, -0.1, 19), 1e-4, -1e-4, np.linspace(0.1, 2, 19)]
    steep = pd.DataFrame({"y": np.arange(40) // 20, "x": x, "z": np.r_[data["z"][:19], 0, 0, data["z"][21:]]})
    assert fitted(steep).converged
    assert fitted(steep.assign(x=np.sort(x))).params["y~x"] == np.inf


@pytest.mark.parametrize(
    ("family", "level", "name", "start"),
    [
        ("binomial", 1, "y~x", [0, 0, 0]),
        ("ordinal", 2, "y~x", [0, 0, -1, 1]),
        ("multinomial", 2, "y[2]~x", [0] * 6),
    ],
)
def test_the_one_limit_and_the_test_are_the_profiles(data, family, level, name, start):
    others = data["y"] if family == "binomial" else data["y"] + np.arange(40) % 2
    data = data.assign(y=np.where(data["x"] == 1, level, others))
    fit, loglik = fitted(data, family), loglik_of(family, data)
    row, place = fit.table("profile", rows=name).iloc[0], 3 * (family == "multinomial")
    assert row["estimate"] == row["upper"] == np.inf
    assert fit.loglik == pytest.approx(highest(loglik, start), abs=1e-5)
    assert 2 * (fit.loglik - highest(loglik, start, place, row["lower"])) == pytest.approx(CRITICAL, abs=1e-4)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(2 * (fit.loglik - highest(loglik, start, place, 0)), 1), 1e-4)


def test_complete_separation_leaves_another_slope_undetermined(data):
    data = data.assign(x=data["z"], z=data["z"].to_numpy()[::-1], y=1.0 * (data["z"] > 0.3))
    table = fitted(data).table("rstar")
    assert -2 * highest(loglik_of("binomial", data), [0] * 3, 0, table["lower"][0]) == pytest.approx(CRITICAL, abs=1e-4)
    np.testing.assert_array_equal(
        table.loc[1, [*FIGURES, "p_value"]].astype(float), [np.nan, np.nan, -np.inf, np.inf, 1]
    )
    assert table["note"].str.contains("profile is used instead").all()


@pytest.mark.parametrize("interval", ["z", "profile", "rstar"])
def test_the_other_rows_are_those_of_the_rows_that_are_not_separated(fit, data, interval):
    rest = fitted(data[data["x"] == 0].assign(x=lambda rows: rows.index % 2), model=WITHOUT_X).table(interval)[FIGURES][
        1:
    ]
    np.testing.assert_allclose(fit.table(interval)[FIGURES][1:], rest, atol=0.01 if interval == "rstar" else 1e-5)


@pytest.mark.parametrize("interval", ["t", "jackknife", "bootstrap", "montecarlo"])
def test_no_other_method_gives_it_an_interval(fit, interval):
    table = fit.table(interval, seed=1, **{"draws": 40} if interval == "bootstrap" else {})
    np.testing.assert_array_equal(table.loc[0, [*FIGURES, "p_value"]].astype(float), [np.inf, *[np.nan] * 4])
    assert 'interval="profile"' in table["note"][0]
    assert np.isfinite(table[FIGURES][1:]).all(axis=None)


def test_an_empty_cell_of_the_reference_level_leaves_its_contrasts_finite(data):
    data = data.assign(x=np.where(data["x"] == 1, "a", np.where(np.arange(40) % 2, "b", "c")))
    fit, counts = fitted(data, model="y ~ x"), pd.crosstab(data["x"], data["y"]).to_numpy()[1:]
    table = fit.table("auto", exponentiate=True)
    assert table[["estimate", "lower", "interval"]][:2].to_numpy().tolist() == [[0, 0, "profile"]] * 2
    assert table["upper"][:2].between(0.01, 1).all()

    def quantities(q):
        risks = [1 / (1 + np.exp(-q["y~1"] - slope)) for slope in (0, q["y~x[b]"])]
        return {"contrast": q["y~x[c]"] - q["y~x[b]"], "risk_difference": risks[1] - risks[0]}

    derived, log_odds = fit.derive(quantities)[FIGURES], np.log(counts[:, 1] / counts[:, 0])
    np.testing.assert_allclose(derived.iloc[0, :2], [log_odds[1] - log_odds[0], np.sqrt((1 / counts).sum())], atol=1e-6)
    assert derived[1:].isna().all(axis=None)


def test_reports_and_saved_fits_show_the_limit(fit, data, tmp_path):
    table = fit.table("auto")
    (row, *_) = json.loads(fit.report("json", interval="auto"))["parameters"]
    assert (row["estimate"], row["lower"], row["upper"]) == ("inf", table["lower"][0], "inf")
    for format in ("text", "markdown", "latex"):
        report = fit.report(format, interval="auto")
        assert "The likelihood has no maximum" in report
        assert f"{table['lower'][0]:.3f}" in report
    assert "NO MAXIMUM" in str(fit)
    fit.save(path := tmp_path / "fit.fiml")
    pd.testing.assert_frame_equal(quietly(fiml.load, path).table("auto"), table)
    stopped_short = {"y~x": 18.0, "y~z": fit.params["y~z"], "y~1": fit.params["y~1"]}
    given = quietly(fiml.from_estimates, "y ~ x + z", data, stopped_short, family={"y": "binomial"})
    pd.testing.assert_series_equal(given.params, fit.params)


def test_nested_models_can_be_compared(fit, data):
    tests = fiml.compare(fit, fitted(data, model=WITHOUT_X))
    assert tests["df_diff"].iloc[1] == 1
    assert tests["p_value"].iloc[1] == pytest.approx(fit.table("profile")["p_value"][0])


def with_missing_x(data):
    """The log-likelihood where x is logistic in z, and is summed over where it is missing."""
    y, x, z = data[["y", "x", "z"]].to_numpy().T

    def loglik(p):
        joint = [log_chance(y, p[0] * k + p[1] * z + p[2]) + log_chance(k, p[3] * z + p[4]) for k in (0, 1)]
        return np.where(np.isnan(x), np.logaddexp(*joint), np.where(x == 1, joint[1], joint[0])).sum()

    return loglik


def test_the_separating_predictor_may_have_missing_values(data):
    data = data.assign(x=data["x"].where(np.arange(40) % 5 > 0))
    fit = fitted(data)
    table = fit.table("profile")
    for place, limit in [(0, table["lower"][0]), (1, table["lower"][1]), (1, table["upper"][1])]:
        height = highest(with_missing_x(data), [1, 0, 0, 0, 0], place, limit)
        assert 2 * (fit.loglik - height) == pytest.approx(CRITICAL, abs=1e-3)


def test_separation_in_a_default_equation_spoils_nothing(data):
    whole = data.assign(x=1.0 * (data["z"] > 0))
    holed = whole.assign(x=whole["x"].where((np.arange(40) % 4 > 0) | (data["z"].abs() < 0.3)))
    fit = fiml.fit("y ~ x + z", holed, family={"y": "binomial"})
    assert fit.converged
    assert "some of its values are certain" in " ".join(str(fit).split())
    for interval, error in (("t", 1e-5), ("rstar", 0.02)):
        np.testing.assert_allclose(fit.table(interval)[FIGURES], fitted(whole).table(interval)[FIGURES], atol=error)


def test_a_profile_may_leave_the_ridge_of_a_default_equation():
    rng = np.random.default_rng(59)
    z = rng.normal(size=(n := rng.integers(15, 35)))
    x = 1.0 * (rng.logistic(size=n) < rng.choice([1, 5]) * z - 0.7)
    data = pd.DataFrame({"y": 1.0 * (rng.logistic(size=n) < 1.5 * x + 0.5 * z), "x": x, "z": z})
    fit = fitted(data := data.assign(x=np.where(rng.random(n) < 0.25, np.nan, x)))
    upper = fit.table("profile", rows="y ~ x")["upper"][0]
    assert fit.params["x~z"] == np.inf
    assert 2 * (fit.loglik - highest(with_missing_x(data), [0] * 5, 0, upper)) == pytest.approx(CRITICAL, abs=1e-3)


def test_a_continuous_separator_with_missing_values_has_the_limit_of_a_step(data):
    y, x = 1.0 * (data["z"] > 0.3).to_numpy(), data["z"].where(np.arange(40) % 10 > 0).to_numpy()
    row = fitted(pd.DataFrame({"y": y, "x": x}), model="y ~ x").table("profile").iloc[0]
    seen, nodes = ~np.isnan(x), np.linspace(-8, 8, 4001)

    def loglik(p):
        ones = special.expit(p[0] * (p[2] + np.exp(p[3]) * nodes) + p[1]) @ stats.norm.pdf(nodes) * 0.004
        known = log_chance(y[seen], p[0] * x[seen] + p[1]) + stats.norm.logpdf(x[seen], p[2], np.exp(p[3]))
        return known.sum() + np.log(np.where(y[~seen], ones, 1 - ones)).sum()

    def of_a_step(p):
        chances = special.log_ndtr((2 * y[~seen] - 1) * (p[1] - p[0]) / np.exp(p[2]))
        return -chances.sum() - stats.norm.logpdf(x[seen], p[1], np.exp(p[2])).sum()

    gap = x[seen & (y == 0)].max(), x[seen & (y == 1)].min()
    top = -optimize.minimize(of_a_step, [gap[0], 0, 0], bounds=[gap, (None, None), (None, None)]).fun
    assert row["estimate"] == row["upper"] == np.inf
    assert 2 * (top - highest(loglik, [0] * 4, 0, row["lower"])) == pytest.approx(CRITICAL, abs=0.05)


def test_a_simulation_counts_separated_replications_and_keeps_their_intervals():
    population, family = "y ~ 2.5*x + 0.5*z", {"y": "binomial", "x": "binomial"}
    design, _ = build_design(population, 24, None, None, 1, options={"family": family})
    frames = [pd.DataFrame(one, columns=["y", "x", "z"]) for one in design.draw(range(10)).values[0]]
    tables = pd.concat([fitted(frame).table("profile", rows="y ~ x") for frame in frames])
    study = fiml.simulate(
        population, 24, family=family, methods=["t", "profile"], rows="y ~ x", replications=10, seed=1
    )
    count = sum(ends_by_linear_program("binomial", frame)["y~x"] != 0 for frame in frames)
    assert count > 1
    assert study[["failed", "runs_off", "no_interval"]].to_numpy().tolist() == [[0, count, count], [0, count, 0]]
    assert study["mean"][1] == pytest.approx(tables["estimate"][np.isfinite(tables["estimate"])].mean(), abs=1e-5)
    assert study["power"][1] == (tables["lower"] > 0).mean()


def test_the_bootstrap_counts_the_samples_that_are_separated(data):
    """One row stands against the separation, and a resample lacks it with a chance of 36%."""
    fit = fitted(data.assign(y=data["y"].mask(data.index == data["x"].idxmax(), 0)))
    with pytest.warns(fiml.FimlWarning, match=r"In (2[5-9]|[34]\d) of 100 bootstrap samples.*separate"):
        fit.table("bootstrap", draws=100, seed=1)
