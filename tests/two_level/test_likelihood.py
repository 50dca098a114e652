"""The two-level likelihood against clusters written as wide rows, and against its own density in JAX."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.common.front import record_of
from fiml.kinds.two_level.likelihood import clusters
from fiml.kinds.two_level.likelihood.density import ClusterAutodiff
from fiml.numerics.runtime import jax_scope
from tests.support import assert_same, quietly
from tests.two_level.samples import CONTEXTUAL, MODELS, SLOPE, WideRows, clustered, conditional


def fitted(model, data, **options):
    return quietly(fiml.fit, model, data, cluster="c", **options)


def curvature(function, theta, direction):
    """The second derivative along a direction, by differences of order 4."""
    values = np.array([function(theta + step * direction) for step in (-2, -1, 0, 1, 2)])
    return values @ [-1, 16, -30, 16, -1] / 12


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), holes=st.sampled_from([0.1, 0.3]))
def test_likelihood_and_informations_are_those_of_wide_rows(name, seed, holes):
    """At the estimates of a larger sample, so that the gradient is not 0 and the model's curvature counts."""
    theta = fitted(MODELS[name], clustered(1, 150, (5, 9))).params
    data = clustered(seed, 8, (1, 4), holes).assign(w=lambda frame: frame["w"].mask(frame["c"] < 3, frame["c"]))
    fit = quietly(fiml.from_estimates, MODELS[name], data, theta, cluster="c")
    wide, theta = WideRows(fit, data), theta.to_numpy()
    assert fit.loglik == pytest.approx(wide.loglik(theta), abs=1e-8)
    logliks = {"observed": wide.loglik, "complete": lambda moved: wide.complete_loglik(moved, theta)}
    for kind, loglik in logliks.items():
        information = fit.information(kind).to_numpy()
        for direction in np.random.default_rng(seed).normal(0, 5e-4, (3, len(theta))):
            assert direction @ information @ direction == pytest.approx(
                -curvature(loglik, theta, direction), 1e-5, 1e-10
            )


def test_closed_forms_equal_the_derivatives_of_the_density():
    solution = record_of(fitted(SLOPE, clustered(2, 30, holes=0.2))).solution
    point = solution.point + 0.02 * np.random.default_rng(0).normal(size=solution.point.shape)
    both = solution.likelihood.evaluate(point), ClusterAutodiff(solution.likelihood, solution.coordinates, point)

    def figures(here):
        yield from (here.loglik, here.gradient, here.information, *here.truth_derivatives(solution.point))
        yield from (here.row_logliks(0, solution.rows[0]), next(here.row_scores(0, solution.rows[0]))[1])

    for ours, theirs in zip(*map(figures, both), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_the_public_likelihood_is_a_jax_function():
    data = clustered(3, 20, holes=0.2)
    fit = fitted(CONTEXTUAL, data)
    wide, theta = WideRows(fit, data), fit.params.to_numpy()
    with jax_scope():
        assert float(fit.likelihood()(1.02 * theta)) == pytest.approx(wide.loglik(1.02 * theta), abs=1e-8)
        value, slope = jax.value_and_grad(fit.likelihood("complete"))(theta)
    assert float(value) == pytest.approx(wide.complete_loglik(theta, theta), abs=1e-8)
    np.testing.assert_allclose(slope, 0, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_fmi_is_0_on_complete_data_only(name):
    assert fitted(MODELS[name], clustered()).table()["fmi"].max() == 0
    assert 0.1 < fitted(MODELS[name], clustered(holes=0.2)).table()["fmi"].max() < 1


def test_blocks_of_clusters_change_nothing(monkeypatch):
    data = clustered(holes=0.3)
    whole = fitted(SLOPE, data)
    monkeypatch.setattr(clusters, "LARGEST_BLOCK", 10_000)
    parts = fitted(SLOPE, data)
    assert len(record_of(parts).solution.likelihood.groups[0]) > 4
    for interval in ("t", "jackknife"):
        assert_same(whole.table(interval), parts.table(interval))
    np.testing.assert_allclose(whole.cluster_effects(), parts.cluster_effects(), atol=1e-8)


def test_clusters_have_the_logliks_and_scores():
    data = clustered(holes=0.2)
    fit = fitted(SLOPE, data)
    first = WideRows(fit, data[data["c"] == 0])
    theta, step = fit.params.to_numpy(), np.random.default_rng(0).normal(0, 1e-6, len(fit.params))
    assert fit.row_loglik().sum() == pytest.approx(fit.loglik)
    assert fit.row_loglik()["0"] == pytest.approx(first.loglik(theta))
    assert fit.row_scores().loc["0"] @ step == pytest.approx(
        (first.loglik(theta + step) - first.loglik(theta - step)) / 2
    )


@pytest.mark.parametrize("name", ["contextual", "slope on a factor"])
def test_missing_values_are_predicted_from_the_whole_cluster(name):
    data = clustered(holes=0.3)
    fit = fitted(MODELS[name], data)
    wide, predicted = WideRows(fit, data), fit.predict_missing()
    for part, moments in zip(wide.clusters, wide.moments(fit.params.to_numpy()), strict=True):
        mean, cov = conditional(*moments)
        for suffix, expected in (("", mean), ("_se", np.sqrt(np.abs(np.diag(cov))))):
            found = predicted.loc[part.index]
            of_rows, own = (found[[name + suffix for name in names]].to_numpy() for names in (wide.of_rows, wide.own))
            np.testing.assert_allclose(np.append(of_rows, own[0]), expected, atol=1e-6)


def test_a_factor_is_scored_as_an_indicator_without_error_would_be():
    data = clustered(holes=0.2)
    fit = fitted("level: 1\n f =~ y + m + v\n y ~~ 0*y\nlevel: 2\n m ~~ v", data)
    scores, predicted = fit.factor_scores(), fit.predict_missing()
    np.testing.assert_allclose(scores["f"] + fit.params["y~1"], predicted["y"], atol=1e-7)
    np.testing.assert_allclose(scores["f_se"], predicted["y_se"], atol=1e-5)


def test_many_random_slopes_take_the_same_sums_by_a_cheaper_way(monkeypatch):
    data = clustered(holes=0.1).assign(a=lambda frame: np.sin(frame.index), b=lambda frame: np.cos(frame.index))
    model = "level: 1\n y ~ rv('s')*x + rv('t')*u + rv('p')*a + rv('q')*b + m\nlevel: 2\n y ~~ y"
    model += "; p ~~ 0.01*p; q ~~ 0.01*q"
    cheap = quietly(fiml.fit, model, data, cluster="c")
    monkeypatch.setattr("fiml.kinds.two_level.likelihood.terms.FEW_TERMS", 100)
    assert cheap.converged
    assert_same(cheap.table(), quietly(fiml.fit, model, data, cluster="c").table(), rtol=1e-5, atol=1e-6)
    slopes = " + ".join(f"rv('s{j}')*x{j}" for j in range(26))
    with pytest.raises(fiml.FimlError, match="predictors with random slopes: 26"):
        fiml.fit(
            f"level: 1\n y ~ {slopes}\nlevel: 2\n y ~~ y",
            data.assign(**{f"x{j}": data.x for j in range(26)}),
            cluster="c",
        )
