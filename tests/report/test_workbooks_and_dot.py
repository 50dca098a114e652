"""Tables as workbooks, and diagrams in DOT."""

import re

import openpyxl
import pytest

import fiml
from fiml.cli import main
from tests.support import MEDIATION, assert_same

NAMES = ["=SUM(A1)", '+a"b\\N&amp;', "http://x.y"]
MODEL = "f =~ " + " + ".join(f"`{name}`" for name in NAMES)


@pytest.fixture
def data(holzinger):
    return holzinger[["x4", "x5", "x6"]].set_axis(NAMES, axis=1).assign(g=holzinger.sex.map({1: "007", 2: "@home"}))


def test_a_workbook_keeps_text_as_text_and_numbers_as_numbers(data, tmp_path):
    fit = fiml.fit(MODEL, data, group="g")
    fit.save(path := tmp_path / "table.xlsx")
    table, report = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in (table, report) for row in sheet for cell in row} == {"s", "n"}
    assert [cell.value for cell in table[2][:4]] == ["f", "=~", NAMES[0], "007"]
    assert [row[5].value for row in table][1:] == pytest.approx(list(fit.table().estimate), rel=1e-14)
    assert "full-information" in dict(report.values)["Methods"]
    with pytest.raises(fiml.FimlError, match="not text"):
        fit.report("xlsx")


def test_each_command_writes_a_workbook_that_can_be_read_back(nhanes, tmp_path):
    fitted, imputed, small = (str(tmp_path / f"{name}.xlsx") for name in ("fitted", "imputed", "small"))
    assert main(["fit", MEDIATION, "nhanes", "-o", fitted]) == 0
    assert main(["impute", "nhanes", "-m", "3", "--seed", "1", "-o", imputed]) == 0
    assert main(["small-sample", fitted, "--n", "25", "-o", small]) == 0
    assert_same(fiml.from_estimates(MEDIATION, nhanes, fitted).table(), fiml.fit(MEDIATION, nhanes).table(), rtol=1e-5)
    assert_same(*(fiml.pool(MEDIATION, source).table() for source in (imputed, fiml.impute(nhanes, m=3, seed=1))))
    assert list(fiml.read(small).op[:2]) == ["~", "~"]


def test_dot_has_every_group_node_and_estimate(data, tmp_path):
    fit = fiml.fit(MODEL, data, group="g")
    fit.save(tmp_path / "paths.gv", standardized=True)
    text = (tmp_path / "paths.gv").read_text()
    assert text.count("subgraph cluster") == text.count("shape=ellipse") == 2 and text.count("shape=box") == 6
    assert r'label="+a\"b\\N&amp;amp;"' in text
    loadings = re.findall(r'g\d_3 -> g\d_[012] \[label="(.*?)"', text)
    assert loadings == [f"{value:.2f}" for value in fit.table(standardized=True).query("op == '=~'").estimate]
    with pytest.raises(fiml.FimlError, match="no interval"):
        fit.report("dot", interval="rstar")
