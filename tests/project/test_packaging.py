"""pyproject.toml describes the folders, and a checkout works with or without its links."""

import shutil
import subprocess
import sys
import tomllib

import pytest
from places import ROOT

LINKED = ("symbolic", "codegen", "generated")
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]


def sources():
    """Each file of the package, and the name of the package that its folder is."""
    for top in ("ermea", *LINKED):
        for path in (ROOT / top).rglob("*.*"):
            parts = path.parent.relative_to(ROOT).parts
            if "__pycache__" not in parts and not path.name.startswith("."):
                yield path, ".".join(parts if top == "ermea" else ("ermea", *parts))


def test_every_package_is_listed():
    found = {package for path, package in sources() if path.suffix == ".py"}
    assert sorted(SETUPTOOLS["packages"]) == sorted(found)


def test_every_other_file_is_package_data():
    listed = {
        path
        for package, patterns in SETUPTOOLS["package-data"].items()
        for pattern in patterns
        for path in (ROOT / SETUPTOOLS["package-dir"][package]).glob(pattern)
    }
    assert listed == {path for path, _ in sources() if path.suffix != ".py"}


@pytest.mark.parametrize("links", [True, False])
def test_a_checkout_imports_its_own_folders(tmp_path, links):
    for top in ("ermea", *LINKED):
        shutil.copytree(ROOT / top, tmp_path / top, symlinks=True)
    for name in () if links else LINKED:
        # This is what git writes where it cannot make a link.
        (tmp_path / "ermea" / name).unlink()
        (tmp_path / "ermea" / name).write_text(f"../{name}")
    script = "\n".join(f"import ermea.{name}; print(ermea.{name}.__path__[0])" for name in LINKED)
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    for name, folder in zip(LINKED, found.splitlines(), strict=True):
        assert (tmp_path / name).samefile(folder)
