"""The examples in the README, the docs and the notebooks all run."""

import re
import runpy
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

from fiml.cli import main
from fiml.common import limits
from fiml.model.ties import GROUP_EQUAL
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").symlink_to(ROOT / "models")
    namespace, printed = {}, None
    for language, block in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(block, namespace)
        elif language == "sh":
            for command in re.findall(r"(?:^|bin/)fiml (.*)", block, re.MULTILINE):
                assert main(shlex.split(command)) == 0
        elif language == "text" and printed:
            assert set(block.splitlines()) - {"..."} <= set(printed.splitlines())
        printed = capsys.readouterr().out
    for target in re.findall(r"\]\(([^):#]+)[^):]*\)", page.read_text()):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
def test_gallery_scripts_fit_without_a_caveat(path):
    fit = runpy.run_path(str(path))["fit"]
    assert fit.converged and not fit.caveats


def test_the_stated_limits_are_the_real_ones():
    stated = (ROOT / "docs" / "limits.md").read_text() + (ROOT / "docs" / "data.md").read_text()
    for name, value in vars(limits).items():
        if name.isupper():
            assert f"| {value:,} " in stated or f"{value // 10**6} million" in stated, name


def test_the_listed_values_of_group_equal_are_the_real_ones():
    sentence = re.search(r"`group_equal` takes any of (.*?`)\.\s", (ROOT / "docs" / "syntax.md").read_text(), re.DOTALL)
    assert tuple(re.findall(r"`(.*?)`", sentence[1])) == GROUP_EQUAL


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_notebooks_run_at_a_small_size_and_draw_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("REPLICATIONS", "30")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=200, kernel_name="python3", resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))
