"""Two-level syntax, awkward clusters, and what is shown."""

import json

import numpy as np
import pytest

import fiml
from tests.support import assert_same, quietly
from tests.two_level.samples import CONTEXTUAL, INTERCEPT, SLOPE, clustered


@pytest.fixture
def data():
    return clustered(sizes=(1, 9), holes=0.15)


def same_fit(first, second):
    assert first.loglik == pytest.approx(second.loglik, abs=1e-7)
    figures = ["estimate", "se", "fmi", "df"]
    np.testing.assert_allclose(first.table()[figures], second.table()[figures], rtol=1e-5, atol=1e-7)


def test_order_and_names_of_clusters_do_not_matter(data):
    data.loc[data["c"] == 3, "y"] = np.nan
    shuffled = data.sample(frac=1, random_state=0).assign(c=lambda frame: "school " + (99 - frame["c"]).astype(str))
    first, second = (fiml.fit(CONTEXTUAL, frame, cluster="c") for frame in (data, shuffled))
    same_fit(first, second)
    np.testing.assert_allclose(first.cluster_effects().loc["3"], second.cluster_effects().loc["school 96"], atol=1e-6)
    np.testing.assert_allclose(first.predict_missing(), second.predict_missing().sort_index(), atol=1e-6)


def test_a_clusters_value_may_stand_in_one_row(data):
    sparse = data.assign(w=data["w"].mask(data["c"].duplicated()))
    fit = fiml.fit(INTERCEPT, sparse, cluster="c")
    same_fit(fit, fiml.fit(INTERCEPT, data, cluster="c"))
    assert any("'w' was given in only some rows" in note for note in fit.notes)


def test_rows_without_a_slopes_predictor_are_dropped_counted_and_named(data):
    holed = data.assign(x=data["x"].mask(data.index % 10 == 0))
    with pytest.warns(fiml.FimlWarning, match=f"dropped {holed['x'].isna().sum()} rows without 'x'"):
        fit = fiml.fit(SLOPE, holed, cluster="c")
    same_fit(fit, fiml.fit(SLOPE, holed.dropna(subset="x"), cluster="c"))
    assert "dropped for lack of a predictor" in str(fit)


def test_listwise_deletion_and_text_predictors(data):
    same_fit(
        fiml.fit(INTERCEPT, data, cluster="c", missing="listwise"),
        fiml.fit(INTERCEPT, data.dropna(subset=["y", "w"]), cluster="c"),
    )
    coded = data.assign(x=1.0 * (data["x"] > 1), w=data["c"] % 2)
    text = coded.assign(x=coded["x"].map({0: "no", 1: "yes"}), w=coded["w"].map({0: "private", 1: "public"}))
    same_fit(*(quietly(fiml.fit, SLOPE, frame, cluster="c") for frame in (coded, text)))


@pytest.mark.parametrize("names", [("within", "between"), ("pupil", "school")])
def test_levels_may_have_names(names, data):
    named = INTERCEPT.replace("level: 1", f"level: {names[0]}").replace("level: 2", f"Level: {names[1]}")
    same_fit(fiml.fit(named, data, cluster="c"), fiml.fit(INTERCEPT, data, cluster="c"))


def test_the_builder_writes_levels(data):
    model = fiml.Model().level(1).random_slope("s", "y", on="x").regress("y", "k").level(2).regress(["y", "s"], "w")
    same_fit(fiml.fit(model, data, cluster="c"), fiml.fit(SLOPE, data, cluster="c"))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("level: 1\n y ~ x", "under both 'level: 1' and 'level: 2'"),
        ("y ~ x\nlevel: 2\n y ~ w", "Line 1 of the model stands under no 'level:'"),
        (INTERCEPT + "\nlevel: 3\n y ~~ y", "three levels"),
        (INTERCEPT + "\nlevel: 1\n y ~ u", "already has a block"),
        ("y ~ rv('s')*x", "under 'level: 1'"),
        ("level: 1\n y ~ x\nlevel: 2\n y ~ rv('s')*w", "under 'level: 1'"),
        ("level: 1\n y ~ a*rv('s')*x\nlevel: 2\n y ~ w", "no other modifier"),
        ("level: 1\n y ~ rv('s')*x + 0.3*x\nlevel: 2\n y ~ w", "no other modifier"),
        ("level: 1\n y ~ rv('x')*x\nlevel: 2\n y ~ w", "another name"),
        ("level: 1\n f =~ m + v\n y ~ rv('s')*f\nlevel: 2\n y ~ w", "'f' is latent"),
        ("level: 1\n m ~ x\n y ~ rv('s')*m\nlevel: 2\n y ~ w", "'m' is itself predicted"),
        ("level: 1\n y ~ rv('s')*m\nlevel: 2\n y ~ m", "cluster means"),
        ("level: 1\n y ~ x\n y | t1\nlevel: 2\n y ~ w", "cannot go with two levels"),
        ("level: 1\n y ~ x\nlevel: 2\n y ~ u", "'u' is named only at level 2, but it varies within cluster '"),
        ("level: 1\n y ~ x + w\nlevel: 2\n y ~~ y", "'w' has no variance within clusters, so it belongs at level 2"),
        ("level: 1\n y ~ centred\nlevel: 2\n y ~ centred", "'centred' has no variance between clusters"),
    ],
)
def test_a_wrong_model_is_named(model, message, data):
    data["centred"] = data["x"] - data.groupby("c")["x"].transform("mean")
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(model, data, cluster="c")


def test_wrong_clusters_are_named(data):
    cases = {
        "needs cluster=": (data, None),
        "crossed clusters": (data, ["c", "w"]),
        "missing in row 5": (data.assign(c=data["c"].mask(data.index == 4)), "c"),
        "has one row": (data.assign(c=data.index), "c"),
        "in one cluster": (data.assign(c=1), "c"),
    }
    for message, (frame, cluster) in cases.items():
        with pytest.raises(fiml.FimlError, match=message):
            fiml.fit("level: 1\n y ~ x\nlevel: 2\n y ~~ y", frame, cluster=cluster)


def test_a_cluster_in_two_groups_is_two_clusters(data):
    data["g"] = data["c"] % 2
    with pytest.warns(fiml.FimlWarning, match="rows in several groups"):
        reused = fiml.fit(INTERCEPT, data.assign(c=data["c"] // 2), cluster="c", group="g")
    assert_same(*(fit.table(rows="y~w") for fit in (reused, fiml.fit(INTERCEPT, data, cluster="c", group="g"))))


def test_notes_name_what_a_level_lacks(data):
    with pytest.warns(fiml.FimlWarning, match="'m' has missing values, and its cluster means differ"):
        notes = " ".join(fiml.fit("level: 1\n y ~ rv('s')*x + m\nlevel: 2\n y ~~ y", data, cluster="c").notes)
    assert "Add 'y ~~ s'" in notes
    assert "Clusters differ in 'm'" in notes


def test_the_report_has_two_parts_and_the_clusters(data):
    fit, sizes = fiml.fit(SLOPE, data, cluster="c"), data.groupby("c").size()
    text = str(fit)
    assert f"Clusters   40, of {sizes.min()} to {sizes.max()} rows" in text
    assert text.index("Level 1, within clusters: variances") < text.index("Level 2, between clusters: regressions")
    assert '40 clusters are few: trust interval="auto"' in text
    content = json.loads(fit.report("json"))
    assert content["clusters"][0]["count"] == 40
    assert content["random_slopes"] == [{"name": "s", "lhs": "y", "rhs": "x"}]
    assert content["icc"][0]["estimate"] == fit.icc()["estimate"][0]
    assert {row["level"] for row in content["parameters"]} == {"1", "2"}
    for format in ("markdown", "html", "latex"):
        assert "between clusters" in fit.report(format, standardized=True)
    assert fit.report("dot").count("subgraph") == 2


def test_figures_show_both_levels(data):
    fit = fiml.fit(CONTEXTUAL, data, cluster="c")
    texts = [{text.get_text() for text in axes.texts} for axes in fiml.plot.path_diagram(fit).axes]
    assert {"Level 1, within clusters", "x"} <= texts[0]
    assert {"Level 2, between clusters", "w"} <= texts[1]
    names = [text.get_text() for axes in fiml.plot.forest(fit, "t").axes for text in axes.texts]
    assert names.count("y ~ m, level 1") == names.count("y ~ m, level 2") == 1
