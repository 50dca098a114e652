"""Which package may import which. docs/contributing.md draws the same picture."""

import ast
import sys

import pytest

import fiml
from tests.support import ROOT

MAY_IMPORT = {
    "data": set(),
    "model": set(),
    "likelihood": {"data", "model"},
    "datasets": set(),
    "bivariate": set(),
    "inference": {"data", "model", "likelihood"},
    "fitting": {"data", "model", "likelihood", "inference"},
    "imputation": {"data", "model", "likelihood", "inference", "fitting"},
    "simulation": {"data", "model", "likelihood", "inference", "fitting", "imputation", "bivariate"},
    "report": {"data", "inference", "fitting", "imputation", "simulation"},
    "plot": {"inference", "fitting", "report"},
    "cli": {"data", "imputation", "simulation", "report"},
}
# These fronts reach upward, and only inside a method.
FRONTS = {
    "fitting/result.py": {"report", "simulation"},
    "imputation/pooled.py": {"report"},
    "report/entry.py": {"plot"},
    "bivariate/tables.py": {"data"},
}
SOURCES = [
    path
    for path in sorted((ROOT / "fiml").rglob("*.py"))
    if path.name != "__main__.py" and path != ROOT / "fiml" / "__init__.py"
]


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def packages(nodes):
    return {name.split(".")[1] for name in imported(nodes) if name.startswith("fiml.")} & MAY_IMPORT.keys()


def test_imports_point_downward():
    for path in SOURCES:
        name, tree = path.relative_to(ROOT / "fiml").as_posix(), ast.parse(path.read_text())
        own = name.partition("/")[0]
        allowed = MAY_IMPORT.get(own, set()) | {own}
        assert packages(tree.body) <= allowed, name
        assert packages(ast.walk(tree)) <= allowed | FRONTS.get(name, set()), name


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        ("likelihood/**/*.py", {"jax", "numpy", "fiml"}),
        ("bivariate/[bc]*.py", {"numpy", "fiml"}),
        ("model/*.py", {"jax", "numpy", "fiml"}),
    ],
)
def test_the_core_knows_nothing_of_pandas(pattern, allowed):
    for path in (ROOT / "fiml").glob(pattern):
        libraries = {name.partition(".")[0] for name in imported(ast.walk(ast.parse(path.read_text())))}
        assert libraries - sys.stdlib_module_names <= allowed, path.name


def test_every_public_name_loads_and_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in fiml.__all__:
        assert getattr(fiml, name).__doc__
        assert name in reference
