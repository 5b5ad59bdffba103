"""A name means one thing, and a question is asked in one place."""

import ast
import re
from collections import defaultdict

import pytest
from places import ROOT

RUNTIME = ROOT / "ermea" / "runtime"


def source(path):
    return path.read_text(encoding="utf-8")


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for folder in ("ermea", "symbolic", "codegen"):
        for path in {path.resolve() for path in (ROOT / folder).rglob("*.py")}:
            for name in re.findall(r"^class ([A-Z]\w*)", source(path), re.MULTILINE):
                homes[name].append(path)
    shared = {name for name, paths in homes.items() if len(set(paths)) > 1}
    # The readers' Tabulated is the runtime's, with `from_file`.
    assert shared == {"Tabulated"}


@pytest.mark.parametrize(
    ("question", "homes"),
    [
        (r"spectrum\.complete", {"outlook.py"}),
        (r"\.lift\b", {"ranking.py", "space.py", "links.py"}),
        (r"\bSpinFlip\b", {"mirror.py"}),
        (r"\bBath\(", {"bath.py", "reservoirs.py"}),
        (r"\bhasattr\(|\bsum\((sector|source|target)\)", set()),
    ],
)
def test_where_the_runtime_asks(question, homes):
    assert {p.name for p in RUNTIME.rglob("*.py") if re.search(question, source(p))} == homes


def test_no_function_has_a_tolerance_of_its_own():
    found = [
        f"{path.name}:{node.lineno}"
        for path in RUNTIME.rglob("*.py")
        for function in ast.walk(ast.parse(source(path)))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, float)
        and 0 < node.value < 0.01
    ]
    assert found == []
