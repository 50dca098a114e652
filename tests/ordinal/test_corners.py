"""Responses whose residuals all covary, which are integrated by the orthants at each box's corners."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fiml
from fiml.numerics.orthants import OrthantDerivatives, orthant
from tests.support import quietly


def correlations_of(size, rho):
    return rho ** np.abs(np.subtract.outer(range(size), range(size)))


def visits(count, categories, n, rho, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    responses = rng.multivariate_normal(np.zeros(count), correlations_of(count, rho), n) + 0.4 * x[:, None]
    codes = 1.0 * np.digitize(responses, np.linspace(-1.5, 1.5, categories + 1)[1:-1])
    frame = pd.DataFrame(codes).add_prefix("y").assign(x=x)
    return frame.mask(rng.random(frame.shape) < 0.1)


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6])
def test_equally_correlated_orthants_have_a_closed_form(size):
    """With correlations of a half, all orders of size + 1 independent variables are equally likely."""
    found = orthant(np, special.ndtr, np.zeros((1, size)), np.ones((1, size)), (1 + np.eye(size)) / 2, 12)
    assert found[0] == pytest.approx(1 / (size + 1), abs=1e-10)


@pytest.mark.parametrize("rho", [-0.6, 0.9, 0.999])
def test_orthants_are_scipys(rho):
    limits, signs, cov = np.array([0.3, -0.2, 0.5, 0.1]), np.array([1.0, 1, -1, 1]), correlations_of(4, rho)
    limits[2] = -0.6 if rho > 0.99 else limits[2]
    normal = stats.multivariate_normal(cov=cov * np.outer(signs, signs), seed=1, abseps=1e-7, maxpts=500_000)
    found = orthant(np, special.ndtr, limits[None], signs[None], cov, 26)[0]
    assert found == pytest.approx(normal.cdf(signs * limits), abs=3e-6)


def test_derivatives_are_finite_differences():
    signs, pairs = np.array([[1.0, -1, 1, 1, -1]]), np.triu_indices(5, 1)

    def problem(point):
        cov = np.eye(5) / 2
        cov[pairs] = point[5:]
        return point[None, :5], signs, cov + cov.T, 20

    point, steps = np.append([0.3, -0.2, 0.5, 0.1, 1], correlations_of(5, 0.6)[pairs]), 1e-5 * np.eye(15)
    slopes = [np.subtract(*(orthant(np, special.ndtr, *problem(point + s)) for s in (step, -step))) for step in steps]
    bends = [
        np.subtract(*(OrthantDerivatives(*problem(point + s)).gradients() for s in (step, -step))) for step in steps
    ]
    found = OrthantDerivatives(*problem(point))
    np.testing.assert_allclose(found.gradients()[0], np.ravel(slopes) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(found.hessians()[0], np.vstack(bends) / 2e-5, atol=1e-7)


def test_the_fit_is_the_grids_and_its_information_is_the_jax_likelihoods_curvature(monkeypatch):
    model, data = "y0 + y1 + y2 ~ x", visits(3, 3, 120, 0.6, seed=1)
    fit = fiml.fit(model, data, ordered=True)
    assert "Plackett" in fit.report()
    loglik, at = jax.jit(fit.likelihood()), fit.params.to_numpy()
    with jax.enable_x64(True):
        step = np.random.default_rng(0).standard_normal(len(at)) * 1e-4
        bend = float(2 * loglik(at) - loglik(at + step) - loglik(at - step))
    assert bend == pytest.approx(step @ fit.information().to_numpy() @ step, rel=1e-4)
    monkeypatch.setattr("fiml.kinds.ordinal.likelihood.rule.MOST_CORNERED", 0)
    on_a_grid = fiml.fit(model, data, ordered=True)
    assert "evenly spaced" in on_a_grid.report() and on_a_grid.loglik == pytest.approx(fit.loglik, abs=1e-3)
    np.testing.assert_allclose(*(one.table()[["estimate", "se", "fmi"]] for one in (fit, on_a_grid)), atol=1e-3)


def test_binary_visits_whose_maximum_is_on_the_edge():
    fit = quietly(fiml.fit, "y0 + y1 + y2 + y3 ~ x", visits(4, 2, 60, 0.93, seed=2).dropna(subset="x"), ordered=True)
    assert fit.converged and any("on the edge" in caveat for caveat in fit.caveats)
