"""Factored models with missing and latent values, beside the same densities written out in full."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import fiml
from fiml.common.front import record_of
from fiml.fitting.prepare import search_for
from fiml.fitting.settings import settings_from
from fiml.kinds.factored.plan import plan_for
from fiml.kinds.factored.uncertainty import integrand_of
from tests.density.densities import with_holes

MODEL = "y ~ b*u + c*v + d*smokes + e*u:smokes + age"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    age, u, v = rng.normal(size=(3, 120)) + 0.5 * rng.normal(size=120)
    smokes = rng.logistic(size=120) < age
    y = np.where(rng.logistic(size=120) < 0.6 * u - 0.5 * v + 0.5 * u * smokes, "yes", "no")
    frame = pd.DataFrame({"y": y, "u": u, "v": v, "smokes": 1.0 * smokes, "age": age})
    return with_holes(frame, ["y", "u", "v", "smokes"], 0.2, rng)


@pytest.fixture(scope="module")
def fit(data):
    return fiml.fit(MODEL, data, family={"y": "binomial"})


def test_closed_forms_and_default_equations_give_the_density_that_is_integrated_by_force(fit, data):
    def joint(p, row):
        def logistic(y, eta):
            return y * eta - jnp.logaddexp(0, eta)

        before = jnp.array([1, row["age"], row["smokes"]])
        eta = p["a"] @ before[:2] + p["b"] * row["u"] + p["c"] * row["v"] + (p["d"] + p["e"] * row["u"]) * row["smokes"]
        normal = norm.logpdf(row["u"], p["u"] @ before, jnp.exp(p["sd"][0]))
        normal += norm.logpdf(row["v"], p["v"] @ jnp.append(before, row["u"]), jnp.exp(p["sd"][1]))
        return logistic(row["smokes"], p["smokes"] @ before[:2]) + normal + logistic(row["y"], eta)

    start = dict.fromkeys("bcde", 0) | {"a": [0, 0], "smokes": [0, 0], "u": [0] * 3, "v": [0] * 4, "sd": [0, 0]}
    ranges = {"y": ["no", "yes"], "u": "real", "v": "real", "smokes": [0, 1]}
    by_force = fiml.fit(fiml.DensityModel(joint, start, ranges, "age"), data)
    ours, theirs = (one.table(rows=list("bcde")) for one in (fit, by_force))
    assert (fit.n, fit.loglik) == (by_force.n, pytest.approx(by_force.loglik, abs=1e-5))
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], atol=1e-5)
    np.testing.assert_allclose(ours["fmi"], theirs["fmi"], atol=2e-3)
    ours, theirs = (one.table("profile", rows="e")[["lower", "upper"]] for one in (fit, by_force))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize(
    ("unknown", "dropped", "closed", "axes"),
    [
        ("y u v", "y u v", "", 0),
        ("y u", "y", "u", 0),
        ("u", "", "", 0),
        ("u v", "", "u v", 1),
        ("u v smokes", "", "u v", 1),
    ],
)
def test_only_what_must_be_is_put_on_the_grid(fit, unknown, dropped, closed, axes):
    equations = integrand_of(record_of(fit).solution).equations
    unknown, dropped, closed = (
        {equations.owner[name] for name in names.split()} for names in (unknown, dropped, closed)
    )
    plan = plan_for(equations, unknown)
    assert (plan.dropped, set(plan.closed), len(plan.through)) == (dropped, closed, axes)


def test_the_report_names_the_default_equations_and_the_rule(fit):
    report = " ".join(str(fit).split())
    assert "'smokes' logistic on 'age'; 'u' and 'v' jointly normal on 'age' and 'smokes'" in report
    assert "'y' logistic, for 'yes' against 'no'" in report
    assert "trapezoid rule of 41 points" in report
    assert set(fit.table()["lhs"]) == {"y"}


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(path := tmp_path / "fit.fiml")
    pd.testing.assert_frame_equal(fiml.load(path).table(), fit.table())


def test_a_linear_factor_model_is_the_normal_one():
    rng = np.random.default_rng(2)
    data = with_holes(
        pd.DataFrame(rng.normal(size=(70, 1)) + rng.normal(size=(70, 3)), columns=list("uvw")), "uvw", 0.15, rng
    )
    ours, theirs = (fiml.fit("f =~ u + v + w", data, products=products) for products in ("exact", "variable"))
    assert ours.loglik == pytest.approx(theirs.loglik)
    np.testing.assert_allclose(ours.table()[["estimate", "se"]], theirs.table()[["estimate", "se"]], atol=1e-6)
    np.testing.assert_allclose(ours.table()["fmi"], theirs.table()["fmi"], atol=2e-3)
    np.testing.assert_allclose(
        ours.factor_scores().dropna(), theirs.factor_scores().loc[data.notna().any(axis=1)], atol=1e-6
    )


def test_a_product_of_factors_has_the_likelihood_of_a_dense_grid():
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(150, 2)) + 0.5 * rng.normal(size=(150, 1))
    data = pd.DataFrame(factors.repeat(2, axis=1) + 0.6 * rng.normal(size=(150, 4)), columns=list("abcd"))
    data["y"] = 0.4 * (factors.sum(axis=1) + factors.prod(axis=1)) + 0.7 * rng.normal(size=150)
    fit = fiml.fit("f =~ a + b; g =~ c + d; y ~ f + g + f:g", data)
    p, axis = fit.params.to_dict() | {"f=~a": 1, "g=~c": 1}, np.linspace(-7, 7, 101)
    f, g = (grid.ravel() for grid in np.meshgrid(axis, axis))

    def density(values, mean, variance):
        return np.exp(-((values - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    slope = p["f~~g"] / p["f~~f"]
    joint = density(f, 0, p["f~~f"]) * density(g, slope * f, p["g~~g"] - slope * p["f~~g"]) * (axis[1] - axis[0]) ** 2
    means = {
        item: p[f"{name}=~{item}"] * factor
        for name, factor, items in (("f", f, "ab"), ("g", g, "cd"))
        for item in items
    }
    for name, mean in (means | {"y": p["y~f"] * f + p["y~g"] * g + p["y~f:g"] * f * g}).items():
        joint = joint * density(data[[name]].to_numpy(), p[f"{name}~1"] + mean, p[f"{name}~~{name}"])
    np.testing.assert_allclose(fit.row_loglik(), np.log(joint.sum(axis=1)), atol=1e-6)
    np.testing.assert_allclose(
        fit.factor_scores()[["f", "g"]], joint @ np.c_[f, g] / joint.sum(axis=1)[:, None], atol=1e-6
    )


def test_the_derivatives_are_the_likelihoods_differences():
    """Every kind of cell: covarying residuals, a product, thresholds, a dispersion, a censored variance and levels."""
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(60, 4)) + rng.normal(size=(60, 1)), columns=list("uvwy"))
    data = data.assign(c=data["w"].clip(lower=0), o=rng.integers(3, size=60), m=rng.choice(list("abc"), 60))
    data = with_holes(data.assign(k=rng.negative_binomial(1, 0.3, 60)), "uvwyo", 0.3, rng)
    family = {"c": "censored_below", "o": "ordinal", "m": "multinomial", "k": "negative_binomial"}
    model = "o ~ u + v + w; k ~ o; c ~ o; m ~ o; y ~ u + v:o"
    search = search_for(model, data, settings_from({"family": family}))
    theta, moves = search.start(None) + 0.05, 1e-5 * rng.normal(size=(3, len(search.specification.table.parameters)))
    likelihood = search.likelihood(search.laid_out(theta, 1.0))
    here, above, below = (likelihood.evaluate(points) for points in (0 * moves[:1], moves, -moves))
    assert search.integrand.density.slots > 2
    assert search.integrand.density.axes
    np.testing.assert_allclose(moves @ here.gradient[0], (above.loglik - below.loglik) / 2, rtol=1e-6)
    np.testing.assert_allclose(moves @ here.information[0], (below.gradient - above.gradient) / 2, atol=1e-9)
