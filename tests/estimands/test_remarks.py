"""Rows whose names could mislead say what they are."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import THREE_FACTORS, named, normal_frame
from tests.two_level.samples import clustered

DATA = normal_frame(["x", "w", "m", "y"], 120, seed=1).assign(g=["a", "b", "c"] * 40)


@pytest.mark.parametrize(
    ("model", "kinds", "condition"),
    [
        ("m ~ x + w + x:w; y ~ m + x", ["indirect", "total"], "w is 0"),
        ("m ~ x; y ~ m + w + x:w", ["direct", "total"], "w is 0"),
        ("m ~ x; y ~ m + g + m:g", ["indirect", "total"], "g is at its reference level"),
        ("y ~ x + x:x", ["direct", "total"], "x is 0"),
        ("y ~ x + m + w + m:w", [], ""),
    ],
)
def test_an_effect_through_a_product_says_where_it_is_taken(model, kinds, condition):
    table = fiml.fit(model, DATA).effects("x", "y")
    assert list(table.op[table.note.str.contains(f"only where {condition}")]) == kinds


def test_standardized_slopes_beside_a_product():
    fit = fiml.fit("m ~ a*x + w + x:w; y ~ b*m; indirect := a*b", DATA)
    tables = fit.table(standardized=True), fit.regression("y", ["x", "m", "x:w"], standardized=True)
    noted = [set(named(table).query("note.str.contains('z-scored')").index) for table in tables]
    assert noted == [{"m~x", "m~w", "m~x:w", "indirect"}, {"y~x", "y~x:w"}]
    assert not fit.table().note.str.contains("z-scored").any()


def test_omega_says_when_it_is_hierarchical(holzinger):
    rng = np.random.default_rng(4)
    general, specific = rng.normal(size=(400, 1)), rng.normal(size=(400, 3)).repeat(3, axis=1)
    data = pd.DataFrame(
        general + 0.7 * specific + 0.7 * rng.normal(size=(400, 9)), columns=[f"x{j + 1}" for j in range(9)]
    )
    bifactor = fiml.fit(f"{THREE_FACTORS}; g =~ {' + '.join(data)}", data, orthogonal=True, std_lv=True).reliability()
    notes = bifactor.query("op == 'omega'").set_index("lhs").note
    assert "omega hierarchical: " in notes["g"] and "omega hierarchical of the subscale" in notes["speed"]
    second_order = fiml.fit(f"{THREE_FACTORS}; g =~ visual + textual + speed", holzinger).reliability()
    assert list(second_order.lhs[second_order.note.str.contains("hierarchical")]) == ["g"]


def test_the_intraclass_correlation_says_what_it_counts():
    fits = [fiml.fit(f"level: 1\n y ~~ y\nlevel: 2\n {line}", clustered(), cluster="c") for line in ("y ~ w", "y ~~ y")]
    assert [fit.icc().note[0] for fit in fits] == ["unconditional: it counts the variance explained by 'w'", ""]
    assert "unconditional" in fits[0].report()
