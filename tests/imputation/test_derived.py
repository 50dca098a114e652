"""Columns that `derived=` works out from their imputed parts."""

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.imputation.formulas import formulas_of
from fiml.programs.long_imputations import as_long

BMI = {"bmi": "weight / height^2"}


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    height = rng.normal(1.7, 0.1, 80)
    weight = height**2 * rng.normal(25, 3, 80)
    frame = pd.DataFrame({"height": height, "weight": weight, "bmi": weight / height**2, "y": rng.normal(weight / 10)})
    return frame.set_axis([f"p{number}" for number in range(80)])


def holed(frame, **rows):
    return frame.assign(**{name: frame[name].mask(np.isin(np.arange(len(frame)), at)) for name, at in rows.items()})


def test_a_ratio_is_worked_out_and_its_known_values_give_a_missing_part(people):
    data = holed(people, height=range(10), weight=range(10, 20), bmi=[*range(5, 15), 30])
    frames = fiml.impute(data, m=3, seed=1, derived=BMI)
    for frame in frames:
        assert frame.index.equals(data.index) and frame.where(data.notna()).equals(data)
        np.testing.assert_allclose(frame.bmi, frame.weight / frame.height**2)
        np.testing.assert_allclose(frame.iloc[np.r_[:5, 15:80]], people.iloc[np.r_[:5, 15:80]])
    assert (frames[0].bmi != frames[1].bmi).sum() == 10
    assert "In 10 rows, its known value gave a missing part" in frames.notes[-1]
    for given in (frames, as_long(frames, "posterior")):
        with pytest.warns(fiml.FimlWarning, match="'bmi' is not linear in its parts"):
            fiml.pool("y ~ bmi", given)


@pytest.mark.parametrize("options", [{}, {"method": "ml", "m": 8}, {"variables": ["half", "y"]}])
def test_new_totals_change_no_draw_and_need_no_warning(people, options):
    data, options = holed(people.drop(columns="bmi"), height=range(10)), {"m": 2, "seed": 1} | options
    frames = fiml.impute(data, derived={"half": "total / 2", "total": "100*height + weight"}, **options)
    plain = fiml.impute(data, **options | ({"variables": ["y", "height", "weight"]} if "variables" in options else {}))
    assert frames[1][data.columns].equals(plain[1])
    np.testing.assert_allclose(frames[1].half, 50 * plain[1].height + plain[1].weight / 2)
    assert not fiml.pool("y ~ half", frames).caveats


def test_a_product_of_complete_columns_helps_to_impute():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "w"])
    data["y"] = (data.x * data.w + rng.normal(0, 0.1, 200)).mask(data.index < 50)
    frames = fiml.impute(data, m=2, seed=1, derived={"xw": "x*w"})
    assert (frames[0].y - frames[0].xw)[:50].std() < 0.15 and not fiml.pool("y ~ xw", frames).caveats


def test_categories_keep_their_types_and_shifts_reach_the_total():
    rng = np.random.default_rng(2)
    whole = pd.DataFrame({"a": pd.array(rng.integers(1, 5, 90)), "b": pd.array(rng.random(90) < 0.5)})
    whole = whole.assign(c=rng.normal(size=90), total=lambda frame: (frame.a + frame.b + frame.c).astype(float))
    data = holed(whole, a=range(8), b=range(8, 16), c=range(16, 24), total=[*range(4, 12), *range(16, 24)])
    options = {"m": 2, "seed": 1, "ordered": "a", "derived": {"total": "a + b + c"}}
    frame, shifted = fiml.impute(data, **options)[0], fiml.impute(data, shift={"c": 2}, **options)[0]
    assert frame.dtypes.equals(data.dtypes) and frame.iloc[np.r_[:4, 12:16]].equals(whole.iloc[np.r_[:4, 12:16]])
    np.testing.assert_allclose(frame.total, (frame.a + frame.b + frame.c).astype(float))
    np.testing.assert_allclose(shifted.total - frame.total, 2 * data.c.isna(), atol=1e-12)


def test_what_a_formula_cannot_settle_is_said(people):
    signed = people.assign(height=people.height - 1.7, square=(people.height - 1.7) ** 2).drop(columns="bmi")
    with pytest.warns(fiml.FimlWarning, match="In 5 rows 'square' is known, but does not determine"):
        fiml.impute(holed(signed, height=range(5)), m=2, seed=1, derived={"square": "height^2"})
    with pytest.warns(fiml.FimlWarning, match="'logged' gives no number"):
        fiml.impute(holed(signed, y=range(5)), "ml", m=2, seed=1, derived={"logged": "log(height)"})
    with pytest.warns(fiml.FimlWarning, match="in 1 of the 80 rows that have them all: in row 3"):
        fiml.impute(people.assign(bmi=people.bmi.mask(people.index == "p2", 60)), m=2, seed=1, derived=BMI)
    skipping = holed(people.drop(columns="bmi"), weight=range(5))
    with pytest.warns(fiml.FimlWarning, match="computed from the other parts alone"):
        fiml.impute(
            skipping.assign(sum=skipping.sum(axis=1)), "ml", m=2, seed=1, derived={"sum": "height + weight + y"}
        )


@pytest.mark.parametrize(
    ("text", "degree", "multiplied"),
    [
        ("-(a + 2*b) / sqrt(3)", 1, []),
        ("b*a", 2, ["a", "b"]),
        ("a^2", 2, ["a", "a"]),
        ("a*2", 1, []),
        ("a/b", np.inf, []),
        ("2^a", np.inf, []),
        ("a^-1", np.inf, []),
    ],
)
def test_what_kind_a_formula_is(text, degree, multiplied):
    (formula,) = formulas_of({"new": text})
    assert (formula.degree, formula.multiplied) == (degree, multiplied)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": {"bmi": "weight / height"}}, "Correct the formula"),
        ({"derived": {"new": "wieght + 1"}}, "Did you mean 'weight'"),
        ({"derived": {"new": "__import__('os')"}}, "is not a function"),
        ({"derived": {"new": "height weight"}}, "unexpected 'weight'"),
        ({"derived": {"new": "height; y"}}, "one expression"),
        ({"derived": {"new": "3"}}, "names no column"),
        ({"derived": {"a": "b", "b": "a"}}, "circular"),
        ({"derived": {"new": "name + 1"}}, "holds text"),
        ({"derived": ["bmi"]}, "maps each column"),
        ({"derived": BMI, "matching": "bmi"}, "cannot be in matching="),
        ({"derived": BMI, "shift": {"bmi": 1}}, "'bmi' in shift= is not a column that is imputed"),
    ],
)
def test_what_is_refused(people, options, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.impute(holed(people, height=[0], bmi=[0]).assign(name="text"), **options)
