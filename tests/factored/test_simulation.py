"""Simulation from factored populations: the draws beside their laws, and the replications beside `fit`."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fiml
from fiml.common.front import record_of
from fiml.fitting.prepare import describe
from fiml.fitting.settings import Settings
from fiml.kinds.factored.kind import KIND
from fiml.kinds.factored.population import FactoredPopulation
from fiml.numerics.batches import Streams
from fiml.simulation.setup import build_design
from fiml.simulation.study import like_fit

PRODUCT = "y ~ a*0.4*x + 0.3*m + c*0.2*x:m; m ~~ 0.4*x"
HOLES = fiml.Logistic("m", on={"y": 1.0}, intercept=-1)


def product_study(**options):
    return fiml.simulate(PRODUCT, 30, **{"products": "exact", "missing": HOLES, "seed": 1, "replications": 3} | options)


def test_each_family_is_drawn_from_its_law():
    syntax = describe("""
        f =~ 1*a; g =~ 1*b; a ~~ 0.5*a; b ~~ 0.5*b; f ~~ 0.3*g; y ~ 0.5*f:g
        z ~ 0.5*1; yes ~ 1*z + -1*1; rank ~ 1*z; rank | -1*t1 + 0.5*t2; `kind[b]` ~ 1*z; `kind[c]` ~ -0.5*1
        count ~ 0.7*z + 0.4*`kind[c]`; spread ~ 1*1; spread ~~ 0.5*spread; low ~ 0.5*1; high ~ 0.5*1
    """)
    family = {"z": "binomial", "yes": "binomial", "rank": "ordinal", "kind": "multinomial", "count": "poisson"}
    family |= {"spread": "negative_binomial", "low": "censored_below", "high": "censored_above"}
    population = FactoredPopulation.of_syntax(syntax, [""], Settings(family=family), KIND)
    data = pd.DataFrame(population.drawn(0, 30_000, Streams.seeded(1, [0]))[0], columns=population.variables)
    ones, odds = data[data["z"] == 1], np.exp([0, 1, -0.5])
    for drawn, mean in [
        (data["z"], special.expit(0.5)),
        (ones["yes"], 0.5),
        (ones["rank"] == 0, special.expit(-2)),
        (ones["rank"] <= 1, special.expit(-0.5)),
        (ones["kind"] == 1, odds[1] / odds.sum()),
        (ones["kind"] == 2, odds[2] / odds.sum()),
        (ones["count"][ones["kind"] == 2], np.exp(1.1)),
        ((data["spread"] - np.e) ** 2, np.e + 0.5 * np.e**2),
        (data["low"] == 0, special.ndtr(-0.5)),
        (data["high"] == 0, special.ndtr(0.5)),
        (data["y"], 0.5 * 0.3),
        (data["y"] * data["a"] * data["b"], 0.5 * (1 + 2 * 0.3**2)),
    ]:
        assert drawn.mean() == pytest.approx(mean, abs=3.5 * drawn.sem())


@pytest.fixture(scope="module")
def frames():
    """The data of the first three replications, from a design that has been to a worker and back."""
    design, _ = build_design(PRODUCT, 30, HOLES, None, 1, options={"products": "exact"})
    (values,) = pickle.loads(pickle.dumps(design)).draw(range(3)).values
    return [pd.DataFrame(one, columns=design.specification.table.observed) for one in values]


@pytest.mark.parametrize(("method", "se"), [("t", "observed"), ("rstar", "observed"), ("t", "robust")])
def test_a_replication_is_the_fit_to_its_data(frames, method, se):
    fits = (fiml.fit("y ~ x + m + x:m", frame, products="exact", se=se) for frame in frames)
    tables = pd.concat([fit.table(method, rows="y ~ x:m") for fit in fits])
    theirs = 0.2, tables["estimate"].mean(), (tables["upper"] - tables["lower"]).mean()
    np.testing.assert_allclose(
        product_study(methods=method, se=se, rows="c")[["true", "mean", "length"]], [theirs], atol=2e-4
    )


def test_results_depend_on_neither_the_batches_nor_the_executor():
    options = {"methods": ["t", "auto"], "derive": lambda q: {"at_one": q["a"] + q["c"]}, "rows": "at_one"}
    with ThreadPoolExecutor(1) as executor:
        apart = product_study(batch_size=2, executor=executor, **options)
    pd.testing.assert_frame_equal(apart, product_study(**options), rtol=1e-6)
    assert apart["true"][0] == pytest.approx(0.6)


def test_groups_have_their_own_values_and_a_wider_model_has_zeros():
    population, options = (
        "y ~ c(0.5, -0.3)*x + 0.3*m",
        {"products": "exact", "missing": HOLES, "seed": 1},
    )
    study = fiml.simulate(population, [150, 200], model="y ~ x + m + x:m", replications=8, methods="z", **options)
    slopes = study[study["op"] == "~"]
    np.testing.assert_allclose(slopes["true"], [0.5, 0.3, 0, -0.3, 0.3, 0], atol=1e-12)
    assert (slopes["bias"].abs() < 3 * slopes["length"] / (2 * 1.96) / 8**0.5).all()


def test_a_fit_keeps_its_predictors_and_patterns_or_resamples_them(frames):
    data = frames[0]
    record = record_of(fit := fiml.fit("y ~ x + m + x:m", data, products="exact"))
    design, _ = build_design(record, None, like_fit(record, "t", {})["missing"], None, 1)
    kept = pd.DataFrame(design.draw([0]).values[0][0], columns=data.columns)
    assert kept.isna().equals(data.isna())
    assert kept["x"].equals(data["x"])
    resampled = replace(design, sizes=[3_000], mechanisms=[]).draw([0]).values[0][0, :, data.columns.get_loc("x")]
    assert set(resampled) == set(data["x"])
    np.testing.assert_allclose(fit.check_coverage("t", replications=2, seed=1)["true"], fit.table()["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "y ~ x + m"}, "does not hold in the population: it lacks the population's 'y ~ x:m'"),
        ({"model": "y ~ b*x + b*m + x:m"}, "it holds 'y~m' at 0.4, where the population has 0.3"),
        ({"model": "y ~ x + m + b*x:m; b == 0"}, "does not satisfy 'b == 0'"),
        ({"model": "x ~ y"}, "does not hold in the population"),
        ({"model": "y ~ x + w"}, "'w', which the population does not have"),
        ({"skew": 1}, "skew= cannot go with"),
        ({"disturbances": "heavy"}, "disturbances= cannot go with"),
        ({"ordered": True}, "ordered= cannot go with"),
        ({"methods": "mi_ml"}, "mi_ml.* cannot go with"),
        ({"products": "variable"}, 'give products="exact"'),
        ({"family": {"Y": "binomial"}}, "Did you mean 'y'"),
        ({"family": {"y": "ordinal"}}, "no thresholds"),
        ({"family": {"y": "multinomial"}}, "name every level but the first"),
    ],
)
def test_what_cannot_be_simulated_is_named(options, message):
    with pytest.raises(fiml.FimlError, match=message):
        product_study(**options)
