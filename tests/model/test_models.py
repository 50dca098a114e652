"""The model language, the builder and MomentModel."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.kinds.normal.kind import KIND
from fiml.model.defaults import Defaults
from fiml.model.syntax import parse
from fiml.model.table_building import build_table
from tests.support import FIGURES, INTERVALS, MEDIATION, assert_same, named, normal_frame, quietly


def test_the_builder_gives_the_same_table_and_prints_back(nhanes):
    model = fiml.Model().regress("bmi", on={"age": "a"}).regress("chl", on={"bmi": "b", "age": "c"})
    model.define("indirect", "a*b").define("total", "c + a*b")
    assert str(model).splitlines() == MEDIATION.split("; ")
    assert_same(fiml.fit(model, nhanes).table(), fiml.fit(MEDIATION, nhanes).table(), rtol=0, atol=0)
    other = (
        fiml.Model()
        .measure("f", by={"x 1": np.nan, "x2": 0.5})
        .covary("f", {"f": 1})
        .intercept("x2", "m")
        .constrain("m > 0")
    )
    assert str(other) == "f =~ NA*`x 1` + 0.5*x2\nf ~~ 1*f\nx2 ~ m*1\nm > 0"


def test_a_model_file_as_editors_save_it(nhanes, tmp_path):
    text = "# note\r\nbmi\u00a0~ a*age ! too\r\n\r\nchl ~ b*bmi +\r\n c*age; indirect := a\r\n * b\r\ntotal:=c+a*b"
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "model.lav").write_bytes(text.encode(encoding))
        assert_same(fiml.fit(tmp_path / "model.lav", nhanes).table(), fiml.fit(MEDIATION, nhanes).table())


def test_unusual_names_and_labels():
    data = normal_frame(["a.b", "two words", "1st", "身長"], 40, 0)
    table = fiml.fit("a.b ~ in*`two words` + lambda*1st + 身長; sum := in + lambda", data).table()
    assert list(table.rhs[:3]) == ["two words", "1st", "身長"]
    assert table.estimate.iloc[-1] == pytest.approx(table.estimate[:2].sum())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("chl ~ Bmi", "'Bmi' on line 1 is not a column of the data. Did you mean 'bmi'"),
        ("chl ~ age\nbmi ~ agee", "'agee' on line 2 .* Did you mean 'age'"),
        ("chl ~ age\nbmi ~ * age", r"line 2 .*\n  bmi ~ \* age\n        \^"),
        ("class: 1\nchl ~ age", "not supported"),
        ("chl | x1", "t1"),
        ("chl ~ 1/0*age", "finite number"),
        ("chl ~ (a + 1)*age", "Syntax error"),
        ('efa("a")*f =~ age + bmi', "not supported"),
        ("chl ~ age:", "each side"),
        ("group: 1\nchl ~ age\ngroup: 2\nchl ~ bmi", "2 blocks.*group="),
        ("chl ~ age\ngroup: 1\nchl ~ bmi", "must stand in a block"),
        ('chl ~ age; x := __import__("os")', "Syntax error"),
        ("chl ~ a*age; x := y; y := x", "circular"),
        ("chl ~ a*age; x := a*z", "'z' on line 1 is not a label"),
        ("chl ~ c(a, b)*age", "2 values"),
        ("chl ~ 1*age + 2*age", "two different"),
        ("chl ~ age; chl ~~ 0*chl", "cannot be started"),
        ("# nothing", "relates no variables"),
        ("absent.lav", "Could not read the model file"),
    ],
)
def test_errors_name_their_cause(nhanes, model, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(model, nhanes)


PIECES = [
    "x",
    "y",
    "z",
    "f",
    "a",
    "b",
    "~",
    "~~",
    "=~",
    ":=",
    "==",
    "<",
    ">",
    "*",
    "+",
    "-",
    "/",
    "^",
    "(",
    ")",
    ",",
    ";",
]
PIECES += [
    "\n",
    "1",
    "0",
    "0.5",
    "1e999",
    "NA",
    "c(",
    "start(",
    "lower(",
    "equal(",
    "exp(",
    "`",
    '"',
    "#",
    " ",
    "?",
    ":",
]
TERMS = st.tuples(
    st.sampled_from(["", "", "a*", "b*", "0*", "1*", "-1*", "NA*", "lower(1)*", "start(-9)*"]), st.sampled_from("xyzf1")
)
RELATIONS = st.tuples(
    st.sampled_from("xyzf"),
    st.sampled_from(["~", "~~", "=~"]),
    st.lists(TERMS.map("".join), min_size=1, max_size=3).map("+".join),
)
FORMULAS = st.sampled_from(
    ["d := a/b", "d := 2", "d := log(a)", "a == b^2", "a > 1", "a < 0", "1 == 2", "a == 1/0", "b == sqrt(-1)"]
)


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=60), st.lists(st.sampled_from(PIECES), max_size=20).map("".join)))
def test_any_text_gives_a_table_or_our_error(text):
    with contextlib.suppress(fiml.FimlError):
        assert build_table(parse(text), Defaults(), KIND).rows


@settings(max_examples=120)
@given(st.lists(RELATIONS.map(" ".join), min_size=1, max_size=3), st.lists(FORMULAS, max_size=1))
def test_any_model_gives_a_report_or_our_error(relations, formulas):
    with contextlib.suppress(fiml.FimlError):
        fit = quietly(fiml.fit, "\n".join(relations + formulas), normal_frame("xyz", 40, 0, missing=0.1))
        assert "log-likelihood" in quietly(fit.report, standardized=True)
        assert quietly(fit.measures)["ntotal"] == fit.n


def regression_moments(p):
    var_x, var_y = jnp.exp(p["log_var"])
    slope = p["slope"]
    mean = jnp.array([p["mean"], p["intercept"] + slope * p["mean"]])
    return mean, jnp.array([[var_x, slope * var_x], [slope * var_x, slope**2 * var_x + var_y]])


@pytest.fixture(scope="module")
def custom():
    model = fiml.MomentModel(
        ["bmi", "chl"], regression_moments, {"mean": 0, "intercept": 0, "slope": 0, "log_var": [0, 0]}
    )
    return fiml.fit(model, fiml.datasets.load("nhanes").dropna(subset=["bmi", "chl"], how="all"))


@pytest.mark.parametrize("interval", INTERVALS)
def test_a_moment_model_equals_the_path_model_from_a_poor_start(custom, nhanes, interval):
    paths, options = fiml.fit("chl ~ bmi", nhanes), {"interval": interval, "seed": 1, "draws": 100, "df_complete": 16}
    assert custom.loglik == pytest.approx(paths.loglik)
    if interval != "montecarlo":  # which alone depends on how the model is written
        assert_same(
            quietly(custom.moments, **options),
            quietly(paths.moments, **options),
            ["estimate", "se", "fmi", "lower", "upper"],
            rtol=2e-4,
        )
    ours, theirs = (named(quietly(fit.table, **options)) for fit in (custom, paths))
    np.testing.assert_allclose(
        ours.loc["slope", FIGURES[:4]].astype(float), theirs.loc["chl~bmi", FIGURES[:4]].astype(float), rtol=1e-6
    )
    if interval in ("profile", "rstar"):
        limits = ["lower", "upper"]
        np.testing.assert_allclose(
            np.exp(ours.loc[["log_var[1]"], limits]), theirs.loc[["chl~~chl"], limits], rtol=1e-5
        )
        assert_same(
            custom.table(interval, standardized=True),
            paths.moments(standardized=True, interval=interval),
            limits,
            rtol=1e-5,
        )


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda p: (jnp.zeros(3), jnp.eye(2)), "must return shapes"),
        (lambda p: (jnp.zeros(2), jnp.array([[1, p["a"]], [0, 1]])), "symmetric"),
        (lambda p: (jnp.zeros(2), jnp.eye(2) * float(p["a"])), "could not be differentiated"),
    ],
)
def test_a_faulty_moment_function_is_explained(nhanes, moments, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(fiml.MomentModel(["bmi", "chl"], moments, {"a": 0.5}), nhanes)


def test_bounds_act_as_constraints_and_are_flagged(holzinger):
    with pytest.warns(fiml.FimlWarning, match="on the bound 'x5~x4 < 0.6'"):
        bounded = fiml.fit("x5 ~ upper(0.6)*x4 + lower(-1)*x2", holzinger)
    table = bounded.table()
    assert_same(table[1:], fiml.fit("x5 ~ 0.6*x4 + x2", holzinger).table()[1:], ["estimate", "se", "fmi"])
    assert (table.estimate[0], table.se[0], table.note[0]) == (pytest.approx(0.6), 0, "at a bound")
    assert np.isnan(table.lower[0])


def test_constraints_that_cannot_hold_are_named(nhanes):
    with pytest.warns(fiml.FimlWarning, match="could not satisfy"):
        assert not fiml.fit("chl ~ a*bmi; a > 2; a < 1", nhanes).converged


def test_unit_variance_scaling_makes_the_first_loading_positive(holzinger):
    table = fiml.fit("f =~ x1 + x4 + x5 + x6", holzinger.assign(x1=-holzinger.x1), std_lv=True).table()
    assert list(np.sign(table.estimate[:4])) == [1, -1, -1, -1]
