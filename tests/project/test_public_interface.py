"""The paper's figures and the demo are written as a user would write them."""

import ast
import sys
from importlib import import_module

import pytest
from places import ROOT

import ermea

PACKAGE = ROOT / "ermea"
USERS = [PACKAGE / "demo.py", *sorted((PACKAGE / "paper").glob("*.py"))]
GENERATED = ("k0", "k1", "k2", "crb", "perlind", "davies", "fourth_order", "benzene")
MODULES = {
    *("symbolic", "symbolic.equations", "symbolic.matrices", "symbolic.closed_form"),
    *("symbolic.literature", "codegen", "testing", "plots", "examples", "molecules"),
    *(f"generated.{name}" for name in GENERATED),
}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_public(name):
    """A module of docs/api.md, or a name that such a module exports."""
    module, _, last = name.rpartition(".")
    if not module:
        return name in MODULES or name in ermea.__all__
    return name in MODULES or (
        module in MODULES and last in import_module(f"ermea.{module}").__all__
    )


@pytest.mark.parametrize("path", USERS, ids=lambda path: path.stem)
def test_imports_are_public(path):
    names = [name.removeprefix("ermea.") for name in imported(path) if name.startswith("ermea.")]
    foreign = [name for name in names if name.partition(".")[0] not in ("paper", "demo")]
    assert [name for name in foreign if not is_public(name)] == []


@pytest.mark.parametrize(
    "path", [*USERS, PACKAGE / "plots.py", PACKAGE / "interop.py"], ids=lambda path: path.stem
)
def test_no_attribute_is_private(path):
    names = {node.attr for node in nodes(path) if isinstance(node, ast.Attribute)}
    assert {name for name in names if name.startswith("_") and not name.endswith("__")} == set()


def test_a_star_import_hides_no_standard_module():
    assert not set(ermea.symbolic.__all__) & sys.stdlib_module_names
