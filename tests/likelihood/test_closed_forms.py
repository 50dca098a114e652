"""The tuned derivatives against plain autodiff."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fiml
from fiml.common.front import record_of
from fiml.data.stacks import RowStack
from fiml.likelihood.normal import density, trace_forms
from fiml.likelihood.normal.patterns import Patterns
from fiml.likelihood.normal.terms import NormalTerms
from fiml.model.structure import Tangents
from fiml.numerics.arrays import augment
from fiml.numerics.runtime import jax_scope
from tests.support import MEDIATION, ROOT, THREE_FACTORS, assert_same

MODELS = {
    "mediation": (MEDIATION, "nhanes", {}),
    "feedback": ("Ozone ~ Temp + Wind + Solar.R; Temp ~ Ozone + Month", "airquality", {}),
    "sem": (ROOT / "models" / "sem.lav", "democracy_holes", {}),
    "groups": (
        "f =~ x1 + x2 + x3; f ~ x4",
        "holzinger_holes",
        {"group": "sex", "group_equal": ["loadings", "intercepts"]},
    ),
}


def plain_loglik(fit):
    """The likelihood of theta, in the data's own units and with no chain rule by hand."""
    table, cells = record_of(fit).solution.table, record_of(fit).solution.table.cells
    size, observed = len(table.position), len(table.observed) + 1

    def loglik(theta):
        values, total = jnp.where(cells.free >= 0, theta[cells.free], cells.fixed), 0
        for group, summary in enumerate(record_of(fit).sample.summaries):
            in_group = values * (cells.group == group)
            paths = jnp.zeros((size, size)).at[cells.target, cells.source].add(in_group * cells.is_path)
            half = jnp.zeros((size, size)).at[cells.target, cells.source].add(in_group * ~cells.is_path).at[0, 0].set(1)
            reach = jnp.linalg.inv(jnp.eye(size) - paths)[:observed]
            moments = reach @ (half + half.T - jnp.diag(jnp.diag(half))) @ reach.T
            masks = np.pad(summary.observed, ((0, 0), (1, 0)), constant_values=True)
            total += jax.vmap(density.observed, (None, 0, 0))(
                moments, masks, summary.about(np.zeros(observed - 1))
            ).sum()
        return total

    return loglik


@pytest.mark.parametrize("route", ["_pattern_by_pattern", "_through_moments", "holes"])
@pytest.mark.parametrize("name", MODELS)
def test_the_tuned_hessian_equals_plain_autodiff_away_from_the_maximum(name, route, monkeypatch):
    model, data, options = MODELS[name]
    fit = fiml.fit(model, fiml.datasets.path(data), **options)
    monkeypatch.setattr(trace_forms, "_holes_are_cheaper", lambda *_: route == "holes")
    for dense in ("_pattern_by_pattern", "_through_moments") if route != "holes" else ():
        monkeypatch.setattr(trace_forms, dense, getattr(trace_forms, route))
    solution = record_of(fit).solution
    point = solution.point + np.random.default_rng(0).normal(0, 0.01, solution.point.shape)
    here, theta, transform = (
        solution.likelihood.at(point),
        solution.coordinates.theta(point)[0],
        solution.coordinates.transform,
    )
    value, gradient, hessian = autodiff(name, fit, theta)
    assert here.loglik[0] - solution.unit_shift[0] == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(here.gradient[0], gradient @ transform, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(here.information[0], -transform.T @ hessian @ transform, rtol=1e-7, atol=1e-6)


_AUTODIFF = {}


def autodiff(name, fit, theta):
    if name not in _AUTODIFF:
        loglik = plain_loglik(fit)
        with jax_scope():
            _AUTODIFF[name] = [
                np.asarray(jax.jit(function)(theta)) for function in (loglik, jax.jacfwd(loglik), jax.hessian(loglik))
            ]
    return _AUTODIFF[name]


@settings(max_examples=25)
@given(size=st.integers(1, 4), batch=st.sampled_from([1, 5]), seed=st.integers(0, 1000))
def test_patterns_give_the_sum_of_the_rows_densities(size, batch, seed):

    rng = np.random.default_rng(seed)
    values = np.where(rng.random((batch, 12, size)) < 0.3, np.nan, rng.normal(size=(batch, 12, size)))
    root, mean = rng.normal(size=(batch, size, size + 2)), rng.normal(size=(batch, size))
    cov, stack = root @ root.swapaxes(1, 2), RowStack.of(values)
    expected = [
        sum(
            stats.multivariate_normal.logpdf(row[seen], m[seen], c[np.ix_(seen, seen)])
            for row in rows
            if (seen := row == row).any()
        )
        for rows, m, c in zip(values, mean, cov, strict=True)
    ]
    np.testing.assert_allclose(
        NormalTerms(Patterns(stack.observed, stack.cross()), augment(mean, cov)).loglik, expected, rtol=1e-9
    )


@settings(max_examples=25)
@given(size=st.integers(1, 14), batch=st.sampled_from([1, 3]), share=st.floats(0, 0.6), seed=st.integers(0, 1000))
def test_the_route_through_the_holes_equals_the_dense_one(size, batch, share, seed):
    rng = np.random.default_rng(seed)
    holes = (rng.random((batch, 20, size)) < share)[:, rng.integers(20, size=150)] & (np.arange(150) > 0)[:, None]
    stack = RowStack.of(np.where(holes, np.nan, rng.normal(size=holes.shape)))
    root, mean = rng.normal(size=(batch, size, size + 4)), rng.normal(size=(batch, size))
    terms = NormalTerms(Patterns(stack.observed, stack.cross()), augment(mean, root @ root.swapaxes(1, 2)))
    rows, columns = (Tangents(*rng.normal(size=(2, batch, 5, size + 1)), rng.normal(size=(5, 4))) for _ in range(2))
    forms = []
    for through_holes in (True, False):
        with mock.patch.object(trace_forms, "_holes_are_cheaper", return_value=through_holes):
            forms.append([trace_forms.observed_form(terms, rows), trace_forms.expected_form(terms, rows, columns)])
    np.testing.assert_allclose(*forms, atol=1e-9 * np.abs(forms).max())


def test_the_information_equals_finite_differences_of_the_scores(holzinger):
    fit = fiml.fit("f =~ x1 + x2 + x3 + x4", holzinger)
    for name in ("f=~x2", "x3~~x3", "x2~1"):
        steps = [fit.params + sign * 1e-5 * (fit.params.index == name) for sign in (-1, 1)]
        below, above = (
            fiml.from_estimates("f =~ x1 + x2 + x3 + x4", holzinger, moved).row_scores().sum() for moved in steps
        )
        np.testing.assert_allclose((below - above) / 2e-5, fit.information()[name], atol=1e-4)
    np.testing.assert_allclose(fit.vcov @ fit.information(), np.eye(12), atol=1e-9)


def test_four_threads_fit_at_once(holzinger):

    with ThreadPoolExecutor(4) as pool:
        tables = list(pool.map(lambda frame: fiml.fit(THREE_FACTORS, frame).table(), [holzinger] * 8))
    for table in tables:
        assert_same(table, tables[0], rtol=0, atol=0)
