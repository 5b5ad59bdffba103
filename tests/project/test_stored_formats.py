"""Files that format 1 wrote still open. Never regenerate data/format_1."""

import runpy
import shutil
from importlib import import_module

import pytest
from models import CASES
from places import DATA

import ermea

STORED = DATA / "format_1"
CURRENT = pytest.approx(CASES["anderson"]["runs"][0]["expect"]["current"][0], rel=1e-8)

# All that the first release's templates can import. The stored modules use only a part of it.
IMPORTED = {
    "bands": ["Chain", "Flat", "Tabulated"],
    "compiled": ["CompiledLead", "CompiledModel"],
    "kernel": ["Elements", "Environment", "Jump", "Kernel", "Products"],
    "limits": ["equal", "limit"],
    "solver": ["solve"],
    "state": ["SteadyState"],
    "system": ["Array", "Bindable", "Label", "Term"],
}


@pytest.mark.parametrize("module", IMPORTED)
def test_names_that_generated_modules_import(module):
    assert set(IMPORTED[module]) - set(dir(import_module(f"ermea.runtime.{module}"))) == set()


@pytest.mark.parametrize("module", ["products", "no_drift", "elements"])
def test_generated_modules(module):
    model = runpy.run_path(STORED / "dot.py")["MODEL"]
    solve = runpy.run_path(STORED / f"{module}.py")["solve"]
    assert solve(model, {"V": 2.4}).current["L"] == CURRENT


def test_finished_sweep():
    assert ermea.load(STORED / "dot.nc")["current"].sel(lead="L", V=2.4).item() == CURRENT


def test_model_file_resumes_its_unfinished_sweep(tmp_path):
    shutil.copy(STORED / "unfinished.nc.journal", tmp_path)
    output, file = tmp_path / "unfinished.nc", ermea.read_model_file(STORED / "dot.toml")
    assert ermea.load(output, partial=True)["particles"].count() == 1
    result = ermea.sweep(file.model, file.equation, file.params, energy_unit="eV", output=output)
    assert result["current"].sel(lead="L", V=2.4).item() == CURRENT
