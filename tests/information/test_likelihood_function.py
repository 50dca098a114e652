"""`fit.likelihood` under a user's own JAX transformations, and `fit.information` beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from tests.support import MEDIATION, THREE_FACTORS, quietly

KINDS = ["observed", "complete"]
MODELS = {
    "groups and shared labels": (
        "f =~ x1 + c(a, a)*x2 + x3; f ~ x4",
        {"group": "sex", "group_equal": "intercepts", "se": "robust"},
    ),
    "feedback": ("x1 ~ x2 + x4; x2 ~ x1 + x7", {}),
    # The factor is kept centred, and the constraint leaves a gradient, so the change of coordinates is curved.
    "centred factor": ("f =~ x1 + a*x2 + x3; f ~ b*ageyr; x2 ~ m*1; m == 5", {}),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def assert_close(first, second, tolerance=1e-6):
    """Two information matrices, each entry beside its row's and column's diagonal."""
    scale = np.sqrt(np.abs(np.diag(second)))
    np.testing.assert_allclose(*(np.array(one) / np.outer(scale, scale) for one in (first, second)), atol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_minus_the_hessian_is_the_information(name, holzinger):
    model, options = MODELS[name]
    fit = fiml.fit(model, holzinger, **options)
    assert fit.likelihood()(fit.params) == pytest.approx(fit.loglik, abs=1e-7)
    for kind in KINDS:
        assert_close(-jax.hessian(fit.likelihood(kind))(fit.params.to_numpy()), fit.information(kind))


def test_away_from_the_maximum_both_kinds_are_sums_of_the_rows_densities(airquality):
    data = airquality[["Ozone", "Wind"]]
    fit = fiml.fit("Ozone ~ b*Wind", data)
    thetas = fit.params.to_numpy() * np.random.default_rng(0).uniform(0.8, 1.2, (3, 5))
    found = [jax.jit(jax.vmap(fit.likelihood(kind)))(thetas) for kind in KINDS]
    filled = data.Ozone.fillna(fit.params["Ozone~1"] + fit.params["b"] * data.Wind)
    for theta, observed, complete in zip(thetas, *found, strict=True):
        at = pd.Series(theta, fit.params.index)
        wind = stats.norm.logpdf(data.Wind, at["Wind~1"], at["Wind~~Wind"] ** 0.5).sum()
        ozone = stats.norm.logpdf(filled, at["Ozone~1"] + at["b"] * data.Wind, at["Ozone~~Ozone"] ** 0.5)
        spread = data.Ozone.isna().sum() * fit.params["Ozone~~Ozone"] / at["Ozone~~Ozone"] / 2
        assert observed == pytest.approx(wind + ozone[data.Ozone.notna()].sum(), rel=1e-10)
        assert complete == pytest.approx(wind + ozone.sum() - spread, rel=1e-9)
    assert all(np.isnan(part).all() for part in jax.value_and_grad(fit.likelihood())(-fit.params.to_numpy()))
    assert fit.likelihood()(fit.params[::-1]) == pytest.approx(fit.loglik)
    with pytest.raises(fiml.FimlError, match="5 numbers"):
        fit.likelihood()(thetas)


def test_it_calls_no_lapack_and_so_cannot_deadlock(holzinger):
    fit = fiml.fit(THREE_FACTORS, holzinger)
    hessians = jax.jit(jax.vmap(jax.hessian(fit.likelihood("complete"))))
    assert "lapack" not in hessians.lower(np.stack([fit.params] * 2)).as_text()
    assert "lapack" in jax.jit(jnp.linalg.inv).lower(np.eye(2)).as_text()


def test_a_user_who_works_in_float32_gets_all_its_digits(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    loglik, theta = fit.likelihood(), fit.params.to_numpy()
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        assert loglik(theta) == pytest.approx(fit.loglik, rel=1e-6)
        assert_close(-jax.hessian(jax.jit(loglik))(theta), fit.information())
        both = jax.vmap(jax.jit(jax.hessian(loglik)), in_axes=1)(np.stack([theta, theta], axis=1))
        assert both.dtype == np.float32
        assert_close(-both[1], fit.information())
        distant = fiml.fit("chl ~ bmi", nhanes.assign(bmi=nhanes.bmi + 1e8))
        with pytest.warns(fiml.FimlWarning, match="float32 has too few digits"):
            distant.likelihood()(distant.params)


def test_parameters_that_are_shown_as_nan_can_be_handed_back(holzinger):
    cov = holzinger[["x1", "x2"]].cov()
    fit = fiml.fit("x1 ~ x2", fiml.SummaryStatistics(cov, 100))
    assert fit.params.isna().any()
    assert_close(-jax.hessian(fit.likelihood())(fit.params.to_numpy()), fit.information())


def test_a_moment_model_has_a_likelihood_too(holzinger):
    def moments(p):
        return p["mean"], jnp.exp(p["log_variance"]) * jnp.eye(2) + p["shared"]

    model = fiml.MomentModel(["x1", "x2"], moments, {"mean": np.full(2, 5.0), "log_variance": 0, "shared": 0.3})
    fit = fiml.fit(model, holzinger, group="school")
    assert_close(-jax.hessian(fit.likelihood("complete"))(fit.params.to_numpy()), fit.information("complete"))


def x_on_y(q):
    slope = q.cov("Wind", "Ozone") / q.var("Ozone")
    return {
        "Wind~Ozone": slope,
        "Wind~1": q.mean("Wind") - slope * q.mean("Ozone"),
        "Wind~~Wind": q.var("Wind") - slope**2 * q.var("Ozone"),
        "Ozone~1": q.mean("Ozone"),
        "Ozone~~Ozone": q.var("Ozone"),
    }


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("kind", KINDS)
def test_y_on_x_transformed_is_x_on_y(airquality, kind, offset):
    data = airquality.assign(Ozone=airquality.Ozone + offset)
    transformed = fiml.fit("Ozone ~ Wind", data).information(kind, transform=x_on_y)
    assert_close(
        transformed, fiml.fit("Wind ~ Ozone", data).information(kind).loc[transformed.index, transformed.index]
    )


def test_fewer_quantities_get_the_information_that_the_rest_leave(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    observed, complete = (fit.information(kind, lambda q: {"ab": q["a"] * q["b"]}).loc["ab", "ab"] for kind in KINDS)
    row = fit.table(rows="indirect").iloc[0]
    assert (observed, 1 - observed / complete) == pytest.approx((row.se**-2, row.fmi))


@pytest.mark.parametrize(
    ("model", "transform", "message"),
    [
        ("x1 ~ a*x2", lambda q: {"a": q["a"], "v": q.var("x2"), "twice": 2 * q["a"]}, "'a' and 'twice' are functions"),
        ("x1 ~ 1", lambda q: {"m": q.mean("x1"), "v": q.var("x1"), "cv": q.sd("x1") / q.mean("x1")}, "'cv'.*Drop 1"),
        ("x1 ~ a*x2 + b*x3; a == b", lambda q: {"a": q["a"], "b": q["b"]}, "'a' and 'b' are functions"),
        ("x1 ~ a*x2 + b*x3; a == b", lambda q: {"gap": q["a"] - q["b"]}, "'gap' is fixed"),
        ("x1 ~ a*x2", lambda q: {"a": q["a"], "one": 1}, "'one' is fixed"),
        ("x1 ~ a*x2", lambda q: {"a": q["a"], "one": q["a"] * q.var("x2") / q.cov("x1", "x2")}, "'one' is fixed"),
        ("x1 ~ a*x2", lambda q: {"log": np.log(-q.var("x1"))}, "'log' has no finite value"),
        ("f =~ x1 + a*x2", lambda q: {"a": q["a"], "v": q.var("x1")}, "'a' is not determined"),
        ("x1 ~ a*x2", lambda q: {}, "no quantities"),
    ],
)
def test_a_singular_transform_is_refused_by_name(holzinger, model, transform, message):
    with pytest.raises(fiml.FimlError, match=message):
        quietly(fiml.fit, model, holzinger).information(transform=transform)
