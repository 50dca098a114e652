"""The path diagram's conventions."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fiml.kinds.normal.kind import KIND
from fiml.model.defaults import Defaults
from fiml.model.diagram import Diagram
from fiml.model.syntax import parse
from fiml.model.table_building import build_table
from fiml.plot.layout import place
from tests.support import THREE_FACTORS

SIZE = np.array([0.7, 0.4])


def centres(model, **defaults):
    table = build_table(parse(model), Defaults(**defaults), KIND)
    diagram = Diagram.of(table, 0, np.ones(len(table.rows)))
    found = place(diagram, np.tile(SIZE, (len(diagram.names), 1))).centres
    assert not any((np.abs(one - other) < SIZE).all() for one, other in combinations(found, 2)), "two overlap"
    return dict(zip(diagram.names, found, strict=True))


@pytest.mark.parametrize("items", [9, 6])
def test_a_bifactor_model_has_its_items_in_one_row_between_the_two_kinds_of_factor(items):
    at = centres(
        "g =~ " + " + ".join(f"x{j}" for j in range(1, 10)) + "; " + "; ".join(THREE_FACTORS.split("; ")[: items // 3]),
        orthogonal=True,
    )
    row = np.array([at[f"x{j}"] for j in range(1, 10)])
    assert np.ptp(row[:, 1]) < 1e-9 and (np.diff(row[:, 0]) > 0).all()
    assert at["visual"][1] > row[0, 1] > at["g"][1]
    assert at["visual"][0] == pytest.approx(at["x2"][0])


def test_a_panel_runs_from_left_to_right_in_lanes():
    lines = [f"{v.upper()} =~ " + " + ".join(f"1*{v}{t}" for t in range(4)) for v in "xy"]
    lines += [f"w{v}{t} =~ 1*{v}{t}" for v in "xy" for t in range(4)]
    lines += [f"wx{t + 1} + wy{t + 1} ~ wx{t} + wy{t}" for t in range(3)]
    at = centres("; ".join(lines), auto=())
    assert (np.diff([at[f"wx{t}"][0] for t in range(4)]) > 0).all()
    for t in range(4):
        assert (np.diff([at[name][1] for name in ("X", f"x{t}", f"wx{t}", f"wy{t}", f"y{t}", "Y")]) < 0).all()


@settings(max_examples=150)
@given(st.data())
def test_no_two_variables_overlap_in_any_model(data):
    factors, items = [f"f{k}" for k in range(data.draw(st.integers(0, 4)))], [f"v{j}" for j in range(9)]
    some = st.lists(st.sampled_from(items), min_size=1, max_size=5, unique=True)
    loadings = {(factor, item) for factor in factors for item in data.draw(some)}
    pairs = st.lists(
        st.permutations([*factors, *items[:2], "a", "b", "c"]).map(lambda names: tuple(names[:2])),
        min_size=1,
        max_size=7,
    )
    paths = set(data.draw(pairs)) - loadings
    centres(
        "; ".join(["a ~ 1", *(f"{a} =~ {b}" for a, b in sorted(loadings)), *(f"{b} ~ {a}" for a, b in sorted(paths))])
    )
