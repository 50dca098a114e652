"""Which package may import which. docs/contributing.md draws the same picture."""

import ast
import re
import sys
from graphlib import TopologicalSorter

import pytest

import fiml
from fiml.fitting.settings import OPTIONS
from tests.support import ROOT

LAYERS = [
    {"common"},
    {"numerics", "datasets"},
    {"data", "model"},
    {"likelihood", "programs"},
    {"estimands"},
    {"information"},
    {"intervals"},
    {"assessment"},
    {"fitting"},
    {"imputation", "sensitivity", "saving"},
    {"simulation"},
    {"plot"},
    {"report"},
    {"kinds"},
    {"api"},
    {"cli"},
]
# The closed forms are an oracle: the paper's study uses them, and they use no likelihood of ours.
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer} | {"bivariate": 3}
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


def upward_imports(path):
    """Those inside functions count too."""
    package = path.relative_to(ROOT / "fiml").parts[0]
    names = [name.split(".") for name in imported(ast.walk(ast.parse(path.read_text())))]
    others = {name[1] for name in names if name[0] == "fiml" and len(name) > 1} & HEIGHT.keys() - {package}
    return {other for other in others if HEIGHT[other] >= HEIGHT[package]}


def test_imports_point_downward():
    assert not {path.relative_to(ROOT).as_posix(): found for path in SOURCES if (found := upward_imports(path))}


def test_there_is_no_circle_of_imports():
    """Those that only a type checker follows count too."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {
        module: {name.rpartition(".")[0] for name in imported(ast.walk(ast.parse(path.read_text())))} & modules.keys()
        for module, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_the_general_code_seldom_asks_which_kind_it_has():
    asks = re.compile(r"\.has_levels|\.has_paths|(table|settings|request)\.ordered|if .*\.random_paths|[=!]= .wlsmv")
    general = [path for path in SOURCES if "kinds" not in path.parts and path.parent.name != "data"]
    lines = [
        f"{path.name}: {line.strip()}"
        for path in general
        for line in path.read_text().splitlines()
        if asks.search(line)
    ]
    assert len(lines) <= 20, lines


def test_the_library_imports_nothing_from_its_tests():
    for path in SOURCES:
        assert "tests" not in {name.partition(".")[0] for name in imported(ast.walk(ast.parse(path.read_text())))}, path


def test_the_public_names_are_no_way_round_the_layers():
    """The commands call the library as a user would, and so does the cross-check of the closed forms."""
    inner = {f"fiml.{package}" for package in (*HEIGHT, "__version__")}
    for path in SOURCES:
        names = {".".join(name.split(".")[:2]) for name in imported(ast.walk(ast.parse(path.read_text())))}
        if {name for name in names if name.partition(".")[0] == "fiml"} - inner:
            assert path.relative_to(ROOT / "fiml").as_posix() in {"cli/commands.py", "bivariate/tables.py"}


def test_no_module_reaches_into_the_private_fields_of_another():
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        used = [node for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]]
        on_self = {node.attr for node in used if getattr(node.value, "id", "") == "self"}
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        assert {node.attr for node in used} <= on_self | defined | {"_getframe", "_replace"}, path
        assert not [name for name in imported(nodes) if "._" in name.replace(".__", "")], path


def test_the_options_that_fit_shows_are_those_that_the_other_functions_take():
    assert fiml.fit.__kwdefaults__ == OPTIONS


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        ("likelihood/**/*.py", {"jax", "numpy", "scipy", "fiml"}),
        ("kinds/*/*/*.py", {"jax", "numpy", "scipy", "fiml"}),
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


def test_the_unstable_parts_of_jax_are_used_in_one_file():
    unstable = ("jaxlib", "jax.experimental", "jax.extend", "jax.interpreters", "jax.core", "jax._src")
    users = {
        path.name
        for path in SOURCES
        for name in imported(ast.walk(ast.parse(path.read_text())))
        if name.startswith(unstable)
    }
    assert users == {"unstable_jax.py"}
