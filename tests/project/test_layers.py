"""Each folder imports only what its job allows."""

import ast
import re
import subprocess
import sys

import pytest
from places import ROOT

ALLOWED = {
    "symbolic": {"sympy", "mpmath"},
    "codegen": {"ermea.symbolic", "ermea.storage", "sympy", "jinja2"},
    "generated": {"ermea.runtime", "numpy", "scipy"},
    "runtime": {"ermea.storage", "numpy", "scipy", "mpmath", "psutil", "threadpoolctl", "tqdm"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports(folder):
    found = {
        ".".join(name.split(".")[: 2 if name.startswith("ermea") else 1])
        for path in (ROOT / "ermea" / folder).rglob("*.py")
        for name in imports(path)
    }
    assert found - sys.stdlib_module_names - {f"ermea.{folder}"} <= ALLOWED[folder]


@pytest.mark.parametrize("folder", ["codegen", "runtime"])
def test_no_variant_is_known_by_name(folder):
    for path in [x for kind in ("py", "j2") for x in (ROOT / "ermea" / folder).rglob(f"*.{kind}")]:
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"\b(k[012]|crb|perlind|davies)\b", text, re.IGNORECASE), path


def test_generated_modules_run_without_the_compiler():
    script = (
        "import sys; from ermea.generated import benzene, crb\n"
        "print(crb.solve(benzene.MODEL, {'V': 2.0}, window=0.1).current['L'])\n"
        "assert not {'sympy', 'jinja2', 'xarray', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(result.stdout) == pytest.approx(-8.699999664806711e-06, rel=1e-6)
