"""Refits by BFGS beside those by Newton's method."""

import numpy as np
import pytest

import fiml
from fiml.intervals import roots
from fiml.likelihood import quasi_newton
from tests.support import THREE_FACTORS, assert_same, quietly

MODELS = {
    "plain": THREE_FACTORS,
    "curved constraint": THREE_FACTORS + "; visual =~ a*x2 + b*x3; a*b == 0.4",
    "bound that often binds": THREE_FACTORS + "; x1 ~~ lower(0.5)*x1",
}


@pytest.mark.parametrize("interval", ["bootstrap", "jackknife", "rstar"])
@pytest.mark.parametrize("name", MODELS)
def test_the_limits_are_those_of_newtons_method(holzinger, name, interval, monkeypatch):
    fit, arrived, approach = quietly(fiml.fit, MODELS[name], holzinger), [], quasi_newton.approach

    def counting(*arguments, **options):
        found = approach(*arguments, **options)
        arrived.extend(found.converged)
        return found

    def table():
        return quietly(fit.table, interval, standardized=True, rows=["visual=~x2", "x5~~x5"], draws=40, seed=1)

    for module in (quasi_newton, roots):
        monkeypatch.setattr(module, "approach", counting)
    fast = table()
    assert any(arrived)
    monkeypatch.setattr(quasi_newton, "FEWEST_COORDINATES", np.inf)
    assert_same(fast, table(), ["se", "lower", "upper"], rtol=1e-3, atol=1e-5)


def test_resamples_with_several_maxima_get_those_of_newtons_method(holzinger, monkeypatch):
    def table():
        return quietly(quietly(fiml.fit, THREE_FACTORS, holzinger[100:190]).table, "bootstrap", draws=60, seed=1)

    fast = table()
    monkeypatch.setattr(quasi_newton, "FEWEST_COORDINATES", np.inf)
    assert_same(fast, table(), ["lower", "upper"], rtol=1e-3, atol=1e-4)
