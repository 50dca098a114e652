"""What is no density, or does not suit its data, is named."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import cauchy, norm

import fiml
from fiml import DensityModel
from tests.density.densities import BIVARIATE, POISSON, bivariate, counts, papers_data, with_holes
from tests.support import warnings_of

REAL = {"x": "real", "y": "real"}


def holed(columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    return with_holes(pd.DataFrame({"x": x, "y": x + rng.normal(size=40)}), columns, 0.25, rng)


def of_y(p, row):
    return norm.logpdf(row["y"], p["b"] * row["x"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("y ~ x", {"b": 0}, REAL), "first argument is its function"),
        ((of_y, {"b": 0}, ["x", "y"]), "variables must map each name to its range"),
        ((of_y, {"b": 0}, {"y": "normal"}), "The range of 'y' cannot be 'normal'"),
        ((of_y, {"b": 0}, {"y": [0, 0]}), "each listed once"),
        ((of_y, {"b": 0}, {"y": [0, np.nan]}), "Leave out the code for a missing value"),
        ((of_y, {"b": 0}, {}, "x"), "at least one column"),
        ((of_y, {"b": 0}, REAL, "x"), "'x' is named twice"),
        ((of_y, {"b": np.nan}, REAL), "starting value of 'b' is not finite"),
    ],
)
def test_a_wrong_declaration(arguments, message):
    with pytest.raises(fiml.FimlError, match=message):
        DensityModel(*arguments)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, row: p["b"] if row["x"] > 0 else 0.0, "could not be differentiated.*jnp.where"),
        (lambda p, row: np.exp(p["b"]), "could not be differentiated.*jax.numpy"),
        (lambda p, row: p["b"] * row["X"], "asks for 'X'.*Did you mean 'x'"),
        (lambda p, row: p["slope"], "asks for 'slope', which is not in start"),
        (lambda p, row: p["b"] * jnp.ones(2), "one number for a row"),
        (lambda p, row: norm.logpdf(row["y"], 0, p["b"]), r"log-density is not finite .* 40 rows, such as row 1"),
        (lambda p, row: norm.logpdf(row["y"], jnp.sqrt(p["b"])), "gradient of the log-density is not finite"),
    ],
)
def test_a_function_that_cannot_start(function, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(DensityModel(function, {"b": 0}, {"y": "real"}, "x"), holed(""))


@pytest.mark.parametrize(
    ("kind", "value"), [("positive", 0), ("unit", 1), ("count", -1), ("count", 0.5), ([0.25, 1, 2], 3)]
)
def test_a_value_outside_its_range(kind, value):
    data = pd.DataFrame({"x": 1.0, "y": [0.25 if kind == "unit" else 1, np.nan, value]}, index=list("abc"))
    with pytest.raises(fiml.FimlError, match=rf"'y' is outside its range in 1 row.* is {value} in row 3 \(index c\)"):
        fiml.fit(DensityModel(counts, {"a": 0, "b": 0}, {"y": kind}, "x"), data)


def test_a_given_column_must_be_complete_unless_its_rows_are_dropped():
    data = holed("x").assign(y=np.arange(40) % 4)
    with pytest.raises(fiml.FimlError, match="'x' is in given=, but is missing"):
        fiml.fit(POISSON, data)
    assert fiml.fit(POISSON, data, missing="listwise").n == data["x"].count()


@pytest.mark.parametrize("kind", ["real", [0, 1, 2, 3, 4, 5]])
def test_too_many_dimensions(kind):
    model = DensityModel(bivariate, BIVARIATE.start, REAL, latent={f"z{k}": kind for k in range(9)})
    with pytest.raises(fiml.FimlError, match=r"too many dimensions: row \d+ .* lacks .*'z8'"):
        fiml.fit(model, papers_data(0))


def test_a_predictor_without_a_density_may_be_complete_but_not_missing():
    model = DensityModel(of_y, {"b": 0}, REAL)
    assert fiml.fit(model, holed("y")).caveats == []
    with pytest.raises(fiml.FimlError, match=r"does not integrate to 1: over 'x', which row \d+"):
        fiml.fit(model, holed("x"))


def test_a_lost_term_is_an_error_if_it_holds_a_parameter_and_else_a_warning():
    def without_its_scale(p, row):
        return of_y(p, row) + norm.logpdf(row["x"] / jnp.exp(p["log_sd"]))

    with pytest.raises(fiml.FimlError, match=r"does not integrate to 1 over 'x' and 'y'.*changes with the parameters"):
        fiml.fit(DensityModel(without_its_scale, {"b": 0, "log_sd": 0}, REAL), holed("xy"))
    model = DensityModel(lambda p, row: of_y(p, row) - row["x"] ** 2 / 2, {"b": 0}, REAL)
    (caveat,) = warnings_of(fiml.fit, model, holed("x"))
    assert "its integral is 2.507" in caveat
    assert "the estimates and their intervals are right" in caveat


def test_a_count_without_its_factorial():
    def kernel(p, row):
        return row["y"] * p["b"] * row["x"] - jnp.exp(p["b"] * row["x"]) + norm.logpdf(row["x"])

    model, data = DensityModel(kernel, {"b": 0}, {"x": "real", "y": "count"}), holed("x").assign(y=np.arange(40) % 3)
    (caveat,) = warnings_of(fiml.fit, model, data)
    assert "wrong unless it lacks only terms in the complete 'y'" in caveat
    with pytest.raises(fiml.FimlError, match=r"over 'y', which row 1 .* its integral is infinite"):
        fiml.fit(model, data.assign(x=data["x"].fillna(0), y=[np.nan, *data["y"][1:]]))


def test_a_slope_that_runs_off_gets_its_one_limit():
    data = pd.DataFrame({"x": [0.0] * 6 + [1.0] * 6, "y": [1, 2, 0, 3, 1, np.nan, 0, 0, 0, 0, np.nan, 0]})
    with pytest.warns(fiml.FimlWarning, match="no maximum.* 'b' goes to -inf"):
        fit = fiml.fit(POISSON, data)
    assert not fit.converged
    assert fit.table(rows="b")[["se", "lower", "upper"]].isna().all(axis=None)
    # Of 7 events, all fell in 5 rows and none in 5 others. The chance of that is (1 + exp(b)) ** -7.
    upper = np.log(np.expm1(1.959964**2 / 2 / 7))
    np.testing.assert_allclose(fit.table("profile", rows="b")[["lower", "upper"]], [[-np.inf, upper]], atol=1e-5)


@pytest.mark.parametrize("kind", ["unit", [0.25, 0.75]])
def test_a_bounded_predictor_without_a_density_is_named(kind):
    data = holed("x")
    with pytest.warns(fiml.FimlWarning, match="no term for 'x'.*equally likely"):
        fiml.fit(DensityModel(of_y, {"b": 0}, REAL | {"x": kind}), data.assign(x=0.5 + np.sign(data["x"]) / 4))


def test_auto_keeps_its_limits_around_the_estimate_when_there_is_a_higher_maximum():
    model = DensityModel(lambda p, row: cauchy.logpdf(row["y"], p["centre"], 0.5), {"centre": 0}, {"y": "real"})
    fit = fiml.fit(model, pd.DataFrame({"y": [-0.1, 0, 0.1, 1.9, 2, 2.05, 2.1]}))
    with pytest.warns(fiml.FimlWarning, match="only a local maximum"):
        climbed, automatic = (fit.table(method).iloc[0] for method in ("profile", "auto"))
    assert "around a higher maximum" in climbed["note"]
    assert "higher maximum" not in automatic["note"]
    assert automatic["lower"] < automatic["estimate"] < automatic["upper"]
