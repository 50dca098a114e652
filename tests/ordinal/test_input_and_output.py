"""Ordinal columns on their way in, and ordinal fits in reports, figures and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import fiml
import fiml.plot
from fiml.cli import main
from tests.ordinal.samples import ITEMS, ONE, answers

LABELS = ["never", "_$often$", "always"]


def labelled(data, ordered=True):
    return data.assign(N1=pd.Categorical.from_codes(data["N1"].fillna(-1).astype(int), LABELS, ordered=ordered))


def test_ordered_categoricals_and_booleans_are_their_codes():
    data = answers().assign(N4=lambda frame: frame["N4"].clip(upper=1))
    typed = labelled(data).assign(N4=data["N4"].astype("boolean"))
    pd.testing.assert_series_equal(*(fiml.fit(ONE, one, ordered=True).params for one in (data, typed)))


def test_without_the_option_a_note_names_it():
    assert any("ordered=" in note for note in fiml.fit(ONE, labelled(answers())).notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.assign(N2=1), {}, "'N2' has one category"),
        (lambda data: data.assign(N2=data.index % 25), {}, "'N2' has 25 categories"),
        (lambda data: labelled(data).astype({"N1": object}), {}, "'N1'"),
        (lambda data: labelled(data, ordered=False), {}, "'N1'"),
        (
            lambda data: data.assign(N2=data["N2"].clip(upper=1 + data["g"])),
            {"group": "g", "group_equal": "thresholds"},
            "thresholds of 'N2' cannot be equal",
        ),
        (lambda data: data, {"se": "expected"}, 'se="expected"'),
        (lambda data: data, {"parameterization": "logit"}, "parameterization"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(ONE, change(answers()), ordered=True, **options)


def test_a_category_that_nobody_chose_gets_a_note():
    fit = fiml.fit(ONE, answers().replace({"N3": {2: 3}}), ordered=True)
    assert fit.notes == ["No row has 'N3' in category '2', so its thresholds lie between '0', '1' and '3'."]


def test_the_builder_writes_thresholds():
    model = fiml.Model(ONE).thresholds("N1", [-0.5, "top"])
    table = fiml.fit(model, answers(), ordered=True).table(rows=["N1|t1", "top"])
    assert table["estimate"].iloc[0] == -0.5
    assert list(table["rhs"]) == ["t1", "t2"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--ordered"], ["Thresholds", "grid of", "M2", "delta parameterization", "missing at random"]),
        (
            ["--ordered", ",".join(ITEMS), "--estimator", "WLSMV", "--parameterization", "theta"],
            ["Thresholds", "scaled and shifted", "theta parameterization", "missing completely at random"],
        ),
    ],
)
def test_the_report_says_how_the_fit_was_made(tmp_path, capsys, flags, words):
    answers().to_csv(path := tmp_path / "answers.csv", index=False)
    assert main(["fit", ONE, str(path), *flags]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert [word for word in words if word not in text] == []
    assert "nan" not in text.split()
    for format in ("markdown", "latex", "html", "dot", "csv"):
        assert main(["fit", ONE, str(path), *flags, "--format", format]) == 0
        assert ("t2" in capsys.readouterr().out) == (format != "dot")
    assert main(["fit", ONE, str(path), *flags, "--format", "json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["ordered"][0] == {"variable": "N1", "group": "", "categories": ["0", "1", "2"]}
    assert (report["integration"] is None) == (report["estimator"] == "wlsmv")


def test_category_curves_average_to_the_categories_shares():
    data = labelled(answers(missing=0))
    figure = fiml.plot.category_curves(fiml.fit(ONE, data, ordered=True, std_lv=True))
    assert [axes.get_title() for axes in figure.axes] == ITEMS
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == LABELS
    shares = [
        np.average(line.get_ydata(), weights=np.exp(-(line.get_xdata() ** 2) / 2)) for line in figure.axes[0].lines
    ]
    np.testing.assert_allclose(shares, data["N1"].value_counts(normalize=True, sort=False), atol=0.005)


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
@pytest.mark.parametrize("outcome", [lambda data: data["x"] > 10, lambda data: (data["N1"] > 0) | (data["g"] == 1)])
def test_separation_is_named(estimator, outcome):
    data = answers(missing=0).assign(y=outcome)
    with pytest.raises(fiml.FimlError, match="separate"):
        fiml.fit("y ~ x + g", data, ordered="y", estimator=estimator)


def test_wlsmv_warns_of_a_repeated_item():
    with pytest.warns(fiml.FimlWarning) as caught:
        fiml.fit(ONE, answers().assign(N2=lambda data: data["N1"]), ordered=True, estimator="wlsmv")
    assert any("'N1' and 'N2' is nearly perfect" in str(warning.message) for warning in caught)


def test_what_the_parameterization_fixes_is_not_tested():
    fit = fiml.fit("N1 ~ x; N2 ~ N1 + x", answers(), ordered=ITEMS[:2], estimator="ml")
    assert list(fit.regression("N2", ["x"])["se"] > 0) == [True, False, False]
    assert list(fiml.fit(ONE, answers(), ordered=True).moments(["N2"])["se"]) == [0, 0]
