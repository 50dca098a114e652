"""Totals beside their parts, counts, and waves out of order."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import warnings_of


def parts(with_text):
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    whole = pd.DataFrame({"x": x, "a": x + 0.6 * rng.normal(size=400), "b": x + 0.6 * rng.normal(size=400)})
    if with_text:
        whole["sex"] = pd.Series(rng.choice(["f", "m"], 400)).mask(rng.random(400) < 0.05)
    return whole, whole.assign(a=whole.a.mask((x > 0) & (rng.random(400) < 0.6)))


@pytest.mark.parametrize("with_text", [True, False])
@pytest.mark.parametrize("formula", ["a + b", "(a + b) / 2", "b - a + 10"])
def test_a_total_is_worked_out_from_its_imputed_parts(with_text, formula):
    data = parts(with_text)[1]
    alone = fiml.impute(data, m=2, seed=1)
    beside = fiml.impute(data.assign(total=data.eval(formula).round(3)), m=2, seed=1)
    assert "'total' is a linear function of 'a' and 'b'" in beside.notes[0]
    np.testing.assert_allclose(beside[1].a, alone[1].a)
    np.testing.assert_allclose(beside[1].total, beside[1].eval(formula), atol=1e-3)


def test_a_known_total_gives_a_missing_part_and_serves_for_two():
    whole, data = parts(with_text=False)
    completed = fiml.impute(data.assign(b=data.b[:380], total=whole.a + whole.b), m=1, seed=1)[0]
    np.testing.assert_allclose(completed.a[:380], whole.a[:380])
    np.testing.assert_allclose(completed.a + completed.b, completed.total)


@pytest.mark.parametrize(
    ("draw", "advice"),
    [
        (lambda rng, x: rng.poisson(np.exp(0.3 + 0.5 * x)), "ordered="),
        (lambda rng, x: 1 * (rng.logistic(size=len(x)) < x), "ordered="),
        (lambda rng, x: rng.lognormal(8 + 0.5 * x), "logarithm"),
        (lambda rng, x: rng.normal(3 + 0.5 * x), ""),
        (lambda rng, x: np.clip(rng.normal(3 + 0.5 * x), 1, 5).round(), ""),
    ],
    ids=["count", "binary", "income", "normal", "item"],
)
def test_values_that_a_column_cannot_hold(draw, advice):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = pd.DataFrame({"x": x, "v": np.where(rng.random(300) < 0.3, np.nan, draw(rng, x))})
    found = warnings_of(fiml.impute, data, m=5, seed=1)
    assert len(found) == bool(advice) and all("'v' was imputed as normal" in text and advice in text for text in found)


@pytest.mark.parametrize(
    ("order", "words"), [("85320", "changed nothing"), ("08532", "look like dropout"), ("02358", "")]
)
def test_waves_out_of_order(order, words):
    trial, waves = fiml.datasets.load("beat_the_blues"), [f"bdi{wave}" for wave in order]
    found = warnings_of(fiml.impute, trial, m=1, seed=1, group="treatment", reference="TAU", waves=waves)
    assert [words in text for text in found if "waves=" in text] == [True] * bool(words)
