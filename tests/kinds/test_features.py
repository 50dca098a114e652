"""Every kind of model with every feature: it works, or it is refused by name."""

import re
from contextlib import nullcontext
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.common.front import record_of
from fiml.model.kind import Feature
from tests.density.densities import POISSON
from tests.kinds.feature_table import BY_FOLDER, feature_table
from tests.support import ROOT, quietly


class Example(NamedTuple):
    model: Any
    options: dict

    def fit(self, **options):
        return quietly(fiml.fit, self.model, data(), **self.options | options)


def exchangeable(p):
    return jnp.array([p["mean"]] * 2), jnp.array([[p["var"], p["cov"]], [p["cov"], p["var"]]])


ITEMS = "f =~ q1 + q2 + q3"
EXAMPLES = {
    "normal": Example("f =~ a + l*b + l*c", {}),
    "ordinal": Example(ITEMS, {"ordered": True}),
    "wlsmv": Example(ITEMS, {"ordered": True, "estimator": "wlsmv"}),
    "two_level": Example("level: 1\n a ~ b\n c ~ a\nlevel: 2\n a ~~ a", {"cluster": "school"}),
    "moment_function": Example(fiml.MomentModel(["a", "b"], exchangeable, {"mean": 0, "var": 1, "cov": 0.3}), {}),
    "factored": Example("y ~ x + a; b ~ x", {"family": {"y": "poisson"}}),
    "density": Example(POISSON, {}),
}


@cache
def data():
    rng = np.random.default_rng(4)
    common, school = rng.normal(size=(200, 1)), np.arange(200) // 5
    frame = pd.DataFrame(common + rng.normal(size=(200, 4)), columns=["a", "b", "c", "x"])
    frame[["q1", "q2", "q3"]] = 1.0 * (common + rng.normal(size=(200, 3)) > 0)
    frame = frame.assign(a=frame.a + rng.normal(size=40)[school], y=1.0 * rng.poisson(np.exp(0.3 * frame.x)))
    frame.loc[rng.random(200) < 0.1, ["a", "q1", "y"]] = np.nan
    return frame.assign(school=school, w=rng.uniform(0.5, 2, 200))


@cache
def fitted(name):
    return EXAMPLES[name].fit()


def as_mplus(fit):
    sections = {"=~": "F BY", "|": "Thresholds", "~1": "Intercepts", "~~": "Variances"}
    lines = ["MODEL RESULTS"]
    for row in fit.table().query("op in @sections and se > 0").itertuples():
        name = row.rhs if row.op == "=~" else row.lhs + "$1" * (row.op == "|")
        lines += [f" {sections[row.op]}", f"   {name.upper()} {row.estimate:.3f} {row.se:.3f}"]
    return "\n".join(lines) + "\n"


def from_mplus(name):
    model, options = EXAMPLES[name]
    restored = fiml.from_estimates(model, data(), as_mplus(fitted(name)), **options)
    np.testing.assert_allclose(restored.params, fitted(name).params, atol=1e-3)
    return restored.params


def refitted(**options):
    return lambda name: EXAMPLES[name].fit(**options).table()["se"]


def method(called, *arguments, **options):
    return lambda name: getattr(fitted(name), called)(*arguments, **options)


def limits(interval, **options):
    return lambda name: fitted(name).table(interval, rows=fitted(name).params.index[0], **options)[["lower", "upper"]]


def drawn(function):
    return lambda name: pd.Series([len(getattr(fiml.plot, function)(fitted(name)).axes)])


USES = {
    Feature.ORDERED: refitted(ordered=["q1", "q2", "q3"]),
    Feature.WLSMV: refitted(estimator="wlsmv"),
    Feature.THETA: refitted(parameterization="theta"),
    Feature.FAMILY: refitted(family={"y": "poisson"}),
    Feature.EXACT_PRODUCTS: refitted(products="exact"),
    Feature.STANDARDIZED: method("table", standardized=True),
    Feature.EXPONENTIATE: method("table", exponentiate=True),
    Feature.WEIGHTS: refitted(weights="w"),
    Feature.AUXILIARY: refitted(auxiliary="w"),
    Feature.EXPECTED_ERRORS: refitted(se="expected"),
    Feature.SATORRA_BENTLER: refitted(se="satorra_bentler", missing="listwise"),
    Feature.AUTODIFF: refitted(derivatives="autodiff"),
    Feature.PROFILE: limits("profile"),
    Feature.R_STAR: limits("rstar"),
    Feature.REDUCED_BIAS: lambda name: fitted(name).table(reduce_bias=True)["estimate"],
    Feature.PARAMETRIC_BOOTSTRAP: limits("bootstrap", resample="parametric", draws=40, seed=1),
    Feature.BOOTSTRAP_TEST: method("measures", "pvalue.bootstrap", bootstrap=5, seed=1),
    Feature.RESIDUALS: method("residuals"),
    Feature.MODIFICATION_INDICES: method("modification_indices"),
    Feature.SCORE_TEST: method("score_test"),
    Feature.LIKELIHOOD: lambda name: pd.Series([float(fitted(name).likelihood()(fitted(name).params))]),
    Feature.INFORMATION: method("information", "complete"),
    Feature.ROW_SCORES: method("row_scores"),
    Feature.ROW_LOGLIK: method("row_loglik"),
    Feature.MOMENTS: method("moments"),
    Feature.EFFECTS: method("effects"),
    Feature.R_SQUARED: method("r_squared"),
    Feature.PREDICTIONS: method("predictions", "y", {"x": 1}),
    Feature.PREDICT_MISSING: method("predict_missing"),
    Feature.SENSITIVITY: method("sensitivity", "a", [0, 1]),
    Feature.ICC: method("icc"),
    Feature.CLUSTER_EFFECTS: method("cluster_effects"),
    Feature.PATH_DIAGRAM: drawn("path_diagram"),
    Feature.CATEGORY_CURVES: drawn("category_curves"),
    Feature.SIMULATE: method("check_coverage", "t", replications=3, seed=1),
    Feature.SIMULATED_IMPUTATION: method("check_coverage", "mi_posterior", replications=2, m=3, seed=1),
    Feature.MPLUS_OUTPUT: from_mplus,
}


# This one compiles for long, and tests/ordinal/test_likelihood.py holds it to the closed forms.
TESTED_APART = ("ordinal", Feature.AUTODIFF)
CELLS = [cell for cell in product(BY_FOLDER, Feature) if cell != TESTED_APART]


@pytest.mark.parametrize(("name", "feature"), CELLS, ids=lambda value: getattr(value, "name", value))
def test_each_cell_works_or_is_refused_by_name(name, feature):
    kind = BY_FOLDER[name]
    if feature in kind.offers:
        figures = pd.DataFrame(quietly(USES[feature], name)).select_dtypes("number")
        assert np.isfinite(figures.to_numpy(float)).any()
        return
    if feature in (Feature.FAMILY, Feature.EXACT_PRODUCTS) and name in ("normal", "ordinal", "wlsmv"):
        # These options choose the kind, which then takes a continuous model and refuses ordered=.
        chosen = partial(EXAMPLES[name].fit, family={"q1": "binomial"} if name != "normal" else {}, products="exact")
        with pytest.raises(fiml.FimlError, match="cannot go with family=") if name != "normal" else nullcontext():
            assert record_of(chosen()).solution.kind is BY_FOLDER["factored"]
        return
    # A kind that cannot be simulated says so before it looks at the methods.
    first = feature if feature != Feature.SIMULATED_IMPUTATION or Feature.SIMULATE in kind.offers else Feature.SIMULATE
    with pytest.raises(fiml.FimlError, match=re.escape(f"{first.value} cannot go with {kind.title}")):
        quietly(USES[feature], name)


@pytest.mark.parametrize("name", BY_FOLDER)
def test_each_version_is_a_subclass_of_the_class_that_it_is_listed_under(name):
    kind = BY_FOLDER[name]
    for general in kind.versions:
        assert general in [base.__name__ for base in kind.version_of(type(general, (), {})).__mro__[1:]]


def test_the_docs_table_is_the_generated_one():
    assert feature_table() in (ROOT / "docs" / "kinds.md").read_text()
